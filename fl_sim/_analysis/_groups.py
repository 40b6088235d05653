"""Gather the runs that differ only in their seed, and name each group by what sets it apart."""

import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fl_sim._store._runs import Run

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


def group_runs(runs: Iterable[Run]) -> list[Group]:
    """In order of first appearance. A seed that comes again starts another group: it is no new evidence."""
    found: dict[Any, tuple[dict[str, Any], list[Run]]] = {}
    repeats: Counter[Any] = Counter()
    for run in runs:
        settings = _comparable(run)
        key = (run.label, *settings.items())
        repeats[key, run.settings["seed"]] += 1
        found.setdefault((key, repeats[key, run.settings["seed"]]), (settings, []))[1].append(run)
    all_settings = [settings for settings, _ in found.values()]
    members = [tuple(group) for _, group in found.values()]
    names = [_given_name(group) for group in members]
    if len(names) > 1 and len(set(names)) == 1:
        names = [""] * len(names)
    labels = distinct_labels(names, all_settings, [group[0].name for group in members])
    return [Group(*fields) for fields in zip(labels, names, all_settings, members, strict=True)]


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
            parts = [name, *(short_setting(key, all_settings[index][key]) for key in keys)]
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
    section, _, name = key.rpartition(".")
    return section if name == "name" else key if name in ("file", "count", "checksum") else name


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
    for key in _FILES:
        if settings[key] and Path(settings[key]).is_file():
            settings[key] = f"crc32 {zlib.crc32(Path(settings[key]).read_bytes()):08x}"
    return settings | {"data.checksum": run.summary["data"]["checksum"]}
