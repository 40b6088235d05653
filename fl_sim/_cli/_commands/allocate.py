"""`fl-sim allocate`: one round's allocation for a user's own devices."""

from pathlib import Path
from typing import Annotated

import typer

from fl_sim._cli._commands._options import SetOption


def allocate(
    fleet: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FLEET.csv]", help="One row per device, also as .xlsx or JSON. By default a random cell."
        ),
    ] = None,
    assignments: SetOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, in SI units.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print one row per device, in SI units.")] = False,
) -> None:
    """Allocate frequency, power and bandwidth to your own devices or a random cell, without training."""
    import contextlib
    import sys

    from fl_sim._base._errors import UserError
    from fl_sim._cli._allocate import allocate_fleet
    from fl_sim._cli._allocate_output import assumptions, csv_text, json_text, table_text
    from fl_sim._settings._settings_io import parse_assignments

    if as_json and as_csv:
        raise UserError("--json and --csv are both given. Choose one.")
    # A user's own method may print.
    with contextlib.redirect_stdout(sys.stderr):
        result = allocate_fleet(fleet, parse_assignments(assignments or ()))
    if as_json:
        typer.echo(json_text(result))
    elif as_csv:
        typer.echo(assumptions(result), err=True)
        typer.echo(csv_text(result).encode(), nl=False)
    else:
        typer.echo(table_text(result, sys.stdout.encoding or "utf-8"))
