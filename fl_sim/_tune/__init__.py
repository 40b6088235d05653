"""Search for the cheapest settings that hold an accuracy, and confirm them on fresh seeds."""
