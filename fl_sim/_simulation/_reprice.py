"""Make the run that other prices would have given, from a finished one. Needs no torch."""

import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

from allocator._internal import Ints
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._flower_internals import quiet_flower
from fl_sim._base._folders import RUNS, check_unused, path_from
from fl_sim._base._own._memory import Saved
from fl_sim._base._own._part import memories_in, saved_memories, warn_of_leftovers
from fl_sim._data._partition import device_samples
from fl_sim._report._run_report import report_on_run
from fl_sim._settings._fleet import ModelWork, build_fleet, own_p_max_dbm
from fl_sim._settings._local_work import Workload
from fl_sim._settings._own_cell import has_own_cell_parts
from fl_sim._settings._settings import Settings, is_import_path
from fl_sim._settings._settings_io import changed_keys, known_key, updated
from fl_sim._simulation._replay import NeedsTrainingError, Replay, recorded_rounds
from fl_sim._store._checkpoint import Arrays, Checkpoint, CheckpointWriter, latest_checkpoint
from fl_sim._store._cost_models import cost_model_of
from fl_sim._store._identity import changed_packages, first_change, run_identity
from fl_sim._store._recorder import Progress, Recorder
from fl_sim._store._run_folder import (
    CONFIG,
    FORMAT_VERSION,
    MODEL,
    locked,
    new_run_folder,
    read_settings,
    read_summary,
    write_model,
    write_settings,
    write_summary,
)
from fl_sim._store._stopping import reason_to_stop
from strategies import Fleet

STAGING_PREFIX = ".reprice-"
# These reach the model only through who trains, whose upload arrives and where the run stops, all of which
# the replay checks. Any other setting, including one added later, counts as part of the training.
_PRICE_SECTIONS = ("allocation", "radio", "fleet", "selection", "stop")
_PRICE_KEYS = ("name", "out", "rounds")


def shapes_training(key: str) -> bool:
    return key == "fleet.devices" or not (key in _PRICE_KEYS or key.partition(".")[0] in _PRICE_SECTIONS)


def reprice(source: Path, overrides: Mapping[str, Any]) -> Path:
    """Gives the new run's folder, which is the setting `out` or else a new one under runs/.

    Raises NeedsTrainingError, and leaves nothing behind, unless a fresh run would train as `source` did.
    """
    settings = read_settings(source, overrides)
    if settings.out is not None:
        check_unused(settings.out)
    summary, original = read_summary(source), read_settings(source)
    state = _final_state(source, summary, original)
    work = ModelWork(**{field.name: summary["model"][field.name] for field in fields(ModelWork)})
    settings = _with_p_max_resolved(settings, original, work, map(known_key, overrides))
    beside = next(filter(Path.is_dir, (settings.out or RUNS.absolute() / "run").parents))
    try:
        with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=beside) as staging:
            ending = _write_run(source, summary, original, state, settings, work, Path(staging))
            folder = new_run_folder(settings)
            with locked(folder):
                if (folder / CONFIG).exists():
                    raise UserError(f"Another process has just written to {folder}. Choose another folder.")
                for entry in Path(staging).iterdir():
                    shutil.move(entry, folder)
                ending |= {
                    "format_version": FORMAT_VERSION,
                    "name": settings.name,
                    "repriced_from": path_from(folder, source),
                }
                write_summary(folder, summary | ending)
    except NeedsTrainingError as error:
        raise NeedsTrainingError(
            f"Cannot reprice {source}: {error}. Train instead, with `fl-sim run {source / CONFIG} --set ...`."
        ) from None
    except OSError as error:
        raise UserError(
            f"Cannot write to {settings.out or RUNS}: {error.strerror}. Fix that, or choose another folder."
        ) from error
    if changed := changed_packages(summary["versions"]):
        message = f"{source} was trained with other versions of {', '.join(changed)}. A fresh run may differ."
        warnings.warn(message, RunWarning, stacklevel=2)
    report_on_run(folder)
    return folder


def _with_p_max_resolved(
    settings: Settings, original: Settings, work: ModelWork, changed: Iterable[str]
) -> Settings:
    """A limit that came from the run's hardware follows the new hardware, as in a fresh run."""
    key = "fleet.p-max-dbm"
    if key not in changed and original.fleet.p_max_dbm == own_p_max_dbm(build_fleet(original, work)):
        settings = updated(settings, {key: None})
    if settings.fleet.p_max_dbm is None:
        settings = updated(settings, {key: own_p_max_dbm(build_fleet(settings, work))})
    return settings


def _final_state(source: Path, summary: Mapping[str, Any], original: Settings) -> Checkpoint:
    """The last checkpoint, whose checksums vouch for the CSV files and the settings."""
    if summary["status"] == "running":
        raise UserError(f"{source} has not finished. Use `fl-sim resume {source}` first.")
    if summary["status"] != "finished":
        raise UserError(f"{source} cannot be repriced, because {summary['stop_reason']}.")
    with warnings.catch_warnings(action="ignore", category=RunWarning):  # an earlier one will not do
        state = latest_checkpoint(source)
    again = f"Restore it, or train again with `fl-sim run {source / CONFIG}`."
    if state is None or state.progress.rounds != summary["rounds"]:
        raise UserError(f"{source} has lost its last checkpoint, or a file of it has changed. {again}")
    if change := first_change(state.identity, original, summary["data"]["checksum"]):
        raise UserError(f"{source} was run with {change}. {again}")
    return state


def _write_run(
    source: Path,
    summary: Mapping[str, Any],
    original: Settings,
    state: Checkpoint,
    settings: Settings,
    work: ModelWork,
    folder: Path,
) -> dict[str, Any]:
    """Write all but the summary, and give what changes in that."""
    workload = Workload(**summary.get("workload", {}))
    fleet, sizes = _checked_devices(original, settings, work, workload)
    # Stand-ins for the polled losses lead only the built-in rule to the same choice.
    is_same_rule = settings.selection == original.selection and not is_import_path(settings.selection.name)
    replay = Replay(settings, fleet, sizes, work, workload, state.model, is_same_rule)
    trained_parts = {key: array for key, array in state.own.items() if shapes_training(key.partition("/")[0])}
    _refuse_hidden_links(original, settings, workload, trained_parts)
    warn_of_leftovers(replay.cell.parts)
    trained = state.progress
    initial = trained.initial_accuracy, trained.initial_loss
    progress, reason = Progress(*initial, *initial), None
    with (
        quiet_flower(),
        np.errstate(over="ignore", invalid="ignore"),
        Recorder(folder, progress, settings) as recorder,
        closing(recorded_rounds(source, trained.rounds)) as rounds,
    ):
        for recorded in rounds:
            if reason is not None:
                raise NeedsTrainingError(
                    f"it would stop after round {progress.rounds}, since {reason}, and the run keeps only "
                    f"the model of round {trained.rounds}"
                )
            recorder.write_round(replay.play(recorded), recorded.accuracy, recorded.loss)
            reason = reason_to_stop(settings, progress, replay.stop_reason)
        if reason is None:
            raise NeedsTrainingError(
                f"it would go on after round {progress.rounds}, where the run ended since "
                f"{summary['stop_reason']}"
            )
        identity = run_identity(settings, summary["data"]["checksum"])
        own = trained_parts | saved_memories(replay.cell.parts)
        last = replace(state, progress=progress, identity=identity, stop_reason=replay.stop_reason, own=own)
        CheckpointWriter(folder, recorder).write(last, is_last=True)
    write_model(folder, _frozen_weights(source, settings) | state.model, summary["data"]["name"])
    write_settings(folder, settings)
    return progress.figures() | {"stop_reason": reason, "cost_model": cost_model_of(settings, fleet)}


def _checked_devices(
    original: Settings, settings: Settings, work: ModelWork, workload: Workload
) -> tuple[Fleet, Ints]:
    for key in changed_keys(original, settings):
        if shapes_training(key):
            raise NeedsTrainingError(f"{key} is part of the training itself")
    fleet, fleet_before = build_fleet(settings, work), build_fleet(original, work)
    if workload.device_samples is None:
        sizes = _sizes(settings, fleet)
        is_same = np.array_equal(sizes, _sizes(original, fleet_before))
    else:
        sizes = np.array(workload.device_samples)
        is_same = np.array_equal(np.asarray(fleet.samples), np.asarray(fleet_before.samples))
    if not is_same:
        raise NeedsTrainingError("fleet.file would change the devices' samples")
    return fleet, sizes


def _refuse_hidden_links(
    original: Settings, settings: Settings, workload: Workload, trained_parts: Arrays
) -> None:
    """The ways in which the user's own training parts reach the prices, unseen by the replay."""
    if workload.strategy_picks_devices:
        raise NeedsTrainingError(
            f"aggregation.name is {original.aggregation.name!r}, which may pick the devices itself, and "
            "cannot be asked again without their updates"
        )
    has_own_prices = has_own_cell_parts(original) or has_own_cell_parts(settings)
    for setting, arrays in memories_in(trained_parts).items():
        if has_own_prices and (shared := Saved.of(arrays).shared):
            raise NeedsTrainingError(
                f"{setting} changes {shared[0]} as it trains, which your other parts may read or write"
            )
    if workload.upload_bits is not None and original.radio.payload_bits != settings.radio.payload_bits:
        raise NeedsTrainingError("radio.payload-bits would hide or need the sizes of your own uploads")


def _frozen_weights(source: Path, settings: Settings) -> Arrays:
    """Those that never travel are in no checkpoint."""
    if settings.train.upload == "all":
        return {}
    try:
        return load_file(source / MODEL)
    except (OSError, SafetensorError):
        raise NeedsTrainingError(f"its {MODEL}, which has the frozen layers, cannot be read") from None


def _sizes(settings: Settings, fleet: Fleet) -> Ints:
    if fleet.samples is None and settings.data.samples_per_device is None:
        raise NeedsTrainingError(
            "the run took its sample counts from a fleet file, and these devices have none"
        )
    return device_samples(settings.data, fleet, settings.seed)
