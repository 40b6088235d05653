"""Run a study into its folder."""

import json
import shutil
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

from fl_sim._analysis._provenance import CodeRecord, Provenance, read_provenance
from fl_sim._base._errors import RunWarning
from fl_sim._base._folders import path_from
from fl_sim._report._code_warnings import unverified_warning
from fl_sim._report._wording import counted, listed
from fl_sim._report._write import remove_report
from fl_sim._simulation._reprice import STAGING_PREFIX
from fl_sim._store._run_folder import write_atomically
from fl_sim._store._runs import SWEEP, SWEEP_FORMAT_VERSION
from fl_sim._study._file import Study
from fl_sim._study._job import Workers
from fl_sim._study._own_code import module_file
from fl_sim._study._plan import HPARAMS, Blueprint, Slot, place, stored_runs
from fl_sim._study._schedule import Schedule

# The run folders are what a restart goes by, so sweep.json may lag behind them.
_LIST_EVERY_S = 2.0


def run_cells(
    study: Study,
    blueprints: Sequence[Blueprint],
    folder: Path,
    workers: Workers,
    on_progress: Callable[[Slot, int], None] = lambda slot, rounds: None,
    on_end: Callable[[Slot], None] = lambda slot: None,
) -> list[Slot]:
    """Bring every cell to its end, in a folder that the caller has claimed."""
    earlier = read_provenance(folder)
    stored = list(stored_runs(folder, earlier.code))
    slots = place(study, blueprints, folder, stored)
    _warn_of_code(slots)
    if any(slot.edited for slot in slots):  # or an interrupted sweep would go on showing the old numbers
        remove_report(folder)
        shutil.rmtree(folder / HPARAMS, ignore_errors=True)
    # Recorded before any run is made, so that none is ever found without its record.
    provenance = _provenance(study, slots, folder, earlier)
    _write_list(study, slots, folder, provenance)
    listed_at_s = time.monotonic()

    def note_end(slot: Slot) -> None:
        nonlocal listed_at_s
        on_end(slot)
        if time.monotonic() - listed_at_s > _LIST_EVERY_S:
            _write_list(study, slots, folder, provenance)
            listed_at_s = time.monotonic()

    for slot in slots:
        if slot.status == "finished":
            on_end(slot)
    try:
        Schedule(slots, stored).run(workers, on_progress, note_end)
    finally:
        _write_list(study, slots, folder, provenance)
        for abandoned in folder.glob(f"{STAGING_PREFIX}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
    return slots


def _warn_of_code(slots: Sequence[Slot]) -> None:
    if outdated := [slot for slot in slots if slot.edited]:
        modules = sorted({module for slot in outdated for module in slot.edited})
        message = (
            f"Your code in {', '.join(modules)} has changed, so the sweep runs "
            f"{counted(len(outdated), 'cell')} again: {listed([slot.cell.title for slot in outdated])}. "
            "The earlier runs stay on disk, but leave the report."
        )
        warnings.warn(message, RunWarning, stacklevel=2)
    if unverified := [slot for slot in slots if not slot.is_verified]:
        named = {slot.folder.name: slot.blueprint.settings.flat() for slot in unverified}
        warnings.warn(unverified_warning(named), RunWarning, stacklevel=2)


def _provenance(study: Study, slots: Sequence[Slot], folder: Path, earlier: Provenance) -> Provenance:
    """Runs that the study no longer has keep their records, since they may be used again."""
    code = {name: record for name, record in earlier.code.items() if (folder / name).exists()}
    code |= {slot.folder.name: CodeRecord(slot.blueprint.code, slot.is_verified) for slot in slots}
    modules = {module for slot in slots for each in slot.blueprint.code.values() for module in each}
    files = {module: path_from(folder, path) for module in sorted(modules) if (path := module_file(module))}
    return Provenance(path_from(folder, study.file), code, earlier.code_files | files)


def _write_list(study: Study, slots: Sequence[Slot], folder: Path, provenance: Provenance) -> None:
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
    listing |= {"hold_rounds": study.hold_rounds, "cells": cells} | asdict(provenance)
    write_atomically(folder / SWEEP, (json.dumps(listing, indent=2) + "\n").encode())
