"""A tuning's folder, and the journal from which it goes on after an interruption."""

import itertools
import json
import math
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._folders import RUNS, slug_in_any_script
from fl_sim._store._run_folder import is_free, made_and_locked, write_atomically
from fl_sim._tune._task import Task

JOURNAL = "journal.jsonl"
FORMAT_VERSION = 1

Entry = dict[str, Any]


class Journal:
    """One JSON object a line. It also keeps the clock, which runs on across restarts."""

    def __init__(self, folder: Path, started_s: float) -> None:
        self.folder = folder
        self._entries = _read(folder / JOURNAL)
        self._zero_s = started_s - self._entries[-1].get("elapsed_s", 0.0)
        self._lock = threading.Lock()

    @property
    def elapsed_s(self) -> float:
        return float(time.monotonic() - self._zero_s)

    def entries(self, kind: str) -> list[Entry]:
        with self._lock:
            return [entry for entry in self._entries if entry["kind"] == kind]

    def add(self, kind: str, **content: Any) -> None:
        with self._lock, (self.folder / JOURNAL).open("a", encoding="utf-8") as file:
            self._entries.append({"kind": kind, "elapsed_s": self.elapsed_s, **content})
            file.write(json.dumps(self._entries[-1], allow_nan=False) + "\n")


@contextmanager
def open_journal(task: Task, out: Path | None, started_s: float) -> Iterator[Journal]:
    """In `out`, or else in the folder under runs/ that this task has begun, or else in a new one."""
    folder = out or _default_folder(task)
    _check_folder(folder, task)
    with made_and_locked(folder):
        _check_folder(folder, task)
        if not (folder / JOURNAL).exists():
            head = {"kind": "task", "format_version": FORMAT_VERSION, "identity": task.identity}
            write_atomically(folder / JOURNAL, (json.dumps(head) + "\n").encode())
        yield Journal(folder, started_s)


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def _default_folder(task: Task) -> Path:
    usual = RUNS / f"tune-{slug_in_any_script(task.name)}"
    numbered = (usual.with_name(f"{usual.name}-{number}") for number in itertools.count(2))
    folder = next(path for path in itertools.chain([usual], numbered) if not _objection(path, task))
    if folder != usual and not (folder / JOURNAL).exists():
        message = f"{usual} {_objection(usual, task)}. This tuning goes to {folder}."
        warnings.warn(message, RunWarning, stacklevel=2)
    return folder


def _check_folder(folder: Path, task: Task) -> None:
    if objection := _objection(folder, task):
        raise UserError(f"{folder} {objection}. Choose another folder with --out.")


def _objection(folder: Path, task: Task) -> str | None:
    if not (folder / JOURNAL).is_file():
        return None if is_free(folder) else "exists, and is not a tuning's folder"
    try:
        with (folder / JOURNAL).open("rb") as file:
            head = json.loads(file.readline())
        if head["format_version"] > FORMAT_VERSION:
            return "was made by a newer fl-sim"
        then, now = dict(head["identity"]), json.loads(json.dumps(task.identity))
    except (ValueError, KeyError, TypeError):
        return f"has a damaged {JOURNAL}"
    changed = [key for key in now | then if then.get(key) != now.get(key)]
    return f"holds a tuning that differs in {', '.join(changed[:4])}" if changed else None


def _read(path: Path) -> list[Entry]:
    """A last line that a crash cut short is dropped."""
    content = path.read_bytes()
    whole = content[: content.rfind(b"\n") + 1]
    try:
        entries = [json.loads(line) for line in whole.splitlines()]
        if not entries or not all(isinstance(entry, dict) and "kind" in entry for entry in entries):
            raise ValueError
    except ValueError:
        raise UserError(f"{path} is damaged. Restore it, or start again with another --out.") from None
    if whole != content:
        write_atomically(path, whole)
    return entries
