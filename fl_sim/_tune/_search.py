"""The search: Optuna proposes settings, and each trial runs on validation data until it falls behind."""

import json
import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from statistics import median

import optuna

from fl_sim._base._errors import UserError
from fl_sim._simulation._reprice import shapes_training
from fl_sim._study._limits import Limits
from fl_sim._tune._axes import WEIGHT
from fl_sim._tune._bench import Bench, OutOfTimeError, Result
from fl_sim._tune._pricing import Candidate, first_weight, is_whole, settled
from fl_sim._tune._surrogate import log_excess, proposal, shortfall
from fl_sim._tune._task import SEARCH_SEEDS, Choice

# A trial is stopped once it has cost this many times as much as the leaders did on the same seeds.
_SLACK_BY_SEED = (1.6, 1.4, 1.3)
_LEADERS = 5
_TIME_TOLERANCE = 0.15
_RANDOM_TRIALS = 10
_MOST_REPEATS = 100
_MOST_FIRST_FAILURES = 6
# Optuna only ranks scores. Those of trials within the goal are logarithms of their cost, and far lower.
_TOO_SLOW, _NOT_HELD, _FAILED = 1e3, 2e3, 3e3
# For ranking unfinished trials: to lack 2% of the climb to the target is taken to cost e times as much.
_LOG_COST_PER_SHORTFALL = 50.0


@dataclass(frozen=True)
class Trial:
    """`draws` are Optuna's. A lower `score` is better."""

    draws: dict[str, float]
    candidate: Candidate
    score: float

    @property
    def is_whole(self) -> bool:
        return is_whole(self.candidate, SEARCH_SEEDS)

    @property
    def is_timed_out(self) -> bool:
        return self.fate == "stopped" and self.candidate.results[-1].error == "clock"

    @property
    def fate(self) -> str:
        return "held" if self.is_whole else next(r.status for r in self.candidate.results if not r.is_held)


class Search:
    def __init__(self, bench: Bench, most_trials: int | None, most_run_s: float) -> None:
        self._bench, self._task = bench, bench.task
        self._most_trials, self._most_run_s = most_trials or math.inf, most_run_s
        self._axes = [axis for axis in self._task.axes if axis.key != WEIGHT]
        self._space = {axis.key: axis.distribution for axis in self._axes}
        self.trials = [
            Trial(entry["draws"], Candidate.from_json(entry), entry["score"])
            for entry in bench.journal.entries("trial")
        ]
        self._lock = threading.Lock()
        self._scores: dict[str, float | None] = {self._name(t.candidate.choice): t.score for t in self.trials}
        self._repeats = 0
        self._study = self._new_study()

    def run(self, deadline_s: Callable[[], float]) -> None:
        """`deadline_s` is asked before each trial."""

        def keep_trying(_: int) -> None:
            while self._repeats < _MOST_REPEATS:
                self._bench.deadline_s = deadline_s()
                try:
                    if self._bench.journal.elapsed_s > self._bench.deadline_s or not self._one_trial():
                        return
                except OutOfTimeError:
                    return

        self._bench.together(keep_trying, range(self._bench.width))
        self._refuse_if_all_failed(1)

    def ranked(self) -> list[Trial]:
        """The trials that held the target on every seed, the best first."""
        return sorted((trial for trial in list(self.trials) if trial.is_whole), key=lambda trial: trial.score)

    def closest(self) -> Trial | None:
        """For when no trial held the target on every seed."""
        scored = [t for t in list(self.trials) if any(r.best is not None for r in t.candidate.results)]
        sign = self._task.metric.sign
        return max(scored, key=lambda t: (t.candidate.held, t.candidate.closeness(sign)), default=None)

    def _new_study(self) -> optuna.Study:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        # After a restart, the same seed would draw the same trials again.
        seed = (self._task.search_seeds[0] + len(self.trials)) % 2**32
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            tpe = optuna.samplers.TPESampler(
                seed=seed, multivariate=True, constant_liar=True, n_startup_trials=_RANDOM_TRIALS
            )
        is_random = self._task.sampler != "tpe"  # the Gaussian process puts its proposals in the queue
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed) if is_random else tpe)
        for trial in self.trials:
            study.add_trial(
                optuna.create_trial(params=trial.draws, distributions=self._space, value=trial.score)
            )
        if not self.trials:
            study.enqueue_trial({axis.key: axis.middle for axis in self._axes})
        return study

    def _one_trial(self) -> bool:
        """False once there have been enough."""
        with self._lock:
            if len(self._scores) >= self._most_trials:
                return False
            if not self._offer_other_prices():
                self._offer_proposal()
            asked = self._study.ask(self._space)
            choice = self._task.switches | {
                axis.key: axis.value(asked.params[axis.key]) for axis in self._axes
            }
            if (name := self._name(choice)) in self._scores:
                self._repeats += 1
                score = self._scores[name]
                self._study.tell(asked, score, optuna.trial.TrialState.FAIL if score is None else None)
                return True
            self._scores[name], self._repeats = None, 0
        candidate, score = self._raced(choice)
        with self._lock:
            self._study.tell(asked, score)
            self._scores[name] = score
            leader = self.ranked()[:1]
            self.trials.append(trial := Trial(asked.params, candidate, score))
            self._refuse_if_all_failed(_MOST_FIRST_FAILURES)
            if trial.fate != "failed":  # or a fault that has since been fixed would count against it
                self._bench.journal.add("trial", draws=trial.draws, score=score, **asdict(candidate))
            kept = [self._training(best.candidate.choice) for best in self.ranked()[:1]]
        for beaten in (trial, *leader):
            if self._training(beaten.candidate.choice) not in kept:
                self._bench.release(beaten.candidate.choice, self._task.search_seeds)
        return True

    def _offer_other_prices(self) -> bool:
        """Every other trial keeps the leader's training, so that only repricing is needed."""
        trained = self._training(dict.fromkeys(self._space))
        leader = self.ranked()[:1]
        if leader and 0 < len(trained) < len(self._space) and len(self._study.get_trials(False)) % 2:
            self._study.enqueue_trial({key: leader[0].draws[key] for key in trained})
            return True
        return False

    def _offer_proposal(self) -> None:
        """The first trials are random, and so is one after a proposal that had been tried before."""
        if self._task.sampler != "gp" or len(self._scores) < _RANDOM_TRIALS or self._repeats:
            return
        leader = next((trial.candidate for trial in self.ranked()), None)
        prices = self._prices(leader.choice) if leader else Limits()
        judged = [(t.draws, log_excess(self._task, t.candidate, leader, prices)) for t in self.trials]
        running = [t.params for t in self._study.get_trials(False, [optuna.trial.TrialState.RUNNING])]
        if judged and self._space:
            self._study.enqueue_trial(dict(proposal(self._space, judged, running, len(self._scores))))

    def _raced(self, choice: Choice) -> tuple[Candidate, float]:
        """Train seed after seed at the leader's weight, and settle the weight of a trial that keeps up."""
        bench, task, goal = self._bench, self._task, self._task.goal
        leader = self.ranked()[:1]
        choice = choice | first_weight(task)
        if leader and WEIGHT in choice:
            choice[WEIGHT] = leader[0].candidate.choice[WEIGHT]
        results: list[Result] = []
        for seed in task.search_seeds:
            limits = self._limits(choice, results)
            results.append(bench.result(choice, seed, limits))
            if (
                not results[-1].is_held
                or limits.cost(results[-1].energy_j, results[-1].time_s) > limits.most_cost
            ):
                break
        candidate = Candidate(choice, results)
        if len(results) < SEARCH_SEEDS and results[-1].is_held:
            results.append(Result("stopped", best=results[-1].best, first=results[-1].first))
        if not is_whole(candidate, SEARCH_SEEDS):
            return candidate, self._unfinished_score(candidate)
        candidate = settled(bench, candidate, task.search_seeds, lambda each: each.time_s, _TIME_TOLERANCE)
        if goal.within_s and candidate.time_s > goal.within_s:
            return candidate, _TOO_SLOW + math.log(candidate.time_s)
        return candidate, math.log(max(candidate.cost(goal), 1e-300))

    def _limits(self, choice: Choice, earlier: list[Result]) -> Limits:
        """For the seed after those of `earlier`.

        Under a limit on time, a run's cost is the allocator's own objective. No other allocation lowers that,
        so a run that exceeds the leaders' energy and the whole time in it cannot win at any weight.
        """
        goal, ranked = self._task.goal, self.ranked()
        if not ranked:
            closest, sign = self.closest(), self._task.metric.sign
            reached = closest.candidate.closeness(sign) if closest else -math.inf
            aim = sign * min(reached, sign * goal.target) if math.isfinite(reached) else goal.target
            # If the model is slow, no trial would ever finish within a fixed time.
            patience_s = self._most_run_s * (1 + sum(trial.is_timed_out for trial in list(self.trials)))
            return Limits(most_wall_s=patience_s, aim=aim)
        has_time = ranked[0].score < _TOO_SLOW / 2
        leaders = [t.candidate for t in ranked[:_LEADERS] if (t.score < _TOO_SLOW / 2) == has_time]
        prices, count = self._prices(choice), len(earlier) + 1

        def cost_so_far(leader: Candidate) -> float:
            stretch = goal.within_s / leader.time_s if goal.within_s and has_time and leader.time_s else 1.0
            return sum(prices.cost(r.energy_j, stretch * r.time_s) for r in leader.results[:count])

        # The best of many is partly lucky, so go by the median, unless the others are far behind it.
        bar = min(median(map(cost_so_far, leaders)), _SLACK_BY_SEED[0] * cost_so_far(leaders[0]))
        left = _SLACK_BY_SEED[count - 1] * bar - sum(prices.cost(r.energy_j, r.time_s) for r in earlier)
        patience_s = max(self._most_run_s, 2 * max(result.wall_s for result in leaders[0].results))
        return Limits(prices.per_joule, prices.per_second, left, patience_s, goal.target)

    def _prices(self, choice: Choice) -> Limits:
        """Only time counts until a trial has kept to the limit on it."""
        goal = self._task.goal
        if goal.least == "time" or self.ranked()[0].score > _TOO_SLOW / 2:
            return Limits(per_joule=0.0, per_second=1.0)
        weight = choice.get(WEIGHT, 1.0) if goal.within_s else 1.0
        return Limits(per_joule=weight, per_second=1 - weight)

    def _unfinished_score(self, candidate: Candidate) -> float:
        """Behind the leaders, and the further the sooner it dropped out and the more it lacked."""
        last = candidate.results[-1]
        if last.status in ("failed", "diverged") or last.first is None:
            return _FAILED
        behind = _LOG_COST_PER_SHORTFALL * shortfall(self._task, last) + 0.2 * (SEARCH_SEEDS - candidate.held)
        leaders = self.ranked()[:_LEADERS]
        return behind + (median(t.score for t in leaders) + 0.3 if leaders else _NOT_HELD)

    def _refuse_if_all_failed(self, least: int) -> None:
        if len(self.trials) >= least and all(trial.fate == "failed" for trial in self.trials):
            raise UserError(f"Every trial failed. The first: {self.trials[0].candidate.results[-1].error}")

    @staticmethod
    def _training(choice: Choice) -> Choice:
        return {k: v for k, v in choice.items() if shapes_training(k) or k.startswith("selection.")}

    @staticmethod
    def _name(choice: Choice) -> str:
        return json.dumps({key: value for key, value in choice.items() if key != WEIGHT}, sort_keys=True)
