"""Join groups that differ in one numeric setting into lines, such as each method over its weights."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fl_sim._analysis._groups import Group, distinct_labels, distinguishing_keys

_WEIGHT = "allocation.energy-weight"


@dataclass(frozen=True)
class Series:
    """`groups` rise in the setting that joins them."""

    label: str
    groups: Sequence[Group]


def join_groups(groups: Sequence[Group]) -> tuple[str | None, list[Series]]:
    """The setting that joins them, if any does, and the lines in the order of their first groups."""
    keys = distinguishing_keys([group.settings for group in groups])
    numeric = [key for key in keys if all(type(group.settings[key]) in (int, float) for group in groups)]
    options = {key: _lines(groups, [other for other in keys if other != key], key) for key in numeric}
    useful = [key for key, lines in options.items() if 1.5 * len(lines) <= len(groups)]
    if not useful:
        return None, [Series(group.label, [group]) for group in groups]
    key = min(useful, key=lambda key: (key != _WEIGHT, len(options[key])))
    lines = options[key]
    labels = distinct_labels(
        [line[0].given_name for line in lines],
        [line[0].settings | {key: ""} for line in lines],
        [line[0].settings["allocation.method"] for line in lines],
    )
    return key, [Series(label, line) for label, line in zip(labels, lines, strict=True)]


def _lines(groups: Sequence[Group], fixed: Sequence[str], key: str) -> list[list[Group]]:
    lines: dict[Any, list[Group]] = {}
    repeats: Counter[Any] = Counter()
    for group in groups:
        shared = (group.given_name, *(group.settings[other] for other in fixed))
        repeats[shared, group.settings[key]] += 1
        lines.setdefault((shared, repeats[shared, group.settings[key]]), []).append(group)
    return [sorted(line, key=lambda group: group.settings[key]) for line in lines.values()]
