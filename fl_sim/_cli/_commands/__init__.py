"""One module per command. Each imports little at the top, so that `--help` is quick."""
