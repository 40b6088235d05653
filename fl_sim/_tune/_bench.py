"""Get what a choice of settings costs on a seed: from the journal, by repricing, or else by training."""

import hashlib
import math
import shutil
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import TypeVar
from uuid import uuid4

from fl_sim._analysis._holding import best_held, crossing
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._settings._settings_io import settings_from
from fl_sim._store._recorder import written_rounds
from fl_sim._store._run_folder import ROUNDS, SUMMARY, read_summary
from fl_sim._study._job import Job, Outcome, Workers
from fl_sim._study._limits import Limits
from fl_sim._study._own_code import OwnCode
from fl_sim._study._plan import Blueprint
from fl_sim._tune._journal import Journal, finite
from fl_sim._tune._task import Choice, Task

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_WORK = "work"


class OutOfTimeError(Exception):
    """The deadline has passed, or the tuning was interrupted."""


@dataclass(frozen=True)
class Result:
    """One run, up to the round in which it held the target, or else up to its end.

    `status` is held, missed, diverged, failed, or stopped by a limit. `best` is the best value that it held,
    and `first` that of its first round. `error` names the fault or the limit. `wall_s` is the real time
    that its training took. `folder` is relative to the tuning's.
    """

    status: str
    rounds: int = 0
    energy_j: float = 0.0
    time_s: float = 0.0
    best: float | None = None
    first: float | None = None
    wall_s: float = 0.0
    is_repriced: bool = False
    error: str | None = None
    folder: str = ""

    @property
    def is_held(self) -> bool:
        return self.status == "held"


def mean_of(results: Iterable[Result], field: str) -> float:
    return fmean(getattr(result, field) for result in results)


def all_held(results: Iterable[Result]) -> bool:
    return all(result.is_held for result in results)


class Bench:
    """Any number of threads may ask at once. Past `deadline_s` on the journal's clock, no job goes on."""

    def __init__(self, task: Task, journal: Journal, workers: Workers) -> None:
        self.task, self.journal, self.width = task, journal, workers.count
        self.deadline_s = math.inf
        self._workers, self._free = workers, threading.Semaphore(workers.count)
        self._is_stopped = False
        self._code, self._lock = OwnCode(), threading.Lock()
        self._known: dict[str, Result] = {}
        self._sources: dict[str, Result] = {}
        (journal.folder / _WORK).mkdir(exist_ok=True)
        for entry in journal.entries("run"):
            self._note(entry["key"], entry["family"], Result(**entry["result"]))

    def result(self, choice: Choice, seed: int, limits: Limits | None = None, keep_in: str = "") -> Result:
        """With `keep_in`, the run stays in that folder."""
        try:
            blueprint, key, family = self._identified(choice, seed)
        except UserError as error:  # values of two axes that do not go together
            return Result("failed", error=str(error))
        known = self._known.get(key)
        if known and (limits or known.status != "stopped") and keep_in in ("", known.folder):
            return known
        name = keep_in or f"{_WORK}/{uuid4().hex}"
        folder = self.journal.folder / name
        shutil.rmtree(folder, ignore_errors=True)  # what an interruption left
        folder.parent.mkdir(parents=True, exist_ok=True)
        checksum = self.task.checksums[seed not in self.task.fresh_seeds]
        job = Job(str(folder.absolute()), blueprint.settings.flat(), checksum, code=blueprint.code)
        with self._free:
            result = self._done(replace(job, with_report=False), self._sources.get(family), limits)
        if keep_in or (result.status in ("held", "missed") and not result.is_repriced):
            result = replace(result, folder=name)
        else:
            shutil.rmtree(folder, ignore_errors=True)
        if result.status != "failed":
            self.journal.add("run", key=key, family=family, seed=seed, result=asdict(result))
            self._note(key, family, result)
        return result

    def results(self, choice: Choice, seeds: Sequence[int], limits: Limits | None = None) -> list[Result]:
        return self.together(lambda seed: self.result(choice, seed, limits), seeds)

    def is_known(self, choice: Choice, seed: int) -> bool:
        try:
            return self._identified(choice, seed)[1] in self._known
        except UserError:
            return True

    def together(self, work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        with ThreadPoolExecutor(self.width) as threads:
            try:
                return list(threads.map(work, items))
            except OutOfTimeError:
                raise
            except BaseException:  # or leaving the pool would wait for every job
                self.stop()
                raise

    def release(self, choice: Choice, seeds: Iterable[int]) -> None:
        """Remove trainings that nothing more will be repriced from."""
        for seed in seeds:
            try:
                source = self._sources.pop(self._identified(choice, seed)[2])
            except (UserError, KeyError):
                continue
            if source.folder.startswith(f"{_WORK}/"):
                shutil.rmtree(self.journal.folder / _WORK / Path(source.folder).name, ignore_errors=True)

    def clear_work(self) -> None:
        shutil.rmtree(self.journal.folder / _WORK, ignore_errors=True)

    def stop(self) -> None:
        self._is_stopped = True
        self._workers.stop()

    def _identified(self, choice: Choice, seed: int) -> tuple[Blueprint, str, str]:
        with self._lock:
            settings = settings_from(self.task.settings(choice, seed))
            blueprint = Blueprint(settings, "", self._code.of(settings.flat()))
        varied_data = choice.get("data.dir")
        return blueprint, _digest((blueprint.key, varied_data)), _digest((blueprint.family, varied_data))

    def _note(self, key: str, family: str, result: Result) -> None:
        self._known[key] = result
        is_whole = result.status in ("held", "missed") and not result.is_repriced
        if is_whole and (self.journal.folder / result.folder / SUMMARY).is_file():
            self._sources[family] = result

    def _done(self, job: Job, source: Result | None, limits: Limits | None) -> Result:
        started_s = time.monotonic()
        outcome = None
        if source:
            outcome = self._outcome(
                replace(job, source=str((self.journal.folder / source.folder).absolute()))
            )
        is_repriced = outcome is not None and outcome.status == "finished"
        if outcome is None or not is_repriced:
            limits, left_s = limits or Limits(), self.deadline_s - self.journal.elapsed_s
            in_time = replace(limits, most_wall_s=min(limits.most_wall_s, left_s))
            outcome = self._outcome(replace(job, limits=asdict(in_time)))
            if outcome.status == "limited" and outcome.error == "clock" and in_time != limits:
                raise OutOfTimeError
        for message in outcome.warnings:
            warnings.warn(message, RunWarning, stacklevel=1)
        result = self._read(Path(job.folder), outcome)
        wall_s = source.wall_s if source and is_repriced else time.monotonic() - started_s
        return replace(result, wall_s=wall_s, is_repriced=is_repriced)

    def _outcome(self, job: Job) -> Outcome:
        if self._is_stopped or self.journal.elapsed_s > self.deadline_s:
            raise OutOfTimeError
        outcome = self._workers.do(job, lambda rounds: None)
        if self._is_stopped:
            raise OutOfTimeError
        return outcome

    def _read(self, folder: Path, outcome: Outcome) -> Result:
        status = {"finished": "missed", "limited": "stopped"}.get(outcome.status, "failed")
        if status == "failed":
            if not (folder / SUMMARY).is_file() or read_summary(folder)["status"] != "diverged":
                return Result("failed", error=outcome.error)
            status = "diverged"
        goal, sign = self.task.goal, self.task.metric.sign
        rows = list(written_rounds(folder, self.task.start["rounds"])) if (folder / ROUNDS).is_file() else []
        if not rows:
            return Result(status)
        scores = [sign * row.get("accuracy", math.nan) for row in rows]
        # A limit may be met in the very round that completes the hold.
        is_held = crossing(scores, sign * goal.target, goal.hold_rounds).held is not None
        return Result(
            "held" if is_held else status,
            len(rows),
            rows[-1]["total_energy_j"],
            rows[-1]["total_time_s"],
            finite(sign * best_held(scores, goal.hold_rounds)),
            finite(sign * scores[0]),
            error=outcome.error if status == "stopped" and not is_held else None,
        )


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:20]
