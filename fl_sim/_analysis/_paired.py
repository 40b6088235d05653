"""Differences between groups, seed by seed. Pairing takes the draw of the fleet out of the noise."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from allocator._internal import Floats
from fl_sim._analysis._cost_to_accuracy import COSTS, run_crossing, spent_by
from fl_sim._analysis._groups import Group
from fl_sim._base._intervals import half_width

_MAX_GROUPS_FOR_ALL_PAIRS = 16
# Costs this close are one cost, computed by two routes.
TIE = 1e-9
_FIGURES = [
    f"{cost}_{part}" for cost in COSTS for part in ("difference", "difference_ci95", "ratio", "lower")
]


def paired_differences(groups: Sequence[Group], target: float, hold_rounds: int) -> pd.DataFrame:
    """A row for each pair of groups with two or more seeds in common: the later group less the earlier one.

    A pair is left out if either misses the target on one of those seeds, since the rest would flatter it.
    """
    costs = [_held_costs(group, target, hold_rounds) for group in groups]
    rows = []
    for earlier, later in _pairs(len(groups)):
        seeds = sorted(costs[earlier].keys() & costs[later].keys())
        own, other = (np.array([costs[index][seed] for seed in seeds]) for index in (later, earlier))
        if len(seeds) > 1 and np.isfinite([own, other]).all():
            rows.append((groups[later].label, groups[earlier].label, len(seeds), *_figures(own, other)))
    return pd.DataFrame(rows, columns=["label", "against", "seeds", *_FIGURES])


def _pairs(count: int) -> list[tuple[int, int]]:
    if count <= _MAX_GROUPS_FOR_ALL_PAIRS:
        return list(itertools.combinations(range(count), 2))
    return [(0, later) for later in range(1, count)] + list(itertools.pairwise(range(1, count)))


def _held_costs(group: Group, target: float, hold_rounds: int) -> Mapping[int, Floats]:
    """By seed, and NaN for a miss."""
    held = {run: run_crossing(run, target, hold_rounds).held for run in group.runs}
    return {
        run.settings["seed"]: spent_by(run, at) if at else np.full(len(COSTS), np.nan)
        for run, at in held.items()
    }


def _figures(own: Floats, other: Floats) -> list[float]:
    figures = []
    for mine, theirs in zip(own.T, other.T, strict=True):
        difference = mine - theirs
        ratio = mine.mean() / theirs.mean() if theirs.any() else np.nan
        lower = int((mine < theirs * (1 - TIE)).sum())
        figures += [difference.mean(), half_width(difference.std(ddof=1), len(mine)), ratio, lower]
    return figures
