"""What a run's results rest on: its settings, its inputs and the packages that made them."""

import platform
import zlib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from fl_sim._settings._fleet import files_named_in, hardware_file
from fl_sim._settings._options import is_option
from fl_sim._settings._settings import Settings
from fl_sim._store._stopping import RESUMABLE_KEYS
from strategies._internal import input_bytes

_PACKAGES = ("fl-sim", "flwr", "torch", "numpy", "numba")


def run_identity(settings: Settings, data_checksum: str) -> dict[str, Any]:
    """What must not change during a run. Files count by their content."""
    identity = {key: value for key, value in settings.flat().items() if key not in (*RESUMABLE_KEYS, "out")}
    for key, path in (("fleet.file", settings.fleet.file), ("radio.trace", settings.radio.trace)):
        del identity[key]
        identity[f"the checksum of {key}"] = _checksum(path) if path else ""
    if file := hardware_file(settings.fleet):
        identity["fleet.hardware"] = f"the file with the checksum {_checksum(file.path)}{file.options}"
    if settings.fleet.file and (named := files_named_in(settings.fleet.file)):
        identity["the checksums of the fleet's hardware"] = " ".join(map(_checksum, named.values()))
    return identity | {"the checksum of the data": data_checksum}


def _checksum(path: Path) -> str:
    return f"{zlib.crc32(input_bytes(path)):08x}"


def first_change(recorded: dict[str, Any], settings: Settings, data_checksum: str) -> str | None:
    """How the run differs from its recorded identity, in words. Settings added since then do not count."""
    now = run_identity(settings, data_checksum)
    options = dict.fromkeys(filter(is_option, recorded | now), "")
    recorded, now = options | recorded, options | now
    changed = (key for key, value in recorded.items() if now.get(key, value) != value)
    return next((f"{key} = {recorded[key]!r}, which is now {now[key]!r}" for key in changed), None)


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:  # under `flwr run`, fl-sim itself may exist only as the app's copy
            versions[package] = "not installed"
    return versions


def changed_packages(recorded: dict[str, str]) -> list[str]:
    return [name for name, now in package_versions().items() if recorded.get(name, now) != now]
