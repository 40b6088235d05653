"""A tuning from its first trial to its confirmation, within its budget."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from statistics import fmean

from fl_sim._base._errors import UserError
from fl_sim._tune._bench import Bench
from fl_sim._tune._confirm import LEAST_COMPARED_SEEDS, Confirmation, confirm
from fl_sim._tune._final import HEATS, final, runs_in_final
from fl_sim._tune._pricing import Candidate
from fl_sim._tune._search import Search, Trial

# The most of the budget that one run of the search may take, and that is kept back for each later stage.
_RUN_SHARE, _FINAL_SHARE, _CONFIRMATION_SHARE = 0.1, 0.23, 0.16
_LEAST_RUN_S = 30.0
_REPORT_S = 6.0
# Settling weights adds to the final's trainings, and a comparison is slower than the pick.
_FINAL_OVERHEAD, _COMPARISON_OVERHEAD = 1.3, 2.0


@dataclass(frozen=True)
class Budget:
    """`seconds` of real time cover all stages, and add up over restarts."""

    seconds: float
    trials: int | None = None


@dataclass(frozen=True)
class Tuning:
    """`validated` is the pick on the validation seeds that it last ran on."""

    trials: list[Trial]
    validated: Candidate
    had_final: bool
    confirmation: Confirmation


def tune(bench: Bench, budget: Budget, on_stage: Callable[[str, Search], None]) -> Tuning:
    journal = bench.journal
    search = Search(bench, budget.trials, max(_RUN_SHARE * budget.seconds, _LEAST_RUN_S))
    picks = journal.entries("pick")
    if not picks or picks[-1]["budget"] != asdict(budget):
        on_stage("Searching", search)
        search.run(lambda: budget.seconds - sum(_reserves_s(bench, search, budget)))
        if picks and picks[-1]["trials"] == len(journal.entries("trial")):
            pick, had_final = Candidate.from_json(picks[-1]), picks[-1]["had_final"]
        else:
            on_stage("Choosing", search)
            pick, had_final = _pick(bench, search, budget)
        trials = len(journal.entries("trial"))
        journal.add("pick", budget=asdict(budget), trials=trials, had_final=had_final, **asdict(pick))
    picks = journal.entries("pick")
    pick = Candidate.from_json(picks[-1])
    number = list(dict.fromkeys(str(entry["choice"]) for entry in picks)).index(str(pick.choice)) + 1
    on_stage("Confirming", search)
    confirmation = confirm(bench, pick.choice, number, budget.seconds - _REPORT_S, bool(search.ranked()))
    if failed := [result for result in confirmation.pick.results if result.status == "failed"]:
        raise UserError(f"The confirmation failed: {failed[0].error} Give the same command again to go on.")
    return Tuning(search.trials, pick, picks[-1]["had_final"], confirmation)


def _pick(bench: Bench, search: Search, budget: Budget) -> tuple[Candidate, bool]:
    if ranked := search.ranked():
        bench.deadline_s = budget.seconds - _reserves_s(bench, search, budget)[1]
        ranking = final(bench, [trial.candidate.choice for trial in ranked[: HEATS[0][0]]])
        return (ranking[0], True) if ranking else (ranked[0].candidate, False)
    if closest := search.closest():
        return closest.candidate, False
    if search.trials and all(trial.fate in ("diverged", "failed") for trial in search.trials):
        raise UserError(
            "Training diverged in every trial. Give lower rates, as in --vary train.learning-rate=1e-5..1e-2."
        )
    raise UserError("The time ran out before any trial had a result. Give more --minutes to go on.")


def _reserves_s(bench: Bench, search: Search, budget: Budget) -> tuple[float, float]:
    """The real time to keep for the final and for the confirmation, going by the finalists' own runs."""
    finalists = search.ranked()[: HEATS[0][0]]
    most_s = _FINAL_SHARE * budget.seconds, _CONFIRMATION_SHARE * budget.seconds
    if not finalists:
        return 0.0, most_s[1]
    run_s = fmean(result.wall_s for trial in finalists for result in trial.candidate.results)
    comparisons = LEAST_COMPARED_SEEDS * len(bench.task.axes) * _COMPARISON_OVERHEAD
    final_s = run_s * max(_FINAL_OVERHEAD * runs_in_final() / bench.width, len(HEATS))
    confirmation_s = run_s * (
        math.ceil(bench.task.fresh_count / bench.width) + max(comparisons / bench.width, 4)
    )
    return min(final_s, most_s[0]), min(confirmation_s + _REPORT_S, most_s[1])
