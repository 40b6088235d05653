"""Hand a sweep's cells to the workers, training as few of them as it can."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

from fl_sim._base._errors import RunWarning
from fl_sim._study._job import Job, Outcome, Workers
from fl_sim._study._plan import Key, Slot, StoredRun

# A refusal can take most of a replay. Without a limit, their number would grow with the square of the cells.
_MAX_REFUSALS = 8


class Schedule:
    """One cell of each family trains. The others are repriced from it, and train only when refused."""

    def __init__(self, slots: Sequence[Slot], stored: Iterable[StoredRun]) -> None:
        # An interrupted run goes first, since it is the quickest way to a source for its family.
        pending = sorted((s for s in slots if s.status == "pending"), key=lambda slot: not slot.is_begun)
        self._waiting: dict[Slot, None] = dict.fromkeys(pending)
        numbers: dict[Key, int] = defaultdict(lambda: len(numbers))
        self._family = {slot: numbers[slot.blueprint.family] for slot in pending}
        self._sources: dict[int, list[Path]] = defaultdict(list)
        finished = {run.folder.name: run for run in stored if run.is_finished}
        for run in finished.values():
            if run.repriced_from not in finished:
                self._sources[numbers[run.blueprint.family]].append(run.folder)
        self._refused: dict[Slot, set[Path]] = defaultdict(set)
        self._running: dict[Future[Outcome], tuple[Slot, Path | None]] = {}

    def run(
        self, workers: Workers, on_progress: Callable[[Slot, int], None], on_end: Callable[[Slot], None]
    ) -> None:
        with ThreadPoolExecutor(workers.count) as threads:
            try:
                while self._waiting or self._running:
                    for slot, source, job in self._next_jobs(workers):
                        del self._waiting[slot]
                        future = threads.submit(workers.do, job, partial(on_progress, slot))
                        self._running[future] = slot, source
                    for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                        slot, source = self._running.pop(future)
                        self._book(slot, source, future.result())
                        if slot.status != "pending":
                            on_end(slot)
            finally:
                workers.stop()

    def _next_jobs(self, workers: Workers) -> list[tuple[Slot, Path | None, Job]]:
        """Trainings that others wait for, then repricing, and then trainings that waiting might spare."""
        in_training = [self._family[slot] for slot, source in self._running.values() if source is None]
        led = set(in_training)
        leaders: list[tuple[Slot, Path | None]] = []
        repricing: list[tuple[Slot, Path | None]] = []
        spare: list[tuple[Slot, Path | None]] = []
        for slot in self._waiting:
            if source := self._untried_source(slot):
                repricing.append((slot, source))
            elif slot.is_begun or self._family[slot] not in led:
                led.add(self._family[slot])
                leaders.append((slot, None))
            elif self._refused[slot]:
                spare.append((slot, None))
        chosen = [*leaders, *repricing, *spare][: workers.count - len(self._running)]
        trainings = len(in_training) + sum(source is None for _, source in chosen)
        threads = max(workers.cores // max(trainings, 1), 1)
        return [(slot, source, _job(slot, source, threads)) for slot, source in chosen]

    def _untried_source(self, slot: Slot) -> Path | None:
        refused = self._refused[slot]
        if slot.is_begun or len(refused) >= _MAX_REFUSALS:
            return None
        return next((s for s in reversed(self._sources[self._family[slot]]) if s not in refused), None)

    def _book(self, slot: Slot, source: Path | None, outcome: Outcome) -> None:
        for message in outcome.warnings:
            warnings.warn(message, RunWarning, stacklevel=1)
        if outcome.status == "refused" and source is not None:
            self._refused[slot].add(source)
            self._waiting[slot] = None
            return
        slot.status, slot.error = outcome.status, outcome.error
        if outcome.status == "finished" and source is None and slot.is_verified:
            self._sources[self._family[slot]].append(slot.folder)
        elif outcome.status == "finished" and source is not None:
            slot.repriced_from = source.name


def _job(slot: Slot, source: Path | None, threads: int) -> Job:
    blueprint, source_path = slot.blueprint, str(source.absolute()) if source else None
    folder, settings = str(slot.folder.absolute()), blueprint.settings.flat()
    return Job(folder, settings, blueprint.data_checksum, source_path, threads, blueprint.code)
