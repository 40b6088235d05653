"""Say what the pick achieved, and write it as a file of settings."""

import textwrap
from pathlib import Path

from fl_sim._base._intervals import half_width
from fl_sim._report._wording import counted, lower_bound, printable, with_interval
from fl_sim._settings._settings_io import DEFAULTS, to_toml
from fl_sim._store._run_folder import write_atomically
from fl_sim._tune._bench import all_held
from fl_sim._tune._pricing import Candidate
from fl_sim._tune._task import Task
from fl_sim._tune._tuning import Tuning

BEST = "best.toml"


def cost_text(candidate: Candidate, field: str) -> str:
    """The mean with its 95% interval, or a lower bound if a seed missed."""
    count = len(candidate.results)
    mean = sum(getattr(result, field) for result in candidate.results) / count
    if candidate.held < count:
        return lower_bound(mean)
    return with_interval(mean, half_width(candidate.spread(field), count))


def verdict(task: Task, tuning: Tuning) -> str:
    pick, goal, metric = tuning.confirmation.pick, task.goal, task.metric
    seeds = f"{pick.held} of {counted(len(pick.results), 'fresh seed')}"
    if pick.held < len(pick.results):
        text = f"The goal was not met: the closest settings held the target on {seeds}, with the test set."
        missed = [result.best for result in pick.results if not result.is_held and result.best is not None]
        if missed:
            ends = dict.fromkeys(map(metric.value_text, (min(missed), max(missed))))
            text += (
                f" Where they missed {metric.target_text(goal.target)}, the best {metric.name} that they "
                f"held was {' to '.join(ends)}."
            )
        if stopped := sum(result.status == "stopped" for result in pick.results):
            text += f" The budget cut {counted(stopped, 'run')} short."
        return text
    costs = f"{cost_text(pick, 'energy_j')} J and {cost_text(pick, 'time_s')} s"
    if not tuning.confirmation.is_met(task):
        return (
            f"The goal was not met: the closest settings held the target on {seeds}, with the test set, but "
            f"took {costs}, which is over the limit of {goal.within_s:g} s."
        )
    return f"The best settings held the target on {seeds}, with the test set, for {costs}."


def cautions(task: Task, tuning: Tuning) -> list[str]:
    notes = []
    validated, confirmation, goal = tuning.validated, tuning.confirmation, task.goal
    if not any(trial.is_whole for trial in tuning.trials):
        notes.append(
            f"No trial held the target on all its validation seeds within {task.for_validation['rounds']:,} "
            "rounds, so these settings are the closest, and may not be cheap. Give more --minutes, raise "
            "rounds, widen an axis with --vary, or ease the target."
        )
    elif not tuning.had_final:
        notes.append("Time ran out before the best trials were compared on new seeds. Give more --minutes.")
    elif validated.held < len(validated.results):
        notes.append(
            f"On validation data, these settings held the target on {validated.held} of "
            f"{len(validated.results)} seeds within half of the rounds, and no finalist did better. The "
            "target is near the best that they reach there."
        )
    if slow := sum(trial.is_timed_out for trial in tuning.trials):
        notes.append(f"{counted(slow, 'trial')} took too much of the budget to finish. Give more --minutes.")
    if failed := [trial.candidate.results[-1].error for trial in tuning.trials if trial.fate == "failed"]:
        notes.append(f"{counted(len(failed), 'trial')} failed. The first: {failed[0]}")
    start = confirmation.start
    if start and all_held(start.results) and start.time_s <= (goal.within_s or start.time_s):
        is_cheaper = start.cost(goal) < confirmation.paired_with(start).cost(goal)
        notes += [f"The starting settings took less {goal.least} than these."] if is_cheaper else []
    return notes


def write_best(task: Task, tuning: Tuning, folder: Path) -> None:
    choice = tuning.confirmation.pick.choice
    values = {k: v for k, v in (task.start | choice).items() if k in choice or v != DEFAULTS.get(k)}
    seeds = task.fresh_seeds
    remark = f"Tuned for {task.goal_text}. {verdict(task, tuning)} The seeds were {seeds[0]} to {seeds[-1]}."
    header = "".join(f"# {line}\n" for line in textwrap.wrap(printable(remark), 108))
    write_atomically(folder / BEST, (header + to_toml(values)).encode())
