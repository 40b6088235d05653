"""One module a command. Each imports little at the top, so that `--help` is quick."""
