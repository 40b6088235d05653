"""What a user starts from a terminal: the `fl-sim` command, and the ServerApp behind `flwr run`."""

from fl_sim._cli._main import main

__all__ = ["main"]
