"""Choose among the best trials on validation seeds that the search has not used.

The search's own figures flatter its winner, since that was picked for its luck as well.
"""

import math
from collections.abc import Sequence

from fl_sim._study._limits import Limits
from fl_sim._tune._bench import Bench, OutOfTimeError, Result
from fl_sim._tune._pricing import Candidate, settled
from fl_sim._tune._task import Choice, Task

# How many finalists go into each heat, and on how many seeds they have then run.
HEATS = ((6, 3), (3, 6), (2, 10))
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 0.15, 0.05
# The normal distribution's one-sided 95% point.
_DEVIATIONS = 1.645


def runs_in_final() -> int:
    before = [0, *(seeds for _, seeds in HEATS)]
    return sum(count * (seeds - done) for (count, seeds), done in zip(HEATS, before, strict=False))


def final(bench: Bench, finalists: Sequence[Choice]) -> list[Candidate]:
    """Each finalist as it last ran, the winner first. Empty if time ran out in the first heat."""
    task, choices = bench.task, list(finalists)
    ranking: list[Candidate] = []
    try:
        for count, seed_count in HEATS:
            seeds = task.final_seeds(seed_count)
            heat = _heat(bench, choices[:count], seeds)
            ranking = [*sorted(heat, key=lambda each: _rank(task, each)), *ranking[count:]]
            choices = [each.choice for each in ranking]
    except OutOfTimeError:
        pass
    if ranking:
        # Repricing is quick, and a weight that is only roughly right would waste much of the search's gain.
        bench.deadline_s = math.inf
        ranking[0] = _settled(bench, ranking[0], _FINE_TOLERANCE)
    return ranking


def safe_time_s(task: Task, candidate: Candidate) -> float:
    """What the mean time on the fresh seeds stays below, about 19 times in 20."""
    error = candidate.spread("time_s") * math.sqrt(1 / len(candidate.results) + 1 / task.fresh_count)
    return candidate.time_s + _DEVIATIONS * error


def _heat(bench: Bench, choices: Sequence[Choice], seeds: Sequence[int]) -> list[Candidate]:
    limits = Limits(aim=bench.task.goal.target)

    def run(pair: tuple[Choice, int]) -> Result:
        return bench.result(*pair, limits)

    bench.together(run, [(choice, seed) for seed in seeds for choice in choices])
    trained = [Candidate(choice, [run((choice, seed)) for seed in seeds]) for choice in choices]
    most_held = max(each.held for each in trained)
    return [_settled(bench, each, _ROUGH_TOLERANCE) if each.held == most_held else each for each in trained]


def _settled(bench: Bench, trained: Candidate, tolerance: float) -> Candidate:
    """A seed that missed has no time to the target, so the weight goes by the others."""
    seeds = bench.task.final_seeds(len(trained.results))
    held = {seed: result for seed, result in zip(seeds, trained.results, strict=True) if result.is_held}
    if not held:
        return trained
    those = Candidate(trained.choice, list(held.values()))
    best = settled(bench, those, list(held), lambda each: safe_time_s(bench.task, each), tolerance)
    repriced = dict(zip(held, best.results, strict=True))
    return Candidate(best.choice, [repriced.get(s, r) for s, r in zip(seeds, trained.results, strict=True)])


def _rank(task: Task, candidate: Candidate) -> tuple[float, ...]:
    """The fewest misses, then time enough, and then the least cost with a standard error added."""
    goal, held = task.goal, Candidate(candidate.choice, [r for r in candidate.results if r.is_held])
    if not held.results:
        return 0, -candidate.closeness(task.metric.sign)
    overtime_s = max(safe_time_s(task, held) - goal.within_s, 0.0) if goal.within_s else 0.0
    error = held.spread("time_s" if goal.least == "time" else "energy_j") / math.sqrt(held.held)
    return -held.held, overtime_s, held.cost(goal) + error
