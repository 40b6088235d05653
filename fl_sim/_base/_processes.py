"""End child processes with all that they started, however their parent ends."""

import json
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

_WATCH_EVERY_S = 0.1


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def end_with_parent(parent_id: int) -> None:
    """It polls, since on Windows a thread that waits on a piped standard input makes NumPy's import hang."""

    def watch() -> None:
        with suppress(psutil.Error):
            parent = psutil.Process(parent_id)
            while _is_running(parent):
                time.sleep(_WATCH_EVERY_S)
        end_descendants(os.getpid())
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def serve_parent(parent_id: int) -> Callable[[object], None]:
    """End with it, and give a function that answers it in a line of JSON on the standard output."""
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # a user's code may print
    end_with_parent(parent_id)

    def tell(answer: object) -> None:
        with suppress(BrokenPipeError):
            print(json.dumps(answer), file=answers)

    return tell


def end_descendants(process_id: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(process_id)
        while running := list(filter(_is_running, process.children(recursive=True))):
            for descendant in running:
                with suppress(psutil.NoSuchProcess):
                    descendant.kill()
            time.sleep(_WATCH_EVERY_S / 10)


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False
