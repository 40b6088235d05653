"""`fl-sim reprice`."""

from pathlib import Path
from typing import Annotated

import typer

from fl_sim._cli._commands._options import SetOption


def reprice(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A finished run's folder.")],
    assignments: SetOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder for the result. By default under runs/.")
    ] = None,
) -> None:
    """Price a finished run under another method, weight or channel, without training."""
    from fl_sim._base._errors import UserError
    from fl_sim._settings._settings_io import parse_assignments
    from fl_sim._store._run_folder import read_summary

    read_summary(folder)
    if not assignments:
        raise UserError("There is nothing to change. Give a setting, as in --set allocation.method=zhou2022.")
    from fl_sim._cli._display import print_result
    from fl_sim._simulation import _reprice

    repriced = _reprice.reprice(folder, parse_assignments(assignments) | ({"out": str(out)} if out else {}))
    print_result(repriced, read_summary(repriced))
