"""A sweep from its file to its summary."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from fl_sim._analysis._derived import CellSettings, derived_warnings
from fl_sim._analysis._holding import own_hold
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._report._write import write_report
from fl_sim._store._runs import is_sweep, open_folders
from fl_sim._study._file import Study, read_study
from fl_sim._study._folder import check_folder, claimed, default_folder, usual_folder
from fl_sim._study._hparams import write_hparams
from fl_sim._study._job import Workers
from fl_sim._study._local_workers import LocalWorkers
from fl_sim._study._plan import HPARAMS, Slot, checked_blueprints
from fl_sim._study._sweep import run_cells
from fl_sim._study._terminal import SweepProgress, print_summary, status


def sweep_in_terminal(
    path: Path, overrides: Mapping[str, Any], out: Path | None, jobs: int | None, ray_address: str | None
) -> Sequence[Slot]:
    """Gives the cells that failed."""
    study = read_study(path, overrides)
    check_folder(out or default_folder(study), study)
    if ray_address is not None:
        _check_for_ray(study, ray_address)
    with status(f"Checking the settings of {len(study.cells):,} cells"):
        blueprints = checked_blueprints(study)
    cells = [CellSettings(c.given, b.settings.flat()) for c, b in zip(study.cells, blueprints, strict=True)]
    for message in derived_warnings(cells).values():
        warnings.warn(message, RunWarning, stacklevel=2)
    # Chosen only now, since another study may have begun during the checks.
    folder = out or _announced_folder(study)
    with opened_workers(jobs, ray_address) as workers, claimed(folder, study):
        with SweepProgress(study) as progress:
            slots = run_cells(study, blueprints, folder, workers, progress.note_rounds, progress.note_end)
        runs, _ = open_folders([folder])
        hold_rounds = own_hold([folder], runs)
        try:
            write_hparams(folder / HPARAMS, runs, study.targets, hold_rounds)
            with status("Writing the report"):
                write_report([folder], folder)
        finally:
            print_summary(folder, slots, runs, study.targets, hold_rounds)
    return [slot for slot in slots if slot.status == "failed"]


def _announced_folder(study: Study) -> Path:
    folder, usual = default_folder(study), usual_folder(study)
    if folder != usual and not is_sweep(folder):
        message = f"{usual} holds another study, or other cells under this name. This one goes to {folder}."
        warnings.warn(message, RunWarning, stacklevel=2)
    return folder


def _check_for_ray(study: Study, address: str) -> None:
    from fl_sim._study._ray_workers import check_address

    if any(cell.settings.engine == "flower" for cell in study.cells):
        raise UserError("engine is 'flower', which starts a Ray of its own. With --ray-address, use 'local'.")
    check_address(address)


@contextmanager
def opened_workers(jobs: int | None, ray_address: str | None) -> Iterator[Workers]:
    if ray_address is None:
        yield LocalWorkers(jobs)
        return
    from fl_sim._study._ray_workers import RayWorkers

    with closing(RayWorkers(ray_address, jobs)) as workers:
        yield workers
