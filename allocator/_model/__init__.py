"""The problem, the cost model that prices an allocation, and the checks of both."""
