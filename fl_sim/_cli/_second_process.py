"""Use a second core while the first imports torch, which is most of a short run.

The second process compiles the allocator into numba's cache, and then loads what the run's report needs. It
reads one request per line, and answers each in a line of JSON. If it fails, the first does that work itself.
"""

import gc
import json
import os
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from fl_sim._base._errors import RunWarning
from fl_sim._base._processes import serve_parent, usable_cores
from fl_sim._report._run_report import draw_run_report


class SecondProcess:
    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        if usable_cores() > 1:
            with suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(os.getpid())],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    text=True,
                    env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),
                    start_new_session=True,  # Ctrl-C is for the first process
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError):
                self._process.__exit__(None, None, None)

    def compile_allocator(self, method: str, hardware: str) -> None:
        self._ask([method, hardware])

    def wait_for_allocator(self) -> None:
        from allocator._internal import announce_compiling

        while self._answer() == "compiling":
            announce_compiling()

    def draw_report(self, folder: Path) -> None:
        self._ask(str(folder.absolute()))
        if (warned := self._answer()) is None:
            draw_run_report(folder)
        for message in warned or ():
            warnings.warn(message, RunWarning, stacklevel=1)

    def _ask(self, request: Any) -> None:
        if self._process:
            with suppress(OSError):
                print(json.dumps(request), file=self._process.stdin, flush=True)

    def _answer(self) -> Any:
        """None if the process has failed."""
        with suppress(ValueError):
            if self._process and self._process.stdout:
                return json.loads(self._process.stdout.readline())
        return None


def _serve() -> None:
    gc.disable()
    tell = serve_parent(int(sys.argv[1]))

    def pass_on(_: object) -> bool:
        tell("compiling")
        return False  # as a filter, it keeps the notice out of this process's log

    from allocator import Problem, solve
    from allocator._internal import COMPILE_LOG, entry_point  # noqa: F401 (loads numba while we wait)

    COMPILE_LOG.addFilter(pass_on)
    method, hardware = json.loads(input())
    if method == "optimal":
        solve(Problem(gain=[1e-10], cycles=1e8, payload_bits=1e5, base_w=0.0 if hardware == "paper" else 1.0))
    tell("compiled")

    from fl_sim._report._write import warm_up

    warm_up()
    gc.freeze()
    gc.enable()
    folder = Path(json.loads(input()))
    with warnings.catch_warnings(record=True) as caught:
        draw_run_report(folder)
    tell([str(warning.message) for warning in caught])


if __name__ == "__main__":
    _serve()
