"""The `fl-sim` command."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

from fl_sim._base._name_clash import refuse_name_clash
from fl_sim._cli._commands.allocate import allocate
from fl_sim._cli._commands.init import init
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
for command in (run, resume, sweep, tune, reprice, report, allocate, reproduce, init):
    app.command()(command)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib.metadata import version

        typer.echo(f"fl-sim {version('fl-sim')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    refuse_name_clash()


def main() -> None:
    # Redirected on Windows, the output is in a code page that lacks most letters of users' labels.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with plain_warnings():
            app()
    except (ValueError, OSError) as error:
        if os.environ.get("FL_SIM_TRACEBACK"):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()  # or the exit would collect all of torch, object by object
