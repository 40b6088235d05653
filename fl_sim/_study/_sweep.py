"""Run a study into its folder."""

import json
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fl_sim._base._errors import UserError
from fl_sim._simulation._reprice import STAGING_PREFIX
from fl_sim._store._run_folder import LOCK, locked, write_atomically
from fl_sim._store._runs import SWEEP, SWEEP_FORMAT_VERSION, is_sweep, read_sweep
from fl_sim._study._file import Study
from fl_sim._study._job import Workers
from fl_sim._study._plan import Blueprint, Slot, place, stored_runs
from fl_sim._study._schedule import Schedule

# The run folders are what a restart goes by, so sweep.json may lag behind them.
_LIST_EVERY_S = 2.0


def check_folder(folder: Path) -> None:
    if is_sweep(folder):
        read_sweep(folder)
    elif folder.exists() and (not folder.is_dir() or any(p.name != LOCK for p in folder.iterdir())):
        raise UserError(f"{folder} exists, and is not a sweep's folder. Choose another with --out.")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the sweep's folder if need be, and keep other sweeps out of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot create {folder}: {error.strerror}. Choose another with --out.") from error
    with locked(folder):
        check_folder(folder)
        yield


def run_cells(
    study: Study,
    blueprints: Sequence[Blueprint],
    folder: Path,
    workers: Workers,
    on_progress: Callable[[Slot, int], None] = lambda slot, rounds: None,
    on_end: Callable[[Slot], None] = lambda slot: None,
) -> list[Slot]:
    """Bring every cell to its end, in a folder that the caller has claimed."""
    stored = list(stored_runs(folder))
    slots = place(study, blueprints, folder, stored)
    _write_list(study, slots, folder)
    listed_at_s = time.monotonic()

    def note_end(slot: Slot) -> None:
        nonlocal listed_at_s
        on_end(slot)
        if time.monotonic() - listed_at_s > _LIST_EVERY_S:
            _write_list(study, slots, folder)
            listed_at_s = time.monotonic()

    for slot in slots:
        if slot.status == "finished":
            on_end(slot)
    try:
        Schedule(slots, stored).run(workers, on_progress, note_end)
    finally:
        _write_list(study, slots, folder)
        for abandoned in folder.glob(f"{STAGING_PREFIX}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
    return slots


def _write_list(study: Study, slots: Sequence[Slot], folder: Path) -> None:
    cells = [
        {
            "folder": slot.folder.name,
            "label": slot.cell.label,
            "settings": slot.cell.given,
            "status": slot.status,
            "error": slot.error,
            "repriced_from": slot.repriced_from,
        }
        for slot in slots
    ]
    listing = {"format_version": SWEEP_FORMAT_VERSION, "name": study.name, "targets": study.targets}
    write_atomically(folder / SWEEP, (json.dumps(listing | {"cells": cells}, indent=2) + "\n").encode())
