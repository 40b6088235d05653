"""`fl-sim report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders of runs or sweeps.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="A new folder for the report. By default DIR itself, or for several, one under runs/.",
        ),
    ] = None,
    targets: Annotated[
        list[float] | None,
        typer.Option(
            "--target",
            metavar="ACC",
            help="An accuracy to price, such as 0.9, or a value of your own metric. May be repeated.",
        ),
    ] = None,
    hold_rounds: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Rounds in a row that must reach a target. By default the study's or the runs' own, or 1.",
        ),
    ] = None,
) -> None:
    """Write an HTML page on one run or comparing several, with figures and tables for a paper."""
    from fl_sim._analysis._holding import checked_hold
    from fl_sim._analysis._metric import shared_metric
    from fl_sim._base._folders import new_folder
    from fl_sim._store._runs import open_folders

    # Bad input should leave no empty folder behind.
    hold_rounds = None if hold_rounds is None else checked_hold(hold_rounds, "--hold-rounds")
    runs, _ = open_folders(folders)
    chosen = shared_metric(runs).checked_targets(targets) if targets else []
    is_in_place = len(folders) == 1 and (out is None or out.resolve() == folders[0].resolve())
    folder = folders[0] if is_in_place else new_folder(out, "report")

    from fl_sim._report._write import write_report

    page = write_report(folders, folder, targets=chosen, hold_rounds=hold_rounds, with_files=True)
    typer.echo(f"Report: {page}")
    typer.echo(f"Its figures and tables are in {folder / 'figures'} and {folder / 'tables'}.")
