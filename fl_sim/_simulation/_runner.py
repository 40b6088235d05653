"""Start, continue and finish runs."""

import errno
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fl_sim._base._errors import RunWarning, UserError, WorkerError
from fl_sim._base._flower_internals import quiet_flower
from fl_sim._base._imports import GIVEN_MODULE
from fl_sim._learning import _aggregation
from fl_sim._learning._training._cohort import one_torch_thread
from fl_sim._report._run_report import report_on_run
from fl_sim._settings._idle_settings import warn_of_idle_settings
from fl_sim._settings._options import OPTION_TABLES
from fl_sim._settings._settings import Settings
from fl_sim._settings._settings_io import changed_keys, updated
from fl_sim._simulation._engines._flower_process import run_on_flower
from fl_sim._simulation._engines._local import LocalGrid
from fl_sim._simulation._experiment import Experiment, prepare
from fl_sim._simulation._rounds import run_rounds, starting_point
from fl_sim._simulation._server import Server
from fl_sim._simulation._trial import with_known_workload
from fl_sim._store._cost_models import cost_model_of
from fl_sim._store._identity import changed_packages, package_versions
from fl_sim._store._run_folder import (
    CONFIG,
    FORMAT_VERSION,
    SUMMARY,
    locked,
    new_run_folder,
    read_settings,
    read_summary,
    write_settings,
    write_summary,
)
from fl_sim._store._stopping import RESUMABLE_KEYS

OnRound = Callable[[dict[str, Any]], None]


def new_experiment(settings: Settings) -> Experiment:
    """Resolve the settings and check everything that can be checked. Writes nothing."""
    with quiet_flower():
        rate = _aggregation.server_learning_rate(settings.aggregation)
    return _checked(updated(settings, {"aggregation.server-learning-rate": rate}))


def create_run(settings: Settings) -> tuple[Path, Experiment]:
    """Make the run's folder, but only for valid settings."""
    experiment = new_experiment(settings)
    settings = experiment.settings
    warn_of_idle_settings(settings, experiment.fleet)
    folder = new_run_folder(settings)
    with explained_errors(folder), locked(folder):
        if (folder / SUMMARY).exists():
            raise UserError(f"Another process has just started a run in {folder}. Choose another folder.")
        write_settings(folder, settings)
        write_summary(folder, _first_summary(experiment))
    return folder, experiment


def reopen_run(folder: Path, overrides: Mapping[str, Any]) -> Experiment:
    """The experiment of a stored run, with the changes that resuming allows."""
    settings = read_settings(folder, overrides)
    for key in changed_keys(read_settings(folder), settings):
        if key not in RESUMABLE_KEYS:
            raise UserError(
                f"{key} cannot change in the middle of a run. Only these can: {', '.join(RESUMABLE_KEYS)}. "
                f"For the rest, start a new run with `fl-sim run {folder / CONFIG} --set ...`."
            )
    return _checked(settings)


def continue_run(folder: Path, experiment: Experiment, on_round: OnRound = lambda row: None) -> None:
    """Run the remaining rounds on the chosen engine. Raises UserError if training diverges."""
    with explained_errors(folder), locked(folder):
        _adopt_settings(folder, experiment)
        if experiment.settings.engine == "flower":
            run_on_flower(folder, on_round)
        else:
            with one_torch_thread() as threads, closing(LocalGrid(experiment, threads)) as grid:
                run_rounds(folder, experiment, grid, on_round)
        finish_run(folder)


def finish_run(folder: Path) -> None:
    summary = read_summary(folder)
    if summary["rounds"]:
        report_on_run(folder)
    if summary["status"] == "diverged":
        raise UserError(
            f"Stopped, because {summary['stop_reason']}. The {summary['rounds']} rounds before it are in "
            f"{folder}. Lower train.learning-rate, or aggregation.server-learning-rate if it is set."
        )


@contextmanager
def explained_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except WorkerError as error:
        raise UserError(
            f"{error} Use `fl-sim resume {folder}`. "
            "If memory ran out, first set OMP_NUM_THREADS to fewer cores."
        ) from error
    except OSError as error:
        fix = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Fix that"
        raise UserError(
            f"Cannot write to {error.filename or folder}: {error.strerror}. "
            f"{fix}, then use `fl-sim resume {folder}`."
        ) from error


def _checked(settings: Settings) -> Experiment:
    if settings.engine == "flower":
        for key, value in settings.flat().items():
            if key in OPTION_TABLES and value.startswith(f"{GIVEN_MODULE}:"):
                raise UserError(
                    f"{key} is defined in the running script or notebook, and Flower's workers are other "
                    "processes. Move it to the top level of a module of its own, or use engine=local."
                )
    experiment = prepare(settings)
    with quiet_flower():
        experiment = with_known_workload(experiment)
        Server(experiment)
    return experiment


def _adopt_settings(folder: Path, experiment: Experiment) -> None:
    """Store what resuming changed, once it is clear that the run can go on."""
    with warnings.catch_warnings(action="ignore", category=RunWarning):  # the rounds will warn of it
        starting_point(folder, experiment)
    summary = read_summary(folder)
    if changed := changed_packages(summary["versions"]):
        message = (
            f"The run began with other versions of {', '.join(changed)}, so it may not go on bit for bit."
        )
        warnings.warn(message, RunWarning, stacklevel=2)
    if summary["format_version"] == 1 and summary["rounds"]:
        _warn_of_corrections(experiment)
    settings = experiment.settings
    write_summary(folder, summary | {"status": "running", "stop_reason": None, "name": settings.name})
    write_settings(folder, settings)


def _warn_of_corrections(experiment: Experiment) -> None:
    """A run that version 0.1 began goes on under today's rules."""
    faults = {
        "drew random samples only once": experiment.dataset.train.redraw is not None,
        "compressed batch statistics": experiment.buffers and experiment.settings.compression.is_built_in,
    }
    if found := [fault for fault, applies in faults.items() if applies]:
        message = (
            f"Version 0.1 began this run, and {' and '.join(found)}. That is corrected from here on, so "
            "start a new run if all rounds must follow one method."
        )
        warnings.warn(message, RunWarning, stacklevel=2)


def _first_summary(experiment: Experiment) -> dict[str, Any]:
    dataset, sizes = experiment.dataset, experiment.recipe.partition.sizes
    parameters = sum(array.size for array in (experiment.recipe.kept | experiment.initial_weights).values())
    train, unusual = experiment.settings.train, experiment.workload.unusual()
    summary = {
        "format_version": FORMAT_VERSION,
        "name": experiment.settings.name,
        "status": "running",
        "stop_reason": None,
        "rounds": 0,
        "accuracy": None,
        "energy_j": 0.0,
        "time_s": 0.0,
        "data": {
            "name": dataset.name,
            "train_samples": int(sizes.sum()),
            "test_samples": len(dataset.scored),
            "checksum": dataset.checksum,
        }
        | ({} if dataset.validation is None else {"validation": True}),
        "model": {"name": experiment.settings.model.name, "parameters": parameters} | asdict(experiment.work),
        "cost_model": cost_model_of(experiment.settings, experiment.fleet),
        "versions": package_versions(),
    }
    if train.metric_name != "accuracy":
        summary["metric"] = {"name": train.metric_label, "higher_is_better": train.higher_is_better}
    return summary | ({"workload": unusual} if unusual else {})
