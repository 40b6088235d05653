"""The tables of CPU levels of many devices, with each distinct table held once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, overload

import numpy as np

from allocator._model._level_table import LevelTable, as_level_table, hull_levels, is_list
from allocator._model._units import Floats, Ints

# The index of a device that has no table.
NO_TABLE = -1
# The columns of a packed hull. WORTH is the energy that each second more of computing saves, on the way down
# to the level below. It rises with the level, and is negative where slowing down costs energy.
HZ, WATTS, WORTH = range(3)


class _Shelf:
    """Checked tables, with their hulls laid end to end. Every subset of a fleet shares one shelf."""

    def __init__(self, tables: Iterable[LevelTable]) -> None:
        self.tables = tuple(tables)
        hulls = [hull_levels(table) for table in self.tables]
        # Hull k is the rows from starts[k] to starts[k + 1].
        self.starts: Ints = np.cumsum([0, *map(len, hulls)], dtype=np.int64)
        self.levels: Floats = np.array([row for hull in hulls for row in _packed(hull)]).reshape(-1, 3)
        self.slowest_hz = self.levels[self.starts[:-1], HZ]
        self.fastest_hz = self.levels[self.starts[1:] - 1, HZ]


def _packed(hull: LevelTable) -> Iterator[tuple[float, float, float]]:
    yield *hull[0], -np.inf
    for (low_hz, low_w), (high_hz, high_w) in pairwise(hull):
        yield high_hz, high_w, (high_w - low_w) / (high_hz - low_hz) * low_hz - low_w


@dataclass(frozen=True, eq=False, repr=False)
class CpuLevels(Sequence[LevelTable | None]):
    """An immutable sequence with each device's table of (Hz, W) rows, or None for a device that has none.

    Build it with `of` or `shared`. A slice or an array of positions gives the levels of those devices.
    """

    _shelf: _Shelf
    table_index: Ints

    def __post_init__(self) -> None:
        self.table_index.setflags(write=False)

    @classmethod
    def of(cls, value: Any, devices: int = 1) -> "CpuLevels":
        """Check a table or None for each device. One table, or None alone, serves `devices` devices."""
        if isinstance(value, CpuLevels):
            return value
        if value is None or is_one_table(value):
            tables = [] if value is None else [as_level_table("cpu_levels", value)]
            return cls(_Shelf(tables), np.full(devices, 0 if tables else NO_TABLE, dtype=np.int64))
        entries = list(value)  # keeps each entry alive, so that its id stays its own
        positions: dict[LevelTable, int] = {}
        seen = {id(None): NO_TABLE}
        for device, entry in enumerate(entries):
            if id(entry) not in seen:
                table = as_level_table(f"cpu_levels of device {device}", entry)
                seen[id(entry)] = positions.setdefault(table, len(positions))
        return cls(_Shelf(positions), np.array([seen[id(entry)] for entry in entries], dtype=np.int64))

    @classmethod
    def shared(cls, tables: Sequence[Any], table_index: Any) -> "CpuLevels":
        """Device n has `tables[table_index[n]]`, or no table where its index is -1."""
        index = np.asarray(table_index)
        if index.ndim != 1 or index.dtype.kind not in "iu" or ((index < -1) | (index >= len(tables))).any():
            raise ValueError(
                f"table_index must hold one whole number per device, from -1 (no table) to {len(tables) - 1}."
            )
        checked = (as_level_table(f"table {k} of cpu_levels", table) for k, table in enumerate(tables))
        return cls(_Shelf(checked), index.astype(np.int64))

    @property
    def tables(self) -> tuple[LevelTable, ...]:
        """The tables that `table_index` points to. A subset keeps those that it no longer uses."""
        return self._shelf.tables

    @cached_property
    def has_table(self) -> np.ndarray[Any, np.dtype[np.bool_]]:
        found = self.table_index > NO_TABLE
        found.setflags(write=False)
        return found

    def with_table(self, device: int, table: Any) -> "CpuLevels":
        """A copy in which one device has another table, or None."""
        shelf, index = self._shelf, self.table_index.copy()
        if table is None:
            index[device] = NO_TABLE
            return CpuLevels(shelf, index)
        checked = as_level_table(f"cpu_levels of device {device}", table)
        if checked not in shelf.tables:
            shelf = _Shelf((*shelf.tables, checked))
        index[device] = shelf.tables.index(checked)
        return CpuLevels(shelf, index)

    def limits_hz(self, f_min_hz: Any, f_max_hz: Any) -> tuple[Floats, Floats]:
        """Each device's range: that of its table, or the one given where it has none."""
        if not self.tables:
            return np.full(len(self), f_min_hz), np.full(len(self), f_max_hz)
        return (
            np.where(self.has_table, self._shelf.slowest_hz[self.table_index], f_min_hz),
            np.where(self.has_table, self._shelf.fastest_hz[self.table_index], f_max_hz),
        )

    def power_w(self, frequency_hz: Floats) -> Floats:
        """Each device's mean power on its hull at a frequency within its range, or NaN if it has no table."""
        power_w = np.full(len(self), np.nan)
        index, wanted_hz = self.table_index[self.has_table], frequency_hz[self.has_table]
        level_hz, level_w, _ = self._shelf.levels.T
        low, high = self._shelf.starts[index], self._shelf.starts[index + 1] - 1
        while (high - low > 1).any():  # every device bisects its own hull at once
            middle = (low + high) // 2
            below = level_hz[middle] <= wanted_hz
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        time_share = (wanted_hz - level_hz[low]) / np.where(
            high > low, level_hz[high] - level_hz[low], np.inf
        )
        power_w[self.has_table] = (1.0 - time_share) * level_w[low] + time_share * level_w[high]
        return power_w

    def packed_hulls(self) -> tuple[Floats, Ints, Ints]:
        """For compiled code: every hull's rows, the row at which each hull starts, and the index."""
        return self._shelf.levels, self._shelf.starts, self.table_index

    def __len__(self) -> int:
        return len(self.table_index)

    @overload
    def __getitem__(self, devices: int) -> LevelTable | None: ...
    @overload
    def __getitem__(self, devices: slice | Sequence[int] | np.ndarray[Any, Any]) -> "CpuLevels": ...
    def __getitem__(self, devices: Any) -> "LevelTable | CpuLevels | None":
        index = self.table_index[devices]
        if index.ndim:
            return CpuLevels(self._shelf, np.ascontiguousarray(index))
        return None if index == NO_TABLE else self.tables[int(index)]

    def __iter__(self) -> Iterator[LevelTable | None]:
        return map((*self.tables, None).__getitem__, self.table_index.tolist())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CpuLevels):
            return NotImplemented
        if self.tables == other.tables and np.array_equal(self.table_index, other.table_index):
            return True
        return list(self) == list(other)

    def __hash__(self) -> int:
        return hash((len(self), *self[:8]))

    def __reduce__(self) -> tuple[Any, ...]:
        return CpuLevels.shared, (self.tables, self.table_index)

    def __repr__(self) -> str:
        return f"<CpuLevels of {len(self)} devices, {np.count_nonzero(self.has_table)} with a table>"


def is_one_table(value: Any) -> bool:
    """Whether `value` is meant as one table, and not as a list with a table or None for each device."""
    if isinstance(value, CpuLevels):
        return False
    if not is_list(value) or not len(value):
        return True
    first = value[0]
    return first is not None and not (is_list(first) and (not len(first) or is_list(first[0])))
