"""A target is held once enough rounds in a row reach it."""

import json
import math
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from allocator._internal import Floats
from fl_sim._base._errors import UserError
from fl_sim._settings._settings import MAX_ROUNDS
from fl_sim._store._runs import SWEEP, Run
from strategies._internal import quoted


class Crossing(NamedTuple):
    """The rounds, counted from 1, in which a run first touched a target and in which it had held it."""

    touched: int | None
    held: int | None
    is_lost: bool
    ends_short: bool


def held_scores(scores: ArrayLike, hold_rounds: int) -> Floats:
    """For each round, the lowest of the last `hold_rounds` scores. NaN if one is NaN or there are too few."""
    return np.asarray(pd.Series(scores, dtype=float).rolling(hold_rounds).min())


def best_held(scores: ArrayLike, hold_rounds: int) -> float:
    return float(np.fmax.reduce(held_scores(scores, hold_rounds), initial=-math.inf))


def crossing(scores: ArrayLike, target: float, hold_rounds: int) -> Crossing:
    """Higher scores are better. A target `is_lost` if any round after the first touch falls short of it."""
    reaches = np.asarray(scores, dtype=float) >= target
    if not reaches.any():
        return Crossing(None, None, is_lost=False, ends_short=False)
    first, holds = int(reaches.argmax()), held_scores(scores, hold_rounds) >= target
    held = int(holds.argmax()) + 1 if holds.any() else None
    return Crossing(first + 1, held, is_lost=not reaches[first:].all(), ends_short=not reaches[-1])


def checked_hold(hold_rounds: Any, name: str) -> int:
    if isinstance(hold_rounds, bool) or not (
        isinstance(hold_rounds, Integral) and 1 <= int(hold_rounds) <= MAX_ROUNDS
    ):
        raise UserError(
            f"{name} is {quoted(hold_rounds)}. Give a whole number from 1 to {MAX_ROUNDS:,}, such as 5."
        )
    return int(hold_rounds)


def own_hold(sweeps: Iterable[Path], runs: Iterable[Run]) -> int:
    """The longest hold that the studies ask for, or else that the runs were told to stop at."""
    stored = {sweep / SWEEP: json.loads((sweep / SWEEP).read_bytes()).get("hold_rounds") for sweep in sweeps}
    asked = [
        checked_hold(hold, f"hold_rounds in {path}") for path, hold in stored.items() if hold is not None
    ]
    stops = [run.settings["stop.hold-rounds"] for run in runs if run.settings["stop.accuracy"] != ""]
    return int(max(asked or stops, default=1))
