"""Figures across stored runs: their groups of seeds, and the cost of reaching an accuracy."""
