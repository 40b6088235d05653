"""Read a study file, and list its cells. docs/studies.md describes the format."""

import itertools
import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from fl_sim._analysis._groups import short_setting
from fl_sim._analysis._holding import checked_hold
from fl_sim._analysis._metric import ACCURACY, UNKNOWN_METRIC
from fl_sim._base._errors import UserError
from fl_sim._settings._options import is_option
from fl_sim._settings._settings import Settings
from fl_sim._settings._settings_io import (
    DEFAULTS,
    PATH_KEYS,
    STUDY_KEYS,
    flatten,
    known_key,
    read_toml,
    refuse_doubles,
    settings_from,
    with_paths_from,
)
from strategies._internal import is_number, quoted

MAX_CELLS = 2_000
_LONGEST_NAME = 200
_HOLD = "hold-rounds"
_RESERVED = {
    "seed": "List the seeds at the top of the file, as in seeds = [0, 1, 2]",
    "out": "Choose the sweep's folder with --out",
    "name": "Give the study's name at the top of the file, or a variant's label",
}


@dataclass(frozen=True)
class Cell:
    """`given` has what the study set, and `grid` names the keys of it that come from the grid."""

    label: str
    grid: tuple[str, ...]
    given: dict[str, Any]
    settings: Settings

    @property
    def title(self) -> str:
        return _title(self.label, self.grid, self.given)


@dataclass(frozen=True)
class Study:
    """`hold_rounds` is None if the file gives none."""

    name: str
    targets: tuple[float, ...]
    cells: tuple[Cell, ...]
    file: Path
    hold_rounds: int | None = None


def read_study(path: Path, overrides: Mapping[str, Any]) -> Study:
    """An override replaces a base setting, an axis of the grid or the seeds. A variant keeps its own."""
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give the study's TOML file, and the folder with --out.")
    tables, fixed = read_toml(path), with_paths_from(Path.cwd(), overrides)
    _refuse_reserved(fixed.keys() - {"seed", "name"}, "--set")
    try:
        return _study(path, tables, fixed)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def _study(path: Path, tables: dict[str, Any], fixed: dict[str, Any]) -> Study:
    _check_top_level(path, tables)
    name = fixed.pop("name", tables.get("name", path.stem))
    _check_name(name, "name")
    seeds = [fixed.pop("seed")] if "seed" in fixed else _listed(tables.get("seeds", [0]), "seeds", "[0, 1]")
    hold_rounds = checked_hold(tables[_HOLD], _HOLD) if _HOLD in tables else None
    base = _settings_in(tables.get("settings", {}), "[settings]", path.parent) | fixed
    grid = _grid(tables.get("grid", {}))
    variants = _variants(tables["variants"], path.parent) if "variants" in tables else {"": {}}
    for label, own in variants.items():
        if both := own.keys() & grid.keys():
            raise UserError(f"Both the grid and variant {quoted(label)} set {min(both)}. Keep one of them.")
    if unused := [key for key in fixed if all(key in own for own in variants.values())]:
        raise UserError(f"Every variant sets {unused[0]}, so --set would change nothing. Edit the variants.")
    grid = {key: values for key, values in grid.items() if key not in fixed}

    if (count := math.prod(map(len, (variants, seeds, *grid.values())))) > MAX_CELLS:
        size = f"{count:,}" if count < 10**15 else "far too many"
        raise UserError(f"The study has {size} cells, and the limit is {MAX_CELLS:,}. Split it up.")
    cells = []
    for label, *point, seed in itertools.product(variants, *grid.values(), seeds):
        varied = with_paths_from(path.parent, dict(zip(grid, point, strict=True)))
        given = base | variants[label] | varied | {"seed": seed}
        cell = _cell(label, tuple(grid), given)
        if hold_rounds and cell.settings.stop.accuracy is not None:
            # Or else it would stop at its first touch, and never hold the target.
            cell = _cell(label, tuple(grid), {"stop.hold-rounds": hold_rounds} | given)
        cells.append(cell)
    return Study(name, _targets(tables.get("targets", []), cells), tuple(cells), path.resolve(), hold_rounds)


def _cell(label: str, grid: tuple[str, ...], given: dict[str, Any]) -> Cell:
    try:
        settings = settings_from(given)
    except UserError as error:
        raise UserError(f"In the cell {quoted(_title(label, grid, given))}: {error}") from None
    typed = settings.flat()
    return Cell(label, grid, {key: typed.get(key, "") for key in given}, settings)


def _title(label: str, grid: tuple[str, ...], given: Mapping[str, Any]) -> str:
    shown = {key: Path(str(given[key])).name if key in PATH_KEYS else given[key] for key in (*grid, "seed")}
    return ", ".join(filter(None, [label, *itertools.starmap(short_setting, shown.items())]))


def _check_top_level(path: Path, tables: Mapping[str, Any]) -> None:
    known = ("name", _HOLD, *STUDY_KEYS)
    settings = {key.partition(".")[0] for key in DEFAULTS}
    if not tables.keys() & set(STUDY_KEYS) and tables.keys() <= settings:
        raise UserError(
            f"It has no [grid], [[variants]] or seeds, so it is not a study. Use `fl-sim run {path}`."
        )
    for key in tables:
        if key in known:
            continue
        if key in settings:
            advice = (
                _RESERVED.get(key, "Settings go under [settings], or in a table like [settings.data]") + "."
            )
        else:
            advice = f"Did you mean {get_close_matches(key.lower()[:100], known, n=1, cutoff=0.0)[0]!r}?"
        raise UserError(f"A study has no {quoted(key)} at its top level. {advice}")


def _check_name(name: Any, what: str) -> None:
    if not (isinstance(name, str) and name.strip() and len(name) <= _LONGEST_NAME and min(name) >= " "):
        raise UserError(f"The {what} is {quoted(name)}. Give one line of up to {_LONGEST_NAME} characters.")


def _listed(values: Any, what: str, example: str, may_nest: bool = False) -> list[Any]:
    nested = dict if may_nest else (dict, list)
    if not isinstance(values, list) or not values or any(isinstance(value, nested) for value in values):
        raise UserError(f"{what} is {quoted(values)}. Give a list of one or more values, such as {example}.")
    return values


def _table(table: Any, where: str) -> dict[str, Any]:
    """A table of settings under their proper keys."""
    if not isinstance(table, dict):
        raise UserError(f"{where} is {quoted(table)}. Make it a table of settings.")
    if misplaced := table.keys() & {"seeds", "targets", _HOLD}:
        raise UserError(f"{min(misplaced)} is in {where}. Move it above the first [section].")
    refuse_doubles(table)
    values = {known_key(key): value for key, value in flatten(table).items()}
    _refuse_reserved(values.keys(), where)
    return values


def _refuse_reserved(keys: Set[str], where: str) -> None:
    if reserved := keys & _RESERVED.keys():
        raise UserError(f"{where} cannot set {min(reserved)}. {_RESERVED[min(reserved)]}.")


def _settings_in(table: Any, where: str, base: Path) -> dict[str, Any]:
    values = _table(table, where)
    if lists := [key for key, value in values.items() if isinstance(value, list) and not is_option(key)]:
        raise UserError(f"{lists[0]} is a list in {where}. To try each value, move it to [grid].")
    return with_paths_from(base, values)


def _grid(table: Any) -> dict[str, list[Any]]:
    return {
        key: _listed(values, f"In [grid], {key}", "[1, 2]", is_option(key))
        for key, values in _table(table, "[grid]").items()
    }


def _variants(tables: Any, base: Path) -> dict[str, dict[str, Any]]:
    if not (
        isinstance(tables, list) and tables and all(isinstance(t, dict) and "label" in t for t in tables)
    ):
        raise UserError('Begin each variant with the line [[variants]], and give it a label = "...".')
    variants = {}
    for table in tables:
        label = table.pop("label")
        _check_name(label, "label of a variant")
        if label in variants:
            raise UserError(f"Two variants have the label {quoted(label)}. Give each its own.")
        variants[label] = _settings_in(table, f"variant {quoted(label)}", base)
    return variants


def _targets(targets: Any, cells: Sequence[Cell]) -> tuple[float, ...]:
    if not (isinstance(targets, list) and all(map(is_number, targets))):
        raise UserError(f"targets is {quoted(targets)}. Give a list of accuracies, such as [0.85, 0.9].")
    has_own_metric = any(cell.settings.train.metric_name != ACCURACY.name for cell in cells)
    return tuple((UNKNOWN_METRIC if has_own_metric else ACCURACY).checked_targets(targets))
