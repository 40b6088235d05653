"""Join groups that differ in one numeric setting into lines, such as each method over its weights."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fl_sim._analysis._groups import Group, distinct_labels, distinguishing_keys
from strategies._internal import is_number

_WEIGHT = "allocation.energy-weight"


@dataclass(frozen=True)
class Series:
    """`groups` rise in the setting that joins them. One in which it is no number comes last."""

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
    return key, _labelled(options[key], key)


def numeric_axes(groups: Sequence[Group]) -> dict[str, list[Series]]:
    """Each numeric setting that varies while all else is held, with a line per combination of the rest."""
    named: dict[str, list[Group]] = {}
    for group in groups:
        named.setdefault(group.given_name, []).append(group)
    # Within each variant, since a setting that one fixes may follow the axis in another.
    varied = {name: distinguishing_keys([g.settings for g in some]) for name, some in named.items()}
    axes = {}
    for key in dict.fromkeys(key for keys in varied.values() for key in keys):
        lines = [
            line
            for name, some in named.items()
            for line in _lines(some, [other for other in varied[name] if other != key], key)
        ]
        is_numeric = all(is_number(g.settings[key]) or g.settings[key] == "" for g in groups)
        if is_numeric and any(sum(is_number(g.settings[key]) for g in line) > 1 for line in lines):
            axes[key] = _labelled(lines, key)
    return axes


def line_labels(firsts: Sequence[Group], ignored: Sequence[str]) -> list[str]:
    """For lines that begin with these groups, by all that differs except `ignored`."""
    return distinct_labels(
        [group.given_name for group in firsts],
        [group.settings | dict.fromkeys(ignored, "") for group in firsts],
        [group.settings["allocation.method"] for group in firsts],
    )


def _labelled(lines: Sequence[Sequence[Group]], key: str) -> list[Series]:
    labels = line_labels([line[0] for line in lines], [key])
    return [Series(label, line) for label, line in zip(labels, lines, strict=True)]


def _lines(groups: Sequence[Group], fixed: Sequence[str], key: str) -> list[list[Group]]:
    lines: dict[Any, list[Group]] = {}
    repeats: Counter[Any] = Counter()
    for group in groups:
        shared = (group.given_name, *(group.settings[other] for other in fixed))
        repeats[shared, group.settings[key]] += 1
        lines.setdefault((shared, repeats[shared, group.settings[key]]), []).append(group)
    return [sorted(line, key=lambda group: _place(group.settings[key])) for line in lines.values()]


def _place(value: Any) -> float:
    return value if is_number(value) else math.inf
