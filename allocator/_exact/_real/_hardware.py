"""Real devices as compiled code holds them: the paper's record, extended, and what all devices share."""

import math
from typing import NamedTuple

import numpy as np

from allocator._exact._device import DEVICE, Devices, efficiency, fill_device
from allocator._model import _cost
from allocator._model._cpu_levels import HZ, NO_TABLE, WORTH, CpuLevels
from allocator._model._problem import AMPLIFIER, BASE, CPU_STATIC, RADIO_CIRCUIT, Problem
from allocator._model._units import Floats, Ints
from allocator._numerics._jit import compiled

# Some of the paper's fields change their meaning, so that the paper's equations still hold:
#   payload_nats  is divided by alpha
#   weight        is that of a radiated joule, w1 u / eta, and kappa is multiplied by eta to match
#   f_min_hz      is raised to the frequency of least energy, since a slower one is never better
#   snr           is, while the rate is capped, what p_max would give on the device's bandwidth
REAL_DEVICE = np.dtype(
    [
        *DEVICE.descr,
        ("drawn_weight", np.float64),  # w1 u
        ("static_price", np.float64),  # w1 u Ps
        ("circuit_price", np.float64),  # w1 u Pc
        ("idle_from_s", np.float64),  # the slack beyond which more time changes nothing, if it has as much
        ("bandwidth_by_log_price", np.float64),
        ("low_time_price", np.float64),  # at the two ends of the bracket on the round time
        ("high_time_price", np.float64),
        # Rows of `Hardware.levels`. A CPU with no table has two levels, 0 and 1, with a curve between them.
        ("slowest", np.int64),
        ("fastest", np.int64),
        ("level", np.int64),  # the one that it runs at, or the next above
        ("has_table", np.bool_),
        ("is_capped", np.bool_),
    ],
    align=True,
)

# A problem's packed hulls, where each starts, each device's hull, alpha and m.
Description = tuple[Floats, Ints, Ints, float, float]

_NO_LEVELS = CpuLevels.of(None, 0)


class Hardware(NamedTuple):
    """The packed hulls, and x, h and the SNR at which the rate is capped. With no cap, x is infinite."""

    levels: Floats
    cap_nats: float
    cap_h: float
    cap_snr: float


def described(problem: Problem) -> Description:
    """What compiled code needs beyond the problem's table, in types that numba recognises quickly."""
    levels = _NO_LEVELS if problem.cpu_levels is None else problem.cpu_levels
    return (*levels.packed_hulls(), problem.rate_efficiency, problem.max_bits_per_hz or math.inf)


@compiled
def hardware_of(description: Description) -> Hardware:
    levels, _, _, rate_efficiency, max_bits_per_hz = description
    cap_nats = max_bits_per_hz * _cost.LN2 / rate_efficiency
    if cap_nats > 600.0:  # no SNR that a float can hold gets there
        return Hardware(levels, math.inf, math.inf, math.inf)
    cap_snr = math.expm1(cap_nats)
    return Hardware(levels, cap_nats, efficiency(cap_snr)[1], cap_snr)


@compiled
def real_devices_of(
    table: Floats, description: Description, noise_w_per_hz: float, energy_weight: float
) -> tuple[Devices, float]:
    """The devices at full speed, and the weight that their base power adds to each second of the round."""
    levels, starts, table_index, rate_efficiency, _ = description
    devices: Devices = np.empty(table.shape[1], REAL_DEVICE)
    base_price = 0.0
    for n in range(len(devices)):
        device, static_w = devices[n], table[CPU_STATIC, n]
        fill_device(device, table, n, noise_w_per_hz, energy_weight)
        device.payload_nats /= rate_efficiency
        device.least_upload_j /= rate_efficiency
        device.drawn_weight = device.weight
        device.static_price = device.weight * static_w
        device.circuit_price = device.weight * table[RADIO_CIRCUIT, n]
        base_price += device.weight * table[BASE, n]
        device.has_table = len(table_index) > 0 and table_index[n] != NO_TABLE
        if device.has_table:
            slowest, device.fastest = starts[table_index[n]], starts[table_index[n] + 1] - 1
            while slowest < device.fastest and levels[slowest + 1, WORTH] <= static_w:
                slowest += 1
            device.slowest, device.f_min_hz = slowest, levels[slowest, HZ]
        else:
            device.slowest, device.fastest = 0, 1
            thrifty_hz = (static_w / (2.0 * device.kappa)) ** (1 / 3)
            device.f_min_hz = max(device.f_min_hz, min(thrifty_hz, device.f_max_hz))
        device.most_compute_s = _cost.compute_time_s(device.cycles, device.f_min_hz)
        device.weight /= table[AMPLIFIER, n]
        device.kappa *= table[AMPLIFIER, n]
        device.level, device.is_capped = device.slowest, False
        device.low_time_price = device.high_time_price = 0.0
        device.idle_from_s, device.bandwidth_by_log_price = math.inf, 0.0
    return devices, base_price
