"""Propose a trial with Optuna's Gaussian process, which learns from the trials that were stopped too.

A Gaussian process needs one smooth scale. So every trial is judged afresh: at the leader's prices, against
the leader on the same seeds, and with an estimate of what a stopped run still had to spend.
"""

import math
import warnings
from collections.abc import Mapping, Sequence

import optuna
from optuna.distributions import BaseDistribution

from fl_sim._learning._training._cohort import one_torch_thread
from fl_sim._study._limits import Limits
from fl_sim._tune._bench import Result
from fl_sim._tune._pricing import Candidate
from fl_sim._tune._task import Task

Draws = Mapping[str, float]

# Fitting takes time with the cube of the trials, so it has only the best of more than this.
_MOST_FITTED = 120
# A run that is just short of the target is taken to need half as much again, and ten times if 2% short.
_LOG_COST_TO_FINISH, _LOG_COST_PER_SHORTFALL = 0.4, 100.0


def shortfall(task: Task, result: Result) -> float:
    """What the run lacked of the target, as a share of the climb to it."""
    reached, target = result.first if result.best is None else result.best, task.goal.target
    if reached is None or result.first is None:
        return 1.0
    lacking = max(task.metric.sign * (target - reached), 0.0)
    return lacking / max(abs(target - result.first), abs(target), lacking, 1e-300)


def log_excess(task: Task, candidate: Candidate, leader: Candidate | None, prices: Limits) -> float:
    """The logarithm of its cost over the leader's. Without a leader, only the shortfall counts."""
    ran = [result for result in candidate.results if result.rounds]
    if not ran or candidate.results[-1].status in ("failed", "diverged"):
        return _LOG_COST_PER_SHORTFALL
    if len(ran) > 1 and not ran[-1].is_held and 2 * ran[-1].rounds < ran[-2].rounds:
        ran.pop()  # the seeds before it had used up the allowance, so it says nothing
    rest = [
        0.0 if r.is_held else _LOG_COST_TO_FINISH + _LOG_COST_PER_SHORTFALL * shortfall(task, r) for r in ran
    ]
    if leader is None:
        return sum(rest) / len(rest)
    own = sum(prices.cost(r.energy_j, r.time_s) * math.exp(more) for r, more in zip(ran, rest, strict=True))
    theirs = sum(prices.cost(r.energy_j, r.time_s) for r in leader.results[: len(ran)])
    return math.log(max(own, 1e-300) / max(theirs, 1e-300))


def proposal(
    space: dict[str, BaseDistribution],
    judged: Sequence[tuple[Draws, float]],
    running: Sequence[Draws],
    seed: int,
) -> Draws:
    """`judged` has each trial's draws with its `log_excess`."""
    with warnings.catch_warnings(action="ignore"), one_torch_thread():
        study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, n_startup_trials=1))
        for draws, excess in sorted(judged, key=lambda pair: pair[1])[:_MOST_FITTED]:
            # How hopeless a trial was should not drown the differences between the good ones.
            value = math.log1p(excess) if excess > 0 else excess
            study.add_trial(optuna.create_trial(params=dict(draws), distributions=space, value=value))
        for draws in running:
            state = optuna.trial.TrialState.RUNNING
            study.add_trial(optuna.create_trial(params=dict(draws), distributions=space, state=state))
        return study.ask(space).params
