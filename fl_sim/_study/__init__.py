"""Studies: a file of settings to vary, and the sweep that runs it."""
