"""The energy, time and rounds that it takes to reach an accuracy, or to hold it."""

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_FLOOR, Context
from typing import Any

import numpy as np
import pandas as pd

from allocator._internal import Floats
from fl_sim._analysis._groups import Group, by_metric, differing_keys, group_runs
from fl_sim._analysis._holding import Crossing, best_held, checked_hold, crossing
from fl_sim._analysis._metric import Metric, metric_of, shared_metric
from fl_sim._base._intervals import half_width
from fl_sim._store._runs import Run

# Each cost, and the column of rounds.csv that adds it up.
COSTS = {"energy_j": "total_energy_j", "time_s": "total_time_s", "rounds": "round"}
_MEANS = tuple(f"{cost}{part}" for cost in COSTS for part in ("", "_ci95", "_at_least"))
_FIGURES = ("runs", "reached", *_MEANS, "lost")
_HELD_FIGURES = ("hold_rounds", *_FIGURES, "touched", *(f"first_{name}" for name in _MEANS))
_TARGET_DIGITS = 3


def cost_to_accuracy(
    runs: Iterable[Run], targets: Iterable[float] = (), hold_rounds: int = 1
) -> pd.DataFrame:
    """The energy, time and rounds that runs need to reach each target, or to hold it.

    Args:
        runs: From `run`, `load_run` or `load_runs`. Those that differ only in their seed form a group.
        targets: Accuracies, as fractions up to 1. For runs with your own metric they are values of that
            metric, reached from above if lower is better. By default they are chosen from the results.
        hold_rounds: How many rounds in a row must reach a target. Its cost runs up to the last of them.

    Returns:
        A row for each target and group. The columns are `label`, the settings that differ between groups,
        `metric` (its name, unless it is accuracy), `target`, `runs` and how many of them `reached` it. Then
        `energy_j`, `time_s` and `rounds` are the means up to the round in which the target is held, and
        each `_ci95` is half the width of Student's 95% interval, or NaN for one seed. `lost` counts the runs
        that fell short of the target again after they first touched it.

        If any run of the group misses the target, these are all NaN, since a mean of the rest would flatter
        it. Each `_at_least` is then a lower bound on the mean, in which a miss counts for all that it spent.

        With `hold_rounds` above 1, there are also the columns `hold_rounds`, `touched` (the runs that reached
        the target at least once), and the costs of that first touch, such as `first_energy_j`.

    Raises:
        ValueError: If a target or `hold_rounds` is out of range, or the runs have different metrics.

    Example:
        >>> import fl_sim
        >>> run = fl_sim.run({"rounds": 2, "fleet.devices": 4}, progress=False)
        >>> costs = fl_sim.cost_to_accuracy([run], targets=[0.5, 0.99])
        >>> costs[["target", "reached", "rounds", "rounds_at_least"]]
           target  reached  rounds  rounds_at_least
        0    0.50        1     1.0              NaN
        1    0.99        0     NaN              2.0
    """
    groups, hold_rounds = group_runs(runs), checked_hold(hold_rounds, "hold_rounds")
    chosen = _metric(groups).checked_targets(targets) or default_targets(groups, hold_rounds)
    return group_costs(groups, chosen, hold_rounds)


def group_costs(groups: Sequence[Group], targets: Sequence[float], hold_rounds: int) -> pd.DataFrame:
    # The setting `rounds` is a limit, and would clash with the rounds that were needed.
    keys = {
        key: "max_rounds" if key == "rounds" else key for key in differing_keys([g.settings for g in groups])
    }
    metric = _metric(groups)
    named = {"metric": metric.name} if metric.is_own else {}
    rows = [
        {"label": group.label, **named, "target": target}
        | {column: group.settings[key] for key, column in keys.items()}
        | _figures(group, target, hold_rounds)
        for target in targets
        for group in groups
    ]
    figures = _HELD_FIGURES if hold_rounds > 1 else _FIGURES
    return pd.DataFrame(rows, columns=["label", *keys.values(), *named, "target", *figures])


def run_crossing(run: Run, target: float, hold_rounds: int) -> Crossing:
    return crossing(_scores(run), metric_of(run).sign * target, hold_rounds)


def spent_by(run: Run, rounds: int) -> Floats:
    """Each of `COSTS` after that many rounds."""
    return np.array(
        [run.rounds[column].iloc[rounds - 1] if rounds else 0.0 for column in COSTS.values()], float
    )


def targets_for(groups: Sequence[Group], given: Sequence[float], hold_rounds: int) -> list[float]:
    """Those given or else the defaults, the hardest last. Groups with different metrics have none."""
    if len(by_metric(groups)) != 1:
        return []
    return _metric(groups).checked_targets(given) or default_targets(groups, hold_rounds)


def default_targets(groups: Sequence[Group], hold_rounds: int) -> list[float]:
    """The accuracies at which runs were told to stop, and up to three round figures from the data.

    These are the highest whole percent that half of the groups reach with every seed, the multiple of 5%
    below it, and the highest whole percent that every group reaches. For a user's own metric, three
    significant digits stand in for whole percents. The hardest target is the last.
    """
    metric = _metric(groups)
    stops = {group.settings["stop.accuracy"] for group in groups} - {""}
    best = [min(best_held(_scores(run), hold_rounds) for run in group.runs) for group in groups]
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


def _scores(run: Run) -> Floats:
    """Signed, so that higher is better."""
    return np.asarray(metric_of(run).sign * run.rounds["accuracy"].to_numpy())


def _figures(group: Group, target: float, hold_rounds: int) -> dict[str, Any]:
    crossings = [run_crossing(run, target, hold_rounds) for run in group.runs]
    held, touched = [each.held for each in crossings], [each.touched for each in crossings]
    return {
        "hold_rounds": hold_rounds,
        "runs": len(crossings),
        "reached": sum(map(bool, held)),
        "touched": sum(map(bool, touched)),
        "lost": sum(each.is_lost for each in crossings),
        **_mean_costs(group.runs, held),
        **{f"first_{name}": value for name, value in _mean_costs(group.runs, touched).items()},
    }


def _mean_costs(runs: Sequence[Run], rounds: Sequence[int | None]) -> dict[str, float]:
    """Up to each run's round. A run that has none turns the means into lower bounds."""
    spent = np.array([spent_by(run, at or len(run.rounds)) for run, at in zip(runs, rounds, strict=True)])
    figures = {}
    for cost, values in zip(COSTS, spent.T, strict=True):
        has_interval = all(rounds) and len(runs) > 1
        figures[cost] = values.mean() if all(rounds) else math.nan
        figures[f"{cost}_ci95"] = half_width(values.std(ddof=1), len(runs)) if has_interval else math.nan
        figures[f"{cost}_at_least"] = math.nan if all(rounds) else values.mean()
    return figures
