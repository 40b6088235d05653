"""Run the pick on fresh seeds with the test set, and beside it what the report sets it against.

Nothing here feeds back into the choice.
"""

import math
from dataclasses import dataclass
from functools import partial

from fl_sim._analysis._groups import setting_text
from fl_sim._study._limits import Limits
from fl_sim._tune._axes import WEIGHT, switched_on
from fl_sim._tune._bench import Bench, Result, mean_of
from fl_sim._tune._pricing import Candidate, weight_ladder
from fl_sim._tune._task import Choice, Task

CONFIRMATION = "confirmation"
START = "The starting settings"
LEAST_COMPARED_SEEDS = 2
_FRONTIER_WEIGHTS = 9
# Another choice gets this many times the pick's real time, and no less than this share of the budget.
_PATIENCE, _LEAST_PATIENCE_SHARE = 3.0, 1 / 60
_LEAST_PATIENCE_S = 5.0
# Roughly what repricing takes of the time of training.
_REPRICING_SHARE = 0.1


@dataclass(frozen=True)
class Confirmation:
    """The others go by their labels. Those of one kind ran on equally many of the pick's first seeds.

    `contributions` have one choice undone each, and end with the start. `weights` make up the frontier.
    """

    pick: Candidate
    contributions: dict[str, Candidate]
    weights: dict[str, Candidate]

    @property
    def start(self) -> Candidate | None:
        return self.contributions.get(START)

    def paired_with(self, other: Candidate) -> Candidate:
        """The pick on the seeds that `other` has."""
        return Candidate(self.pick.choice, self.pick.results[: len(other.results)])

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
        return Confirmation(pick, {}, {})
    patience = Limits(most_wall_s=max(_PATIENCE * mean_of(pick.results, "wall_s"), least_patience_s))
    undone = _with_one_undone(task, choice)
    weights = {setting_text(w): choice | {WEIGHT: w} for w in weight_ladder(task, _FRONTIER_WEIGHTS)}
    # The frontier is the cheaper of the two, so it has the first claim on whatever time is spare.
    _compared(bench, undone, patience, until_s=0.0)
    frontier = _compared(bench, weights, patience, budget_s)
    return Confirmation(pick, _compared(bench, undone, patience, budget_s), frontier)


def _compared(
    bench: Bench, choices: dict[str, Choice], limits: Limits, until_s: float
) -> dict[str, Candidate]:
    """Run them all on one fresh seed after another, for as long as another seed fits."""
    rows: list[list[Result]] = []
    for seed in bench.task.fresh_seeds:
        if len(rows) >= LEAST_COMPARED_SEEDS and not all(bench.is_known(c, seed) for c in choices.values()):
            work_s = sum(r.wall_s * (_REPRICING_SHARE if r.is_repriced else 1.0) for row in rows for r in row)
            if bench.journal.elapsed_s + work_s / len(rows) / min(bench.width, len(choices)) > until_s:
                break
        rows.append(bench.together(partial(bench.result, seed=seed, limits=limits), list(choices.values())))
    return {
        label: Candidate(choice, [row[index] for row in rows])
        for index, (label, choice) in enumerate(choices.items())
    }


def _with_one_undone(task: Task, choice: Choice) -> dict[str, Choice]:
    others = {}
    for key in (axis.key for axis in task.axes):
        # A cohort goes back to everyone, and momentum to plain averaging.
        switches = switched_on([key], task.start, ()).keys() & task.switches.keys()
        if switches or choice[key] != task.resolved.get(key):
            shown = min(switches, default=key)
            kept = {name: value for name, value in choice.items() if name != key and name not in switches}
            others[f"{shown} = {task.start_text(shown)}"] = kept
    if (task.start | choice)["allocation.method"] != "full-speed":
        others["allocation.method = full-speed"] = choice | {"allocation.method": "full-speed"}
    return others | {START: {}}
