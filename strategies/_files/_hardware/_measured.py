"""What a hardware file says of one device, and the checks that all kinds of file share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from allocator._internal import Floats, LevelTable, as_level_table

MAX_LEVELS = 1_000
_TOP_FREQUENCY_HZ = (1e7, 1e10)
# At top speed, microcontrollers and phone cores need 0.02 to 1 nJ per cycle, and whole servers about 50.
_USUAL_J_PER_CYCLE = (1e-11, 2e-8)
_POSSIBLE_J_PER_CYCLE = (2e-12, 2e-7)


@dataclass(frozen=True)
class Hardware:
    """One kind of device. `fields` holds only the fields of `Fleet` that it states, in SI units.

    `cpu_levels` has a row of frequency in Hz and power in W per level, from the slowest up.
    """

    cost_model: str = "measured"
    cpu_levels: LevelTable | None = None
    fields: Mapping[str, float] = field(default_factory=dict)


def chosen_cluster(where: str, speeds: Sequence[float], cluster: int | None) -> int:
    """The cluster that the user named, or else the fastest. Of equally fast ones, the last is the big one."""
    if cluster is None:
        return max(reversed(range(len(speeds))), key=speeds.__getitem__)
    if cluster >= len(speeds):
        raise ValueError(
            f"{where} has no cluster {cluster}. Choose one from 0 to {len(speeds) - 1}, "
            "or leave the option out for the fastest."
        )
    return cluster


def checked_levels(where: str, frequency_hz: Floats, power_w: Floats, unit_advice: str) -> LevelTable:
    """Sorted levels from positive values. `unit_advice` says where this kind of file gets its units from."""
    levels = np.column_stack([frequency_hz, power_w])[np.argsort(frequency_hz)]
    for row in np.flatnonzero(np.diff(levels[:, 0]) == 0.0):
        raise ValueError(
            f"{where} gives {levels[row, 0] / 1e6:g} MHz twice. Give one power per frequency, for one core."
        )
    top_hz, top_w = map(float, levels[-1])
    if not _TOP_FREQUENCY_HZ[0] <= top_hz <= _TOP_FREQUENCY_HZ[1]:
        raise ValueError(
            f"{where} has a top frequency of {top_hz:g} Hz, which is not from 10 MHz to 10 GHz. "
            f"The frequencies seem to be in another unit. {unit_advice}"
        )
    if len(levels) > 1 and np.ptp(power_w) == 0.0:
        raise ValueError(
            f"{where} gives {top_w:g} W at every frequency, which looks like a dummy value. "
            "Give the measured power of each level."
        )
    if top_w < levels[0, 1]:
        raise ValueError(
            f"{where} gives less power at the top frequency than at the lowest. "
            "List the frequencies and the powers in the same order."
        )
    _check_power_unit(where, top_hz, top_w, unit_advice)
    return as_level_table(where, levels)


def _check_power_unit(where: str, top_hz: float, top_w: float, unit_advice: str) -> None:
    j_per_cycle = top_w / top_hz
    if _USUAL_J_PER_CYCLE[0] <= j_per_cycle <= _USUAL_J_PER_CYCLE[1]:
        return
    size = "small" if j_per_cycle < _USUAL_J_PER_CYCLE[0] else "large"
    message = (
        f"{where} gives {top_w:g} W at {top_hz / 1e6:g} MHz, where a phone's core draws about 1 W at "
        f"2500 MHz. The values seem 1000 times too {size}, as in another unit. {unit_advice}"
    )
    if not _POSSIBLE_J_PER_CYCLE[0] <= j_per_cycle <= _POSSIBLE_J_PER_CYCLE[1]:
        raise ValueError(message)
    warnings.warn(message, stacklevel=1)
