"""`fl-sim reproduce`: the paper's experiments, beside the optimum."""

import os
from pathlib import Path
from typing import Annotated

import typer


def reproduce(
    figures: Annotated[list[str] | None, typer.Argument(help="Numbers or names.", show_default="all")] = None,
    draws: Annotated[int, typer.Option(help="Random cells to average over. Fewer are quicker.")] = 100,
    out: Annotated[
        Path | None, typer.Option(help="A new or empty folder.", show_default="a new folder in runs/")
    ] = None,
    seed: Annotated[int, typer.Option(help="Chooses the cells.")] = 0,
    jobs: Annotated[int | None, typer.Option(help="Processes to use.", show_default="one per core")] = None,
) -> None:
    """Redraw the paper's figures beside the optimum, and test its claims.

    The figures are: 1 power, 2 frequency, 3 devices, 4 radius, 5 iterations,
    6 samples, 7 joint, 8 scheme1, 9 convergence, 10 frontier, 11 distance,
    12 full-band, 13 models, 14 wide-cell, 15 high-power, 16 wide-frequency.
    """
    from fl_sim._base._errors import UserError
    from fl_sim._base._folders import new_folder
    from fl_sim._reproduce._experiments import chosen_experiments

    experiments = chosen_experiments(figures or ())
    for flag, value, least in (("--draws", draws, 1), ("--seed", seed, 0), ("--jobs", jobs, 1)):
        if value is not None and value < least:
            raise UserError(f"{flag} is {value}. Give a whole number of at least {least}.")
    folder = new_folder(out, "reproduce")

    from fl_sim._reproduce._run import CLAIMS_FILE, run_experiments, write_results

    all_results = run_experiments(experiments, draws, seed, jobs or _cores())
    write_results(all_results, folder, draws, seed)
    for results in all_results:
        infeasible = results.table.loc[~results.table["feasible"], "draw"].nunique()
        note = f"  ({infeasible} of {draws} draws are infeasible somewhere)" if infeasible else ""
        typer.echo(f"{folder / results.experiment.stem}.png{note}")
    typer.echo(f"Each has a PDF and CSVs beside it. The findings are in {folder / CLAIMS_FILE}")


def _cores() -> int:
    """The cores that this process may use, which in a container can be fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
