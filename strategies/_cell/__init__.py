"""The physical cell: its devices, their channels and motion, and the keyed random draws."""
