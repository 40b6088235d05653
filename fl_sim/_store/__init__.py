"""Run folders: writing their files and checkpoints, and opening them again. Needs no torch."""
