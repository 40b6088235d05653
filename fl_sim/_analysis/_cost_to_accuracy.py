"""The energy, time and rounds that it takes to first reach an accuracy."""

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_FLOOR, Context
from typing import Any

import numpy as np
import pandas as pd

from fl_sim._analysis._groups import Group, by_metric, differing_keys, group_runs
from fl_sim._analysis._metric import Metric, shared_metric
from fl_sim._base._intervals import half_width
from fl_sim._store._runs import Run

# Each cost, and the column of rounds.csv that adds it up.
COSTS = {"energy_j": "total_energy_j", "time_s": "total_time_s", "rounds": "round"}
_FIGURES = ("runs", "reached", *(f"{cost}{part}" for cost in COSTS for part in ("", "_ci95", "_at_least")))
_TARGET_DIGITS = 3


def cost_to_accuracy(runs: Iterable[Run], targets: Iterable[float] = ()) -> pd.DataFrame:
    """The energy, time and rounds that runs need to first reach each target.

    Args:
        runs: From `run`, `load_run` or `load_runs`. Those that differ only in their seed form a group.
        targets: Accuracies, as fractions up to 1. For runs with your own metric they are values of that
            metric, reached from above if lower is better. By default they are chosen from the results.

    Returns:
        A row for each target and group. The columns are `label`, the settings that differ between groups,
        `metric` (its name, unless it is accuracy), `target`, `runs` and how many of them `reached` it. Then
        `energy_j`, `time_s` and `rounds` are the means up to the first round that reaches the target, and
        each `_ci95` is half the width of Student's 95% interval, or NaN for one seed.

        If any run of the group misses the target, these are all NaN, since a mean of the rest would flatter
        it. Each `_at_least` is then a lower bound on the mean, in which a miss counts for all that it spent.

    Raises:
        ValueError: If a target is out of range, or the runs have different metrics.

    Example:
        >>> import fl_sim
        >>> run = fl_sim.run({"rounds": 2, "fleet.devices": 4}, progress=False)
        >>> costs = fl_sim.cost_to_accuracy([run], targets=[0.5, 0.99])
        >>> costs[["target", "reached", "rounds", "rounds_at_least"]]
           target  reached  rounds  rounds_at_least
        0    0.50        1     1.0              NaN
        1    0.99        0     NaN              2.0
    """
    groups = group_runs(runs)
    return group_costs(groups, _metric(groups).checked_targets(targets) or default_targets(groups))


def group_costs(groups: Sequence[Group], targets: Sequence[float]) -> pd.DataFrame:
    # The setting `rounds` is a limit, and would clash with the rounds that were needed.
    keys = {
        key: "max_rounds" if key == "rounds" else key for key in differing_keys([g.settings for g in groups])
    }
    metric = _metric(groups)
    named = {"metric": metric.name} if metric.is_own else {}
    rows = [
        {"label": group.label, **named, "target": target}
        | {column: group.settings[key] for key, column in keys.items()}
        | _figures(group, target)
        for target in targets
        for group in groups
    ]
    return pd.DataFrame(rows, columns=["label", *keys.values(), *named, "target", *_FIGURES])


def targets_for(groups: Sequence[Group], given: Sequence[float]) -> list[float]:
    """Those given or else the defaults, the hardest last. Groups with different metrics have none."""
    if len(by_metric(groups)) != 1:
        return []
    return _metric(groups).checked_targets(given) or default_targets(groups)


def default_targets(groups: Sequence[Group]) -> list[float]:
    """The accuracies at which runs were told to stop, and up to three round figures from the data.

    These are the highest whole percent that half of the groups reach with every seed, the multiple of 5%
    below it, and the highest whole percent that every group reaches. For a user's own metric, three
    significant digits stand in for whole percents. The hardest target is the last.
    """
    metric = _metric(groups)
    stops = {group.settings["stop.accuracy"] for group in groups} - {""}
    best = [min(_best_score(run, metric) for run in group.runs) for group in groups]
    best = list(filter(math.isfinite, best))
    if metric.is_own:
        rounding = Context(_TARGET_DIGITS, ROUND_FLOOR)
        scores = sorted(float(rounding.create_decimal(repr(score))) for score in best)
        limit = min((metric.sign * stop for stop in stops), default=math.inf)
        picked = (scores[0], scores[len(scores) // 2]) if scores else ()
        return metric.checked_targets(stops | {metric.sign * score for score in picked if score < limit})
    percents = sorted(filter(None, (math.floor(round(100 * accuracy, 9)) for accuracy in best)))
    if not percents:
        return sorted(stops)
    typical = percents[len(percents) // 2]
    chosen = {percents[0], (typical - 1) // 5 * 5, typical} - {0}
    return sorted(stops | {percent / 100 for percent in chosen if percent / 100 < min(stops, default=2.0)})


def _metric(groups: Sequence[Group]) -> Metric:
    return shared_metric(group.runs[0] for group in groups)


def _best_score(run: Run, metric: Metric) -> float:
    """Signed, so that higher is better. NaN is skipped."""
    return float(np.fmax.reduce(metric.sign * run.rounds["accuracy"].to_numpy(), initial=-math.inf))


def _figures(group: Group, target: float) -> dict[str, Any]:
    count, reached, sign = len(group.runs), 0, group.metric.sign
    spent = np.zeros((count, len(COSTS)))
    for index, run in enumerate(group.runs):
        hits = np.flatnonzero(sign * run.rounds["accuracy"].to_numpy() >= sign * target)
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
