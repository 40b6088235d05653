"""Workers on this machine. Each is a process of its own, so that one that is killed takes only its job along.

A worker reads one job per line, and answers in lines of JSON. It ends with the sweep, even a killed one.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict

from fl_sim._base._processes import end_descendants, serve_parent, usable_cores
from fl_sim._study._job import Job, OnProgress, Outcome, do_job

Process = subprocess.Popen[str]


class LocalWorkers:
    """Processes start when they are first needed, and serve one job after another."""

    def __init__(self, count: int | None) -> None:
        self.cores = usable_cores()
        self.count = count or self.cores
        self._all: list[Process] = []
        self._idle: list[Process] = []
        self._is_stopped = False
        self._lock = threading.Lock()

    def do(self, job: Job, on_progress: OnProgress) -> Outcome:
        with self._lock:
            if self._is_stopped:
                return Outcome("failed", "The sweep was stopped.")
            self._idle = [process for process in self._idle if process.poll() is None]
            process = self._idle.pop() if self._idle else self._start()
        assert process.stdin is not None and process.stdout is not None
        with suppress(OSError, ValueError):  # the pipe breaks, or a line is cut short
            print(json.dumps(asdict(job)), file=process.stdin, flush=True)
            while line := process.stdout.readline():
                if isinstance(answer := json.loads(line), int):
                    on_progress(answer)
                    continue
                with self._lock:
                    self._idle.append(process)
                return Outcome(**answer)
        code = _end(process)
        if code < 0:
            return Outcome(
                "failed", f"Its worker was killed by signal {-code}. If memory ran out, lower --jobs."
            )
        return Outcome("failed", f"Its worker ended early, with exit status {code}.")

    def stop(self) -> None:
        with self._lock:
            self._is_stopped = True
        for process in self._all:
            _end(process)

    def _start(self) -> Process:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # NumPy's own threads would only compete with the other workers.
            env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),
            # Ctrl-C is for the sweep alone, which then ends its workers.
            start_new_session=True,
        )
        self._all.append(process)
        return process


def _end(process: Process) -> int:
    """Kill a worker with all that it started. A run survives that at any point."""
    if process.poll() is None:
        end_descendants(process.pid)
        process.kill()
    code = process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
    return code


def _serve() -> None:
    tell = serve_parent(int(sys.argv[1]))
    for line in os.fdopen(os.dup(0)):
        tell(asdict(do_job(Job(**json.loads(line)), tell)))


if __name__ == "__main__":
    _serve()
