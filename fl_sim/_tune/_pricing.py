"""Settle the energy weight of a trained choice, by repricing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import stdev
from typing import Any, Self

from fl_sim._tune._axes import WEIGHT
from fl_sim._tune._bench import Bench, Result, all_held, mean_of
from fl_sim._tune._task import Choice, Goal, Task

# Under the paper's model, the time of computing grows as the cube root of the weight's odds.
_USUAL_SLOPE = 1 / 3
_MOST_STEPS = 7
# A range that ends at 0 or 1 has no finite odds there.
_LARGEST_LOG_ODDS = 16.0


@dataclass(frozen=True)
class Candidate:
    """A choice with its results, one for each seed that it has run on."""

    choice: Choice
    results: Sequence[Result]

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        return cls(entry["choice"], [Result(**result) for result in entry["results"]])

    @property
    def held(self) -> int:
        return sum(result.is_held for result in self.results)

    @property
    def energy_j(self) -> float:
        return mean_of(self.results, "energy_j")

    @property
    def time_s(self) -> float:
        return mean_of(self.results, "time_s")

    def cost(self, goal: Goal) -> float:
        return self.time_s if goal.least == "time" else self.energy_j

    def spread(self, field: str) -> float:
        """The standard deviation between seeds."""
        return stdev(getattr(result, field) for result in self.results) if len(self.results) > 1 else 0.0

    def closeness(self, sign: int) -> float:
        """The best value held on the worst seed, signed so that higher is better."""
        return min(-math.inf if result.best is None else sign * result.best for result in self.results)


def first_weight(task: Task) -> Choice:
    """The best weight for the goal if it sets no time, and otherwise a place to start."""
    axis = task.weight_axis
    if axis is None:
        return {}
    if task.goal.within_s is None:
        return {WEIGHT: (min if task.goal.least == "time" else max)(axis.values)}
    return {WEIGHT: weight_ladder(task, 3)[1]}


def weight_ladder(task: Task, count: int) -> list[float]:
    """Weights over the whole axis, evenly spaced in their odds."""
    axis = task.weight_axis
    if axis is None or not axis.is_range:
        listed = sorted(axis.values) if axis else []
        return listed if count > 3 else [listed[0], listed[len(listed) // 2], listed[-1]]
    low, high = map(_log_odds, axis.values)
    between = (_weight(low + (high - low) * step / (count - 1), 1) for step in range(1, count - 1))
    return [axis.values[0], *(min(max(w, axis.values[0]), axis.values[1]) for w in between), axis.values[1]]


def settled(
    bench: Bench,
    trained: Candidate,
    seeds: Sequence[int],
    time_of: Callable[[Candidate], float],
    tolerance: float,
) -> Candidate:
    """At the highest weight that keeps `time_of` within the goal's time, or else at the quickest.

    It stops once no more than the share `tolerance` of that time is left unused.
    """
    axis, limit_s = bench.task.weight_axis, bench.task.goal.within_s
    if axis is None or limit_s is None:
        return trained
    tried = {trained.choice[WEIGHT]: trained}
    for _ in range(_MOST_STEPS if axis.is_range else len(axis.values)):
        times = {weight: max(time_of(each), 1e-300) for weight, each in tried.items()}
        if axis.is_range:
            weight = _next_weight(times, limit_s, tolerance, *axis.values)
        else:
            weight = next((value for value in axis.values if value not in tried), None)
        if weight is None or weight in tried:
            break
        choice = trained.choice | {WEIGHT: weight}
        tried[weight] = Candidate(choice, bench.results(choice, seeds))
    # A weight can change who is selected, and so whether the target holds.
    most_held = max(each.held for each in tried.values())
    sound = [each for each in tried.values() if each.held == most_held]
    within = [each for each in sound if time_of(each) <= limit_s]
    return min(within, key=lambda each: each.energy_j) if within else min(sound, key=time_of)


def is_whole(candidate: Candidate, seeds: int) -> bool:
    return len(candidate.results) == seeds and all_held(candidate.results)


def _next_weight(
    times: dict[float, float], limit_s: float, tolerance: float, low: float, high: float
) -> float | None:
    """By the secant method, on the logarithms of the time and of the weight's odds."""
    quick = max((weight for weight, time_s in times.items() if time_s <= limit_s), default=None)
    slow = min((w for w, time_s in times.items() if time_s > limit_s and w > (quick or -1)), default=None)
    if quick is not None and times[quick] >= (1 - tolerance) * limit_s:
        return None
    if quick is not None and slow is not None:
        near, far = quick, slow
    else:
        near, *others = sorted(times, reverse=slow is None)
        far = others[0] if others else near
    span = _log_odds(far) - _log_odds(near)
    slope = max(math.log(times[far] / times[near]) / span, 1e-3) if span else _USUAL_SLOPE
    step = math.log((1 - tolerance / 2) * limit_s / times[near]) / slope
    if quick is not None and slow is not None:
        step = min(max(step, 0.1 * span), 0.9 * span)
    return min(max(_weight(_log_odds(near) + step), low), high)


def _log_odds(weight: float) -> float:
    return (
        math.log(weight / (1 - weight)) if 0 < weight < 1 else math.copysign(_LARGEST_LOG_ODDS, weight - 0.5)
    )


def _weight(log_odds: float, digits: int = 2) -> float:
    """Rounded to that many digits of its distance from 0 or 1."""
    nearer = float(f"{1 / (1 + math.exp(min(abs(log_odds), 2 * _LARGEST_LOG_ODDS))):.{digits}g}")
    return nearer if log_odds < 0 else round(1 - nearer, 15)
