"""Local training: one device at a time on each core for any model, or groups of devices for dense ones."""
