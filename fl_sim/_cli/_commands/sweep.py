"""`fl-sim sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from fl_sim._cli._commands._options import SetOption
from fl_sim._cli._commands.run import INTERRUPTED

MAX_JOBS = 1024


def sweep(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A file of settings to vary.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The sweep's folder. By default runs/ and its name.")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=MAX_JOBS, help="Cells at a time. By default one per core."),
    ] = None,
    assignments: SetOption = None,
    ray_address: Annotated[
        str | None, typer.Option(metavar="ADDR", help="Run the cells on this Ray cluster, as in HOST:6379.")
    ] = None,
) -> None:
    """Run a grid of settings, variants and seeds. Started again, it goes on where it stopped."""
    try:
        from fl_sim._settings._settings_io import parse_assignments
        from fl_sim._study._command import sweep_in_terminal

        failures = sweep_in_terminal(study, parse_assignments(assignments or []), out, jobs, ray_address)
    except KeyboardInterrupt:
        typer.echo("Interrupted. Give the same command again to go on.", err=True)
        raise typer.Exit(INTERRUPTED) from None
    if failures:
        raise typer.Exit(1)
