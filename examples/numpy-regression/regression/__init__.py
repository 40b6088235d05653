"""Federated linear regression, with the two lines that add energy and time."""
