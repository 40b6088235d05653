"""What a run's results rest on: its settings, its inputs and the packages that made them."""

import platform
import zlib
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from fl_sim._settings import Settings
from fl_sim._stopping import RESUMABLE_KEYS

_PACKAGES = ("fl-sim", "flwr", "torch", "numpy", "numba")


def run_identity(settings: Settings, data_checksum: str) -> dict[str, Any]:
    """What must not change during a run. Files count by their content."""
    identity = {key: value for key, value in settings.flat().items() if key not in (*RESUMABLE_KEYS, "out")}
    for key, path in (("fleet.file", settings.fleet.file), ("radio.trace", settings.radio.trace)):
        del identity[key]
        identity[f"the checksum of {key}"] = f"{zlib.crc32(path.read_bytes()):08x}" if path else ""
    return identity | {"the checksum of the data": data_checksum}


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
