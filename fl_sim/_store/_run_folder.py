"""The files of a run folder. docs/run-folder.md describes them."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from safetensors.numpy import save

from fl_sim._base._errors import UserError
from fl_sim._base._folders import new_folder
from fl_sim._settings._fleet import files_named_in, hardware_copy, hardware_file
from fl_sim._settings._settings import Settings
from fl_sim._settings._settings_io import load_settings, to_toml
from strategies._internal import input_bytes

FORMAT_VERSION = 2
CONFIG = "config.toml"
SUMMARY = "summary.json"
ROUNDS = "rounds.csv"
DEVICES = "devices.csv"
MODEL = "model.safetensors"
EVENTS = "tensorboard/events.out.tfevents.fl-sim"
CHECKPOINTS = "checkpoints"
LOCK = ".lock"
# A run keeps its own copy of these, so that it still opens and resumes when the originals change.
_INPUTS = {"fleet.file": "inputs/fleet.csv", "radio.trace": "inputs/trace.csv"}
_OTHER_FORMS = (".xlsx", ".json", ".jsonl", ".zip", ".gz")
_HARDWARE = "inputs/hardware"


def new_run_folder(settings: Settings) -> Path:
    return new_folder(settings.out, settings.name or f"{settings.data.name}-{settings.allocation.method}")


def write_atomically(path: Path, content: bytes, durable: bool = True) -> None:
    """A reader finds the old file or the new one, never a part. `durable` waits for the disk as well."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however it ends."""
    try:
        lock = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout:
        raise UserError(f"Another process is writing to {folder}. Wait for it to end, or stop it.") from None
    with lock:
        yield


@contextmanager
def made_and_locked(folder: Path) -> Iterator[None]:
    """For the folder that a command's --out names."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot create {folder}: {error.strerror}. Choose another with --out.") from error
    with locked(folder):
        yield


def is_free(folder: Path) -> bool:
    return not folder.exists() or (folder.is_dir() and all(path.name == LOCK for path in folder.iterdir()))


def write_settings(folder: Path, settings: Settings) -> None:
    values = {key: value for key, value in settings.flat().items() if key != "out"}
    for key, kept in _INPUTS.items():
        if values[key]:
            original = Path(values[key])
            suffix = ".zip" if original.is_dir() else original.suffix.lower()
            kept = kept.removesuffix(".csv") + suffix if suffix in _OTHER_FORMS else kept
            _keep_copy(original, folder / kept)
            values[key] = kept
    if settings.fleet.file is not None:
        for name, path in files_named_in(settings.fleet.file).items():
            _keep_copy(path, hardware_copy(folder / _INPUTS["fleet.file"], name))
    if file := hardware_file(settings.fleet):
        kept = f"{_HARDWARE}/{file.path.name}"
        _keep_copy(file.path, folder / kept)
        values["fleet.hardware"] = kept + file.options
    header = '# Every setting of this run. "" means unset. Paths are relative to this file.\n'
    write_atomically(folder / CONFIG, (header + to_toml(values)).encode())


def _keep_copy(original: Path, copy: Path) -> None:
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(input_bytes(original))


def write_model(folder: Path, weights: dict[str, Any], data_name: str) -> None:
    write_atomically(folder / MODEL, save(weights, metadata={"data": data_name}))


def read_settings(folder: Path, overrides: Mapping[str, Any] | None = None) -> Settings:
    read_summary(folder)
    return load_settings(folder / CONFIG, overrides)


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    write_atomically(folder / SUMMARY, (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode())


def read_summary(folder: Path) -> dict[str, Any]:
    """Also the check that `folder` is a run which this release can open."""
    path = folder / SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        is_newer = summary["format_version"] > FORMAT_VERSION
    except OSError as error:
        raise UserError(
            f"{folder} is not a run folder: cannot read its {SUMMARY} ({error.strerror}). "
            "Give a folder that `fl-sim run` made."
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged. Restore it, or repeat the run from its {CONFIG}.") from error
    if is_newer:
        raise UserError(
            f"{folder} has format version {summary['format_version']}, and this fl-sim reads up to version "
            f"{FORMAT_VERSION}. Upgrade fl-sim to open it."
        )
    return summary
