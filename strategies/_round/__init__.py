"""One round, whichever API carries it: selection, planning, grants, compression and booking."""
