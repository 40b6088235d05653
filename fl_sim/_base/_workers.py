"""Share a list of tasks among copies of this process.

A forked copy has all that we have, from a lambda to the data set, and shares its memory. It has global
generators of its own, which a thread would not. Copies last for one list, so they are never out of date.

We take tasks from the front and the copies from the back. So what we do ourselves is what one process would
have done, and we can go on alone whenever a copy's result will not do.
"""

import io
import json
import math
import mmap
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn, TypeVar

from fl_sim._base._errors import RunWarning, WorkerError
from fl_sim._base._forking import fork
from fl_sim._base._own._values import decoded, encoded
from fl_sim._base._processes import end_descendants, end_with_parent

Task = TypeVar("Task")

# macOS's own libraries are not safe in a forked process, and Windows cannot fork.
CAN_FORK = sys.platform == "linux"
# What it costs to start a copy of a process that has loaded torch.
_FORK_S = 0.03


class _Copy(NamedTuple):
    """It writes its results to `file`, and then a byte to the pipe `done`."""

    process_id: int
    file: io.BufferedRandom
    done: int


class Workers:
    """For one kind of task, whose results are numbers, arrays, tensors and plain containers of those.

    `state` gives checksums of all that tasks might leave for each other, with None for what a copy cannot
    share. While there is any such thing, they are done in turn. So no result depends on the cores.
    """

    def __init__(self, cores: int, state: Callable[[], Mapping[tuple[str, str], object]], work: str) -> None:
        self._cores, self._state, self._work = cores if CAN_FORK else 1, state, work
        # Known once a task has left no trace.
        self._task_s: float | None = None
        self._obstacle, self._has_warned = "", False
        self._copies: list[_Copy] = []

    def close(self) -> None:
        while self._copies:
            copy = self._copies.pop()
            with suppress(ProcessLookupError, ChildProcessError):
                if not os.waitpid(copy.process_id, os.WNOHANG)[0]:
                    end_descendants(copy.process_id)
                    os.kill(copy.process_id, signal.SIGKILL)
                    os.waitpid(copy.process_id, 0)
            copy.file.close()
            os.close(copy.done)

    def map(self, function: Callable[[Task], Any], tasks: Sequence[Task]) -> list[Any]:
        results: list[Any] = []
        if self._cores > 1 and len(tasks) > 1 and self._task_s is None:
            self._try_first(function, tasks, results)
        if copies := self._copies_for(len(tasks) - len(results)):
            try:
                self._share(function, tasks, results, copies)
            except BaseException:
                self.close()
                raise
        if left := tasks[len(results) :]:
            start_s = time.perf_counter()
            results += map(function, left)
            if self._task_s is not None:
                self._task_s = (time.perf_counter() - start_s) / len(left)
        return results

    def _copies_for(self, tasks: int) -> int:
        """Copies start one after another, so the time is least with this many processes."""
        best = math.sqrt(tasks * (self._task_s or 0.0) / _FORK_S)
        return max(min(self._cores, tasks, int(best)) - 1, 0)

    def _try_first(self, function: Callable[[Task], Any], tasks: Sequence[Task], results: list[Any]) -> None:
        before, start_s = self._state(), time.perf_counter()
        results.append(function(tasks[0]))
        self._task_s = time.perf_counter() - start_s
        obstacle = self._obstacle_since(before)
        # Once is no news, since a first call often fills a cache.
        if obstacle and self._obstacle and self._copies_for(len(tasks)):
            self._warn(obstacle)
        self._note(obstacle)

    def _share(
        self, function: Callable[[Task], Any], tasks: Sequence[Task], results: list[Any], copies: int
    ) -> None:
        self.close()
        before, first = self._state(), len(results)
        # Two processes may take one task at the same moment, which only wastes time.
        with mmap.mmap(-1, len(tasks)) as is_taken:
            is_taken[: first + 1] = b"\1" * (first + 1)
            with suppress(OSError):  # the system allows no more processes
                for _ in range(copies):
                    self._start(lambda: _from_the_back(function, tasks, is_taken), before)
            start_s = time.perf_counter()
            results.append(function(tasks[first]))
            while len(results) < len(tasks) and not is_taken[len(results)]:
                is_taken[len(results)] = 1
                results.append(function(tasks[len(results)]))
        self._task_s = (time.perf_counter() - start_s) / (len(results) - first)
        obstacle, theirs, failure = self._obstacle_since(before), dict[int, Any](), ""
        for copy in self._copies:
            their_obstacle, their_failure, done = self._outcome(copy)
            obstacle, failure, theirs = obstacle or their_obstacle, failure or their_failure, theirs | done
        self._note(obstacle)
        if obstacle or failure:
            # If the fault is in the task, this raises it as one process would.
            results += map(function, tasks[len(results) :])
            if failure:
                self._cores = 1
                self._warn(f"it failed in a worker process ({failure})")
            return
        for place in range(len(results), len(tasks)):
            result, output, errors, warned = theirs[place]
            sys.stdout.write(output)
            sys.stderr.write(errors)
            for message in warned:
                warnings.warn(message, stacklevel=1)
            results.append(result)

    def _start(self, results: Callable[[], Iterator[Any]], before: Mapping[Any, object]) -> None:
        file, parent_id = os.fdopen(os.memfd_create("results"), "r+b"), os.getpid()
        done, tell = os.pipe()
        process_id = fork()
        if not process_id:
            self._serve(results, before, file, tell, parent_id)
        os.close(tell)
        self._copies.append(_Copy(process_id, file, done))

    def _serve(
        self,
        results: Callable[[], Iterator[Any]],
        before: Mapping[Any, object],
        file: io.BufferedRandom,
        tell: int,
        parent_id: int,
    ) -> NoReturn:
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends us
            end_with_parent(parent_id)
            failure = ""
            try:
                for result in results():
                    _write(file, result)
            except BaseException as error:
                failure = f"{type(error).__name__}: {error}"
            _write(file, [None, (self._obstacle_since(before), failure)])
            file.flush()
            os.write(tell, b"\1")
        finally:
            os._exit(0)

    def _outcome(self, copy: _Copy) -> tuple[str, str, dict[int, Any]]:
        if not os.read(copy.done, 1):
            code = os.waitstatus_to_exitcode(os.waitpid(copy.process_id, 0)[1])
            how = f"was killed by signal {-code}" if code < 0 else f"ended with exit status {code}"
            raise WorkerError(f"A worker process {how} while {self._work}.")
        copy.file.seek(0)
        done = dict(_read(copy.file))
        copy.file.truncate(0)
        obstacle, failure = done.pop(None)
        return obstacle, failure, done

    def _obstacle_since(self, before: Mapping[Any, object]) -> str:
        now = self._state()
        for place in (*now, *before):
            if place not in now or place not in before or now[place] != before[place]:
                return f"your code changes {'.'.join(place)}"
            if now[place] is None:
                return f"your code uses {'.'.join(place)}, which processes cannot share"
        return ""

    def _note(self, obstacle: str) -> None:
        self._obstacle = obstacle
        if obstacle:
            self._task_s = None

    def _warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"One core does all the {self._work}, since {cause}.", RunWarning, stacklevel=2)


def _from_the_back(
    function: Callable[[Task], Any], tasks: Sequence[Task], is_taken: mmap.mmap
) -> Iterator[Any]:
    """What a task prints goes back with its result, since a progress bar may own the streams."""
    while (place := is_taken.rfind(b"\0")) >= 0:
        is_taken[place] = 1
        output, errors = sys.stdout, sys.stderr = io.StringIO(), io.StringIO()
        with warnings.catch_warnings(record=True) as caught:
            result = function(tasks[place])
        yield [place, (result, output.getvalue(), errors.getvalue(), [str(w.message) for w in caught])]


def _write(file: io.BufferedRandom, value: Any) -> None:
    blobs: list[bytes] = []
    stored = encoded(value, blobs)
    file.write(json.dumps([stored, list(map(len, blobs))]).encode() + b"\n")
    file.writelines(blobs)


def _read(file: io.BufferedRandom) -> Iterator[Any]:
    while line := file.readline():
        stored, lengths = json.loads(line)
        yield decoded(stored, [file.read(length) for length in lengths])
