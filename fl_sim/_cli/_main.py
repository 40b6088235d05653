"""The `fl-sim` command."""

import os
import sys

import typer

from fl_sim._cli._commands.allocate import allocate
from fl_sim._cli._commands.report import report
from fl_sim._cli._commands.reprice import reprice
from fl_sim._cli._commands.reproduce import reproduce
from fl_sim._cli._commands.run import resume, run
from fl_sim._cli._commands.sweep import sweep
from fl_sim._cli._commands.tune import tune
from fl_sim._cli._display import plain_warnings

app = typer.Typer(
    help="What federated learning costs over a wireless network, in joules and seconds.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (run, resume, sweep, tune, reprice, report, allocate, reproduce):
    app.command()(command)


def main() -> None:
    try:
        with plain_warnings():
            app()
    except (ValueError, OSError) as error:
        if os.environ.get("FL_SIM_TRACEBACK"):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
