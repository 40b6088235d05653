"""One CPU's measured power at each of its frequencies, and the cheapest way to run between them.

This is plain Python, so that a client can price its own work.
"""

import math
import reprlib
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from allocator._model._checks import as_number
from allocator._model._units import TOLERANCE

# Rows of (frequency in Hz, power in W).
LevelTable = tuple[tuple[float, float], ...]

_FIX = "Give rows of (frequency in Hz, power in W), such as [(1e9, 0.2), (2e9, 0.9)]."


class CycleSplit(NamedTuple):
    """Run `high_share` of the cycles at `high_hz` and the rest at `low_hz`, for `j_per_cycle` on average."""

    low_hz: float
    high_hz: float
    high_share: float
    j_per_cycle: float


def as_level_table(name: str, value: Any) -> LevelTable:
    """A checked table, with its rows in the order given."""
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    if not is_list(rows) or not len(rows):
        raise ValueError(f"{name} is {reprlib.repr(value)}, but must be a table with a row or more. {_FIX}")
    return tuple(_as_level(f"row {k} of {name}", row) for k, row in enumerate(rows))


def is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _as_level(name: str, row: Any) -> tuple[float, float]:
    if not is_list(row) or len(row) != 2:
        raise ValueError(f"The {name} is {reprlib.repr(row)}, but must be two numbers. {_FIX}")
    frequency_hz = as_number(f"The frequency in {name}", row[0])
    power_w = as_number(f"The power in {name}", row[1])
    if not (0.0 < frequency_hz < math.inf and 0.0 < power_w < math.inf):
        raise ValueError(
            f"The {name} is ({frequency_hz:g}, {power_w:g}), but both must be finite and above 0. {_FIX}"
        )
    if frequency_hz < 1e3 and power_w > 1e5:
        raise ValueError(f"The {name} is ({frequency_hz:g}, {power_w:g}), which looks swapped. {_FIX}")
    return frequency_hz, power_w


@lru_cache(maxsize=1024)
def hull_levels(table: LevelTable) -> LevelTable:
    """The levels that no mix of two others beats, slowest first. Both ends of the range are among them.

    The lower convex hull of (1 / f, P / f) has the same vertices as that of (f, P), which rounds less.
    """
    hull: list[tuple[float, float]] = []
    for frequency_hz, power_w in sorted(table):
        if hull and frequency_hz == hull[-1][0]:
            continue
        while len(hull) > 1:
            (first_hz, first_w), (middle_hz, middle_w) = hull[-2:]
            if (middle_w - first_w) * (frequency_hz - first_hz) < (power_w - first_w) * (
                middle_hz - first_hz
            ):
                break
            hull.pop()
        hull.append((frequency_hz, power_w))
    return tuple(hull)


def split_cycles(table: LevelTable, frequency_hz: float) -> CycleSplit:
    """The two levels that average `frequency_hz` with least energy. At a level, both are that one."""
    hull = hull_levels(table)
    slowest_hz, fastest_hz = hull[0][0], hull[-1][0]
    if not slowest_hz * (1.0 - TOLERANCE) <= frequency_hz <= fastest_hz * (1.0 + TOLERANCE):
        raise ValueError(
            f"frequency_hz is {frequency_hz:.12g}, but the CPU's levels run from {slowest_hz:.12g} to "
            f"{fastest_hz:.12g}. Choose a frequency in that range."
        )
    frequency_hz = max(slowest_hz, min(float(frequency_hz), fastest_hz))
    above = bisect_left(hull, (frequency_hz, 0.0))
    high_hz, high_w = hull[above]
    if high_hz == frequency_hz:
        return CycleSplit(high_hz, high_hz, 1.0, high_w / high_hz)
    low_hz, low_w = hull[above - 1]
    share = min(1.0, (frequency_hz - low_hz) / (high_hz - low_hz) * high_hz / frequency_hz)
    return CycleSplit(low_hz, high_hz, share, (1.0 - share) * low_w / low_hz + share * high_w / high_hz)
