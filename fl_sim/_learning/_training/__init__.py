"""Local training: one device at a time for any model, or a cohort at once for dense ones."""
