"""Warn of settings that differ between a study's cells only because they follow from others."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fl_sim._analysis._groups import setting_text
from fl_sim._settings._settings_io import DEFAULTS, PATH_KEYS

_MAX_VALUES, _MAX_CAUSES = 8, 3
_FIXES = {
    "data.samples-per-device": "To hold it fixed, add data.samples-per-device = {least} to [settings].",
    "fleet.devices": "To hold it fixed, give every fleet file or data set the same number of devices.",
}
_USUAL_FIX = "Set {key} in [settings] to hold it fixed, or in each variant to choose its values."


class CellSettings(NamedTuple):
    """What the study gave a cell, and all that it runs with."""

    given: Mapping[str, Any]
    resolved: Mapping[str, Any]


def derived_warnings(cells: Sequence[CellSettings]) -> dict[str, str]:
    """A warning for each setting that the study leaves unset, and that then takes several values."""
    warnings = {}
    for key in (key for key, default in DEFAULTS.items() if default == "" and key not in PATH_KEYS):
        derived = [cell for cell in cells if cell.given.get(key, "") == "" != cell.resolved.get(key, "")]
        values = list(dict.fromkeys(cell.resolved[key] for cell in derived))
        if len(values) < 2:
            continue
        causes = _causes(derived, key)
        shown = [
            setting_text(value) + _where([cell for cell in derived if cell.resolved[key] == value], causes)
            for value in values[:_MAX_VALUES]
        ]
        more = f"; and {len(values) - _MAX_VALUES} more" if len(values) > _MAX_VALUES else ""
        warnings[key] = (
            f"{key} differs between cells, although the study does not vary it: {'; '.join(shown)}{more}. "
            "Part of any difference in the results may come from that. "
            + _FIXES.get(key, _USUAL_FIX).format(key=key, least=min(values))
        )
    return warnings


def _causes(cells: Sequence[CellSettings], key: str) -> list[str]:
    """Given settings that together decide `key`, with none to spare."""

    def decide(causes: Sequence[str]) -> bool:
        points = [(_assignments(cell, causes), cell.resolved[key]) for cell in cells]
        return len(set(points)) == len(dict(points))

    causes = list(dict.fromkeys(name for cell in cells for name in cell.given if name != key))
    # Settings tend to follow from the data, the fleet or a part's name, so the others are dropped first.
    for name in sorted(causes, key=lambda name: name.endswith((".name", ".file", ".devices"))):
        if decide(fewer := [other for other in causes if other != name]):
            causes = fewer
    return causes if decide(causes) else []


def _where(cells: Sequence[CellSettings], causes: Sequence[str]) -> str:
    points = list(dict.fromkeys(_assignments(cell, causes) for cell in cells))
    more = " or others" if len(points) > _MAX_CAUSES else ""
    return f" with {' or '.join(points[:_MAX_CAUSES])}{more}" if causes else ""


def _assignments(cell: CellSettings, keys: Sequence[str]) -> str:
    values = {key: cell.given.get(key, cell.resolved.get(key, "")) for key in keys}
    return " and ".join(
        f"{key}={setting_text(Path(value).name if key in PATH_KEYS else value)}"
        for key, value in values.items()
    )
