"""`fl-sim tune`."""

import math
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fl_sim._cli._commands.run import INTERRUPTED
from fl_sim._cli._commands.sweep import MAX_JOBS

MAX_FRESH_SEEDS = 500


class Least(StrEnum):
    ENERGY = "energy"
    TIME = "time"


class Sampler(StrEnum):
    GP = "gp"
    TPE = "tpe"
    RANDOM = "random"


def tune(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG.toml]", help="The settings to start from.")
    ] = None,
    accuracy: Annotated[
        float | None,
        typer.Option(metavar="A", help="The accuracy to hold, such as 0.9, or a value of your own metric."),
    ] = None,
    hold_rounds: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Rounds in a row that must reach it. By default 5."),
    ] = None,
    least: Annotated[Least, typer.Option(help="What to spend the least of.")] = Least.ENERGY,
    within_s: Annotated[
        float | None, typer.Option(metavar="S", help="A limit on the mean simulated time, in seconds.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES", help="Search any setting, over LOW..HIGH or over A,B,C. May be repeated."
        ),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Fix a setting, even one that is searched by default."
        ),
    ] = None,
    minutes: Annotated[
        float, typer.Option(metavar="M", help="The budget of real time, with the confirmation.")
    ] = 10.0,
    trials: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="End the search after this many trials.")
    ] = None,
    fresh_seeds: Annotated[
        int, typer.Option(metavar="N", min=2, max=MAX_FRESH_SEEDS, help="Seeds to confirm on.")
    ] = 10,
    sampler: Annotated[Sampler, typer.Option(help="Optuna's sampler.")] = Sampler.TPE,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The tuning's folder. By default one under runs/.")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=MAX_JOBS, help="Runs at a time. By default one per core."),
    ] = None,
    ray_address: Annotated[
        str | None, typer.Option(metavar="ADDR", help="Run the trials on this Ray cluster, as in HOST:6379.")
    ] = None,
) -> None:
    """Find the cheapest settings that hold an accuracy. Started again, it goes on where it stopped."""
    started_s = time.monotonic()
    if not 0 < minutes * 60 < math.inf:
        raise ValueError(f"--minutes is {minutes:g}. Give a number above 0, such as 10.")
    try:
        from fl_sim._settings._settings_io import parse_assignments
        from fl_sim._tune._command import tune_in_terminal
        from fl_sim._tune._task import Request
        from fl_sim._tune._tuning import Budget

        request = Request(
            config=config,
            overrides=parse_assignments(assignments or []),
            vary=vary or (),
            accuracy=accuracy,
            hold_rounds=hold_rounds,
            least=least.value,
            within_s=within_s,
            fresh_seeds=fresh_seeds,
            sampler=sampler.value,
        )
        is_met = tune_in_terminal(request, Budget(60 * minutes, trials), out, jobs, ray_address, started_s)
    except KeyboardInterrupt:
        typer.echo("Interrupted. Give the same command again to go on.", err=True)
        raise typer.Exit(INTERRUPTED) from None
    if not is_met:
        raise typer.Exit(1)
