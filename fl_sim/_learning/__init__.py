"""Models, their counted work, local training and aggregation."""
