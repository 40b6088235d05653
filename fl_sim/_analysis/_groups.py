"""Gather the runs that differ only in their seed, and name each group by what sets it apart."""

import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fl_sim._analysis._metric import Metric, metric_of
from fl_sim._analysis._provenance import code_records
from fl_sim._settings._fleet import hardware_copy
from fl_sim._settings._settings_io import DEFAULTS
from fl_sim._store._runs import Run
from strategies._internal import HardwareFile, built_in_name

# The name changes no result, and the data's checksum stands in for the folder that it was read from.
_IGNORED = ("seed", "name", "data.dir")
# Each run has its own copy of these files, so they compare by content.
_FILES = ("fleet.file", "radio.trace")
# Left unset, these follow from other settings, which then make the better label.
_DERIVED = (
    "data.samples-per-device",
    "train.learning-rate",
    "aggregation.server-learning-rate",
    "data.checksum",
)
_MAX_KEYS_IN_FULL = 3


@dataclass(frozen=True, eq=False)
class Group:
    """`given_name` is the study's label or the runs' own name, or "". `label` is unique."""

    label: str
    given_name: str
    settings: dict[str, Any]
    runs: tuple[Run, ...]

    @property
    def metric(self) -> Metric:
        return metric_of(self.runs[0])


def group_runs(runs: Iterable[Run]) -> list[Group]:
    """In order of first appearance. A seed that comes again starts another group: it is no new evidence.

    Every group has the same keys. An option that only other runs have counts as unset.
    """
    runs = list(runs)
    unset = dict.fromkeys((key for run in runs for key in run.settings if key not in _IGNORED), "")
    comparable = {run: unset | _comparable(run) for run in runs}
    keys = {run: (run.label, metric_of(run), *settings.items()) for run, settings in comparable.items()}
    # Two versions of a user's code are two methods. A run with no record joins the first.
    versions = {run: repr(record.fingerprints) for run, record in code_records(runs).items()}
    first_version = {keys[run]: version for run, version in reversed(versions.items())}
    found: dict[Any, tuple[dict[str, Any], list[Run]]] = {}
    repeats: Counter[Any] = Counter()
    for run in runs:
        settings, key = comparable[run], (keys[run], versions.get(run, first_version.get(keys[run])))
        repeats[key, run.settings["seed"]] += 1
        found.setdefault((key, repeats[key, run.settings["seed"]]), (settings, []))[1].append(run)
    all_settings = [settings for settings, _ in found.values()]
    members = [tuple(group) for _, group in found.values()]
    names = [_given_name(group) for group in members]
    if len(names) > 1 and len(set(names)) == 1:
        names = [""] * len(names)
    labels = distinct_labels(names, all_settings, [group[0].name for group in members])
    return [Group(*fields) for fields in zip(labels, names, all_settings, members, strict=True)]


def by_metric(groups: Iterable[Group]) -> dict[Metric, list[Group]]:
    """Only groups with the same metric can share an axis or a target."""
    parts: dict[Metric, list[Group]] = {}
    for group in groups:
        parts.setdefault(group.metric, []).append(group)
    return parts


def differing_keys(all_settings: Sequence[Mapping[str, Any]]) -> list[str]:
    """The data's checksum counts only where the data's name does not explain it."""
    keys = [key for key in (all_settings[0] if all_settings else ()) if _variety(all_settings, [key]) > 1]
    if _variety(all_settings, ["data.name", "data.checksum"]) == _variety(all_settings, ["data.name"]):
        return [key for key in keys if key != "data.checksum"]
    return keys


def distinguishing_keys(all_settings: Sequence[Mapping[str, Any]]) -> list[str]:
    """The differing keys, less the derived ones that tell no more settings apart."""
    differing = differing_keys(all_settings)
    keys = [key for key in differing if key not in _DERIVED]
    for key in _DERIVED:
        if key in differing and _variety(all_settings, [*keys, key]) > _variety(all_settings, keys):
            keys.append(key)
    return keys


def distinct_labels(
    names: Sequence[str], all_settings: Sequence[Mapping[str, Any]], fallbacks: Sequence[str]
) -> list[str]:
    """Each name, with the settings that tell it from its namesakes, unless those are a long jumble."""
    labels = list(names)
    for name in set(names):
        namesakes = [index for index, other in enumerate(names) if other == name]
        theirs = [all_settings[index] for index in namesakes]
        keys = distinguishing_keys(theirs)
        if len(keys) > _MAX_KEYS_IN_FULL and not _is_grid(theirs, keys):
            keys = []
        for index in namesakes:
            own = all_settings[index]
            # An option of another run's code says nothing about this one.
            parts = [name, *(short_setting(k, own[k]) for k in keys if k in DEFAULTS or own[k] != "")]
            labels[index] = ", ".join(filter(None, parts)) or fallbacks[index]
    taken: set[str] = set()
    for index, label in enumerate(labels):
        number = 1
        while labels[index] in taken:
            number += 1
            labels[index] = f"{label} ({number})"
        taken.add(labels[index])
    return labels


def short_setting(key: str, value: Any) -> str:
    return setting_text(value) if key == "allocation.method" else f"{short_key(key)}={setting_text(value)}"


def short_key(key: str) -> str:
    if key not in DEFAULTS:
        short = key.replace(".options.", ".")
        return key if short in DEFAULTS else short
    section, _, name = key.rpartition(".")
    return section if name == "name" else key if name in ("file", "count") else name


def setting_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return (
        "unset" if value == "" else repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
    )


def _variety(all_settings: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> int:
    return len({tuple(settings[key] for key in keys) for settings in all_settings})


def _is_grid(all_settings: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> bool:
    """Whether it takes every one of `keys` to tell the settings apart."""
    whole = _variety(all_settings, keys)
    return all(_variety(all_settings, [other for other in keys if other != key]) < whole for key in keys)


def _given_name(runs: Sequence[Run]) -> str:
    names = {run.settings["name"] for run in runs}
    return runs[0].label or (names.pop() if len(names) == 1 else "")


def _comparable(run: Run) -> dict[str, Any]:
    settings = {key: value for key, value in run.settings.items() if key not in _IGNORED}
    settings |= {key: str(value) for key, value in settings.items() if isinstance(value, list | dict)}
    for key in _FILES:
        if settings[key] and Path(settings[key]).is_file():
            settings[key] = _checksum(Path(settings[key]))
    if built_in_name(settings["fleet.hardware"]) is None:
        file = HardwareFile.named(settings["fleet.hardware"])
        settings["fleet.hardware"] = f"{file.path.name}{file.options} ({_checksum(file.path)})"
    if (copies := hardware_copy(run.folder / "inputs/fleet.csv", "").parent).is_dir():
        settings["fleet.file"] = " ".join([settings["fleet.file"], *map(_checksum, sorted(copies.iterdir()))])
    return settings | {"data.checksum": run.summary["data"]["checksum"]}


def _checksum(path: Path) -> str:
    return f"crc32 {zlib.crc32(path.read_bytes()):08x}" if path.is_file() else "missing"
