"""The energy, time and rounds that it takes to first reach an accuracy."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fl_sim._analysis._groups import Group, differing_keys, group_runs
from fl_sim._base._errors import UserError
from fl_sim._base._intervals import half_width
from fl_sim._store._runs import Run

# Each cost, and the column of rounds.csv that adds it up.
COSTS = {"energy_j": "total_energy_j", "time_s": "total_time_s", "rounds": "round"}
_FIGURES = ("runs", "reached", *(f"{cost}{part}" for cost in COSTS for part in ("", "_ci95", "_at_least")))


def cost_to_accuracy(runs: Iterable[Run], targets: Iterable[float] = ()) -> pd.DataFrame:
    """A row for each target and each group of runs that differ only in their seed.

    The columns are `label`, the settings that differ between groups, `target`, `runs` and how many of them
    `reached` it. Then `energy_j`, `time_s` and `rounds` are the means up to the first round at or above the
    target, and each `_ci95` is half the width of Student's 95% interval, or NaN for one seed.

    If any run of the group misses the target, these are all NaN, since a mean of the rest would flatter it.
    Each `_at_least` is then a lower bound on the mean, in which a miss counts for all that it spent.
    Without `targets`, they are chosen from the accuracies reached.
    """
    groups = group_runs(runs)
    return group_costs(groups, checked_targets(targets) or default_targets(groups))


def group_costs(groups: Sequence[Group], targets: Sequence[float]) -> pd.DataFrame:
    # The setting `rounds` is a limit, and would clash with the rounds that were needed.
    keys = {
        key: "max_rounds" if key == "rounds" else key for key in differing_keys([g.settings for g in groups])
    }
    rows = [
        {"label": group.label, "target": target}
        | {column: group.settings[key] for key, column in keys.items()}
        | _figures(group, target)
        for target in targets
        for group in groups
    ]
    return pd.DataFrame(rows, columns=["label", *keys.values(), "target", *_FIGURES])


def checked_targets(targets: Iterable[float]) -> list[float]:
    """In rising order, each once."""
    checked = sorted({float(target) for target in targets})
    for target in checked:
        if not 0.0 < target <= 1.0:
            example = f"{target / 100:g} for {target:g}%" if 1.0 < target <= 100.0 else "0.9 for 90%"
            raise UserError(f"The target accuracy is {target:g}. Give a fraction up to 1, such as {example}.")
    return checked


def default_targets(groups: Sequence[Group]) -> list[float]:
    """The accuracies at which runs were told to stop, and up to three round figures from the data.

    These are the highest whole percent that half of the groups reach with every seed, the multiple of 5%
    below it, and the highest whole percent that every group reaches.
    """
    stops = {group.settings["stop.accuracy"] for group in groups} - {""}
    best = [min(_best_accuracy(run) for run in group.runs) for group in groups]
    percents = sorted(filter(None, (math.floor(round(100 * accuracy, 9)) for accuracy in best)))
    if not percents:
        return sorted(stops)
    typical = percents[len(percents) // 2]
    chosen = {percents[0], (typical - 1) // 5 * 5, typical} - {0}
    return sorted(stops | {percent / 100 for percent in chosen if percent / 100 < min(stops, default=2.0)})


def _best_accuracy(run: Run) -> float:
    return float(np.max(run.rounds["accuracy"].to_numpy(), initial=0.0))


def _figures(group: Group, target: float) -> dict[str, Any]:
    count, reached = len(group.runs), 0
    spent = np.zeros((count, len(COSTS)))
    for index, run in enumerate(group.runs):
        hits = np.flatnonzero(run.rounds["accuracy"].to_numpy() >= target)
        reached += bool(hits.size)
        if len(run.rounds):
            spent[index] = [
                run.rounds[column].iloc[hits[0] if hits.size else -1] for column in COSTS.values()
            ]
    figures: dict[str, Any] = {"runs": count, "reached": reached}
    for cost, values in zip(COSTS, spent.T, strict=True):
        has_interval = reached == count > 1
        figures[cost] = values.mean() if reached == count else math.nan
        figures[f"{cost}_ci95"] = half_width(values.std(ddof=1), count) if has_interval else math.nan
        figures[f"{cost}_at_least"] = math.nan if reached == count else values.mean()
    return figures
