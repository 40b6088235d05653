"""Run the pick on fresh seeds with the test set, and beside it what the report sets it against.

Nothing here feeds back into the choice.
"""

import math
from dataclasses import dataclass

from fl_sim._analysis._groups import setting_text
from fl_sim._study._limits import Limits
from fl_sim._tune._axes import WEIGHT, switched_on
from fl_sim._tune._bench import Bench, Result, mean_of
from fl_sim._tune._pricing import Candidate, weight_ladder
from fl_sim._tune._task import Choice, Task

CONFIRMATION = "confirmation"
LEAST_COMPARED_SEEDS = 2
_FRONTIER_WEIGHTS = 7
# Another choice gets this many times the pick's real time, and no less than this share of the budget.
_PATIENCE, _LEAST_PATIENCE_SHARE = 5.0, 1 / 60
_LEAST_PATIENCE_S = 5.0


@dataclass(frozen=True)
class Comparison:
    """`kind` is start, undone (one axis as at the start), allocator, or weight (a point of the frontier)."""

    kind: str
    label: str
    candidate: Candidate


@dataclass(frozen=True)
class Confirmation:
    """The comparisons all have the same seeds, which are the first of the pick's."""

    pick: Candidate
    comparisons: list[Comparison]

    @property
    def paired(self) -> Candidate:
        """The pick on the seeds of the comparisons."""
        count = len(self.comparisons[0].candidate.results) if self.comparisons else len(self.pick.results)
        return Candidate(self.pick.choice, self.pick.results[:count])

    @property
    def start(self) -> Candidate | None:
        return next((each.candidate for each in self.comparisons if each.kind == "start"), None)

    def is_met(self, task: Task) -> bool:
        is_in_time = self.pick.time_s <= (task.goal.within_s or math.inf)
        return self.pick.held == len(self.pick.results) and is_in_time


def confirm(bench: Bench, choice: Choice, number: int, budget_s: float, has_held: bool) -> Confirmation:
    """`number` counts the picks of this folder. Unless it `has_held` in the search, its time is limited."""
    task, journal = bench.task, bench.journal
    bench.deadline_s = math.inf
    least_patience_s = max(_LEAST_PATIENCE_SHARE * budget_s, _LEAST_PATIENCE_S)
    share_s = (budget_s - journal.elapsed_s) / math.ceil(task.fresh_count / bench.width)
    limits = None if has_held else Limits(most_wall_s=max(share_s, least_patience_s))

    def run(seed: int) -> Result:
        return bench.result(choice, seed, limits, f"{CONFIRMATION}/pick-{number}/seed-{seed}")

    pick = Candidate(choice, bench.together(run, task.fresh_seeds))
    if not pick.held:
        return Confirmation(pick, [])
    others = _others(task, choice)
    patience = Limits(most_wall_s=max(_PATIENCE * mean_of(pick.results, "wall_s"), least_patience_s))
    rows: list[list[Result]] = []
    row_s = 0.0
    for seed in task.fresh_seeds:
        is_known = all(bench.is_known(other, seed) for _, _, other in others)
        if not is_known and len(rows) >= LEAST_COMPARED_SEEDS and journal.elapsed_s + row_s > budget_s:
            break
        started_s = journal.elapsed_s
        rows.append(bench.together(lambda other, seed=seed: bench.result(other[2], seed, patience), others))  # type: ignore[misc]
        row_s = max(row_s, journal.elapsed_s - started_s)
    columns = zip(others, zip(*rows, strict=True), strict=True)
    return Confirmation(pick, [Comparison(kind, label, Candidate(c, r)) for (kind, label, c), r in columns])


def _others(task: Task, choice: Choice) -> list[tuple[str, str, Choice]]:
    others: list[tuple[str, str, Choice]] = [("start", "The starting settings", {})]
    for key in (axis.key for axis in task.axes):
        # A cohort goes back to everyone, and momentum to plain averaging.
        switches = switched_on([key], task.start, ()).keys() & choice.keys()
        undone = {name: value for name, value in choice.items() if name != key and name not in switches}
        if switches or choice[key] != task.resolved.get(key):
            shown = min(switches, default=key)
            others.append(("undone", f"{shown} = {task.start_text(shown)}", undone))
    if (task.start | choice)["allocation.method"] != "full-speed":
        at_full_speed = choice | {"allocation.method": "full-speed"}
        others.append(("allocator", "allocation.method = full-speed", at_full_speed))
    weights = dict.fromkeys(weight_ladder(task, _FRONTIER_WEIGHTS))
    return others + [("weight", setting_text(weight), choice | {WEIGHT: weight}) for weight in weights]
