"""Read a fleet file: one row per device."""

import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from allocator._internal import Floats, Ints
from strategies._files._formats._tables import read_table
from strategies._files._hardware._file import HardwareFile, built_in_name, may_name_hardware
from strategies._files._quantities import QUANTITIES, column_of, required_values, si_values
from strategies._files._signal import CONVERSION, POWER_COLUMNS, gains_in
from strategies._files._table import Mask, Table
from strategies._files._text import FilePath

MAX_HARDWARE_CHOICES = 1_000
_COMMENTED_OUT = re.compile(r"#(?! ?\d+$)")


def read_fleet_table(path: FilePath, max_devices: int) -> Table:
    table = read_table(path, ("device", "samples", "hardware", *QUANTITIES, *POWER_COLUMNS), max_devices)
    table.refuse_near_misses()
    if not table.cells:
        raise ValueError(
            f"{path} has no column that fl-sim knows. docs/files.md lists them, such as distance_m, "
            "path_loss_db, samples and f_max_ghz."
        )
    if (voltage := column_of(table, "voltage_v")) and "battery_mah" not in table.cells:
        table.unread[voltage] = table.cells.pop(voltage)
    powers = [column for column in POWER_COLUMNS if column in table.cells]
    for column in powers if column_of(table, "gain") else powers[1:]:
        table.unread[column.removesuffix("_dbm")] = table.cells.pop(column)
    table.report_unread()
    texts = set(table.cells["hardware"].tolist()) - {""} if "hardware" in table.cells else ()
    if texts and not any(may_name_hardware(text, Path(path).parent) for text in texts):
        advice = "It names no hardware, so the column is not read. Give paper, phones or a file."
        table.warn("hardware", table.cells["hardware"] != "", advice)
        del table.cells["hardware"]
    return table


class DrawnPositionsWarning(UserWarning):
    """A fleet file gives no channel, so its devices are placed at random."""


def measured_gain(table: Table, reference_power_dbm: float | None) -> Floats | None:
    """From a received power, where the file has one and no gain."""
    column = next((name for name in POWER_COLUMNS if name in table.cells), None)
    if column is None:
        return None
    if reference_power_dbm is None and column_of(table, "distance_m"):
        warnings.warn(
            f"{table.path}: {column} is not read, and the distances give the gains. {CONVERSION}",
            stacklevel=1,
        )
        return None
    gain = gains_in(table, column, reference_power_dbm)
    table.refuse(column, np.isnan(gain), "That is no reading. Give one, or delete the row.")
    return gain


def hardware_groups(table: Table) -> dict[str, Ints]:
    """The devices under each text of the column `hardware`. Empty cells are left out."""
    groups: dict[str, list[int]] = {}
    for device, cell in enumerate(table.cells["hardware"].tolist() if "hardware" in table.cells else ()):
        groups.setdefault(cell, []).append(device)
    groups.pop("", None)
    if len(groups) > MAX_HARDWARE_CHOICES:
        raise ValueError(
            f"{table.path} has {len(groups):,} different cells in its column hardware, and the limit is "
            f"{MAX_HARDWARE_CHOICES:,}. Let devices share their files."
        )
    return {cell: np.array(devices) for cell, devices in groups.items()}


def hardware_paths(table: Table) -> dict[str, Path]:
    """Each file in the column `hardware`, by its name there without options, in order of first use."""
    paths = (HardwareFile.named(cell).path for cell in hardware_groups(table) if not built_in_name(cell))
    return {path.as_posix(): Path(table.path).parent / path for path in paths}


def hardware_choice(cell: str, paths: Mapping[str, Path]) -> FilePath:
    """What a cell of the column `hardware` stands for, with its file at the place that `paths` gives."""
    file = HardwareFile.named(cell)
    return built_in_name(cell) or file._replace(path=paths[file.path.as_posix()])


def fleet_columns(
    table: Table, defaults: Mapping[str, Floats], from_hardware: Mapping[str, Mask]
) -> dict[str, Any]:
    """The file's columns in SI units. `defaults` fill in the columns and cells that it leaves out.

    `from_hardware` says where a default is the device's own, so that an empty cell needs no warning.
    """
    columns: dict[str, Any] = {}
    if "device" in table.cells:
        columns["names"] = _names(table)
    for field in ("distance_m", "gain"):
        if column := column_of(table, field):
            columns[field] = required_values(table, column)
    if "samples" in table.cells:
        columns["samples"] = table.counts("samples", "Give a whole number from 1 to 1e9 in every row.")
    for field, default in defaults.items():
        column = column_of(table, field)
        columns[field] = (
            default if column is None else _filled(table, column, default, from_hardware.get(field))
        )
    for low, high, unit in (("f_min_hz", "f_max_hz", "Hz"), ("p_min_w", "p_max_w", "W")):
        is_crossed = columns[low] > columns[high]
        if is_crossed.any() and (column := column_of(table, low) or column_of(table, high)):
            least, most = (columns[field][is_crossed.argmax()] for field in (low, high))
            table.refuse(
                column,
                is_crossed,
                f"That puts the device's lower limit, {least:g} {unit}, above its upper limit, {most:g} "
                f"{unit}. Give both limits, in order.",
            )
    return columns


def warn_of_overridden(table: Table, fields: Iterable[str]) -> None:
    """Say which of `fields`, set for the whole fleet, no device takes."""
    for field in fields:
        column = column_of(table, field) or table.one_of(field)
        if column and (table.cells[column] != "").all():
            warnings.warn(
                f"{table.path} gives {column} for every device, and that is used as it stands. "
                "For the settings to decide it, delete the column.",
                stacklevel=1,
            )


def _filled(table: Table, column: str, default: Floats, is_own: Mask | None) -> Floats:
    values = si_values(table, column)
    is_empty = np.isnan(values)
    # An empty battery cell is the natural way to say that a device has none.
    is_odd = is_empty & np.isfinite(default)
    table.warn(
        column, is_odd if is_own is None else is_odd & ~is_own, "It takes the value set for the whole fleet."
    )
    return np.where(is_empty, default, values)


def _names(table: Table) -> list[str]:
    names = table.names("device")
    if len(set(names)) < len(names):
        first: dict[str, int] = {}
        for index, name in enumerate(names):
            if first.setdefault(name, index) != index:
                raise ValueError(
                    f"{table.describe('device', index)}, as in {table.row_word} {table.rows[first[name]]}. "
                    "Give each device one row and a name of its own."
                )
    table.refuse_summary_row(table.cells["device"])
    is_marked = np.array([name[0] == "#" and bool(_COMMENTED_OUT.match(name)) for name in names])
    table.warn("device", is_marked, "It counts as a device. To leave it out, delete the row.")
    return names
