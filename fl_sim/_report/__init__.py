"""Reports on stored runs: one HTML page, with its figures and tables as files. Needs no torch."""
