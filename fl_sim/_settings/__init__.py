"""The settings of a run, their files, and the cell that they describe. Needs no torch."""
