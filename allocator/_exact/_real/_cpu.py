"""How a real CPU trades time with its upload.

The CPU's price of time is a staircase. At a level the computing time is fixed and the price is free. On the
segment below a level the price is fixed, or follows the paper's curve. The segment below the slowest useful
level is idle time, whose price is 0.
"""

import math

from allocator._exact._device import LEAST_COMPUTE_SHARE, Device, Upload
from allocator._model import _cost
from allocator._model._cpu_levels import HZ, WATTS, WORTH
from allocator._model._units import Floats
from allocator._numerics._jit import borrowing
from allocator._numerics._newton import log_ratio


@borrowing
def level_hz(device: Device, levels: Floats, level: int) -> float:
    frequency_hz: float = (
        levels[level, HZ] if device.has_table else device.f_max_hz if level else device.f_min_hz
    )
    return frequency_hz


@borrowing
def delay_s(device: Device, levels: Floats, level: int, room_s: float) -> float:
    """How much longer computing takes at this level than at f_max."""
    extra_s: float = device.cycles / level_hz(device, levels, level) - device.least_compute_s
    if not device.has_table and level and device.weight > 0.0:
        extra_s = max(0.0, min(LEAST_COMPUTE_SHARE * room_s, device.most_compute_s) - device.least_compute_s)
    return extra_s


@borrowing
def _segment_price(device: Device, levels: Floats, level: int, compute_s: float) -> tuple[float, float]:
    """What a second more of computing saves, before static power, and how fast that falls."""
    if device.has_table:
        return device.drawn_weight * levels[level, WORTH], 0.0
    price = 2.0 * device.weight * device.kappa * (device.cycles / compute_s) ** 3
    return price, 3.0 * price / compute_s


@borrowing
def _step_to_level(device: Device, levels: Floats, level: int, upload: Upload, room_s: float) -> float:
    left_s = room_s - delay_s(device, levels, level, room_s)
    return log_ratio(left_s, upload.extra_s) / upload.extra_slope if left_s > 0.0 else -math.inf


@borrowing
def _step_to_segment(
    device: Device, levels: Floats, level: int, upload: Upload, room_s: float, drain: float
) -> float:
    cost = drain
    if device.has_table and level > device.slowest:
        cost += max(0.0, device.drawn_weight * levels[level, WORTH] - device.static_price)
    step = log_ratio(cost, upload.saving) / upload.saving_slope if cost > 0.0 else math.inf
    compute_s = device.least_compute_s + (room_s - upload.extra_s)
    if device.has_table or level == device.slowest or compute_s <= 0.0 or device.weight == 0.0:
        return step
    # Static power is counted with the upload's saving, so that both sides stay above 0.
    price, price_slope = _segment_price(device, levels, level, compute_s)
    cost, saving = drain + price, upload.saving + device.static_price
    slope = price_slope / cost * upload.extra_s * upload.extra_slope
    return min(step, log_ratio(saving, cost) / (slope - upload.saving_slope * upload.saving / saving))


@borrowing
def step_to_best(
    device: Device, levels: Floats, upload: Upload, room_s: float, drain: float
) -> tuple[float, bool]:
    """Newton's step to where the upload's curve crosses the staircase, and whether that is at a level.

    It is the largest, over the levels, of min(step to the level, step to the segment below it). The first
    rises with the level and the second falls, so a walk from the last `level` finds it. `room_s` is the
    longest `extra_s` at f_max, and `drain` is what a second of uploading costs.
    """
    to_level = _step_to_level(device, levels, device.level, upload, room_s)
    to_segment = _step_to_segment(device, levels, device.level, upload, room_s, drain)
    while to_segment < to_level:
        if device.level == device.slowest:
            return to_segment, False
        to_level = _step_to_level(device, levels, device.level - 1, upload, room_s)
        if to_level <= to_segment:
            return to_segment, False
        device.level -= 1
        to_segment = _step_to_segment(device, levels, device.level, upload, room_s, drain)
        if to_level <= to_segment:
            return to_level, True
    while device.level < device.fastest:
        to_segment = _step_to_segment(device, levels, device.level + 1, upload, room_s, drain)
        if to_segment <= to_level:
            break
        device.level += 1
        to_level = _step_to_level(device, levels, device.level, upload, room_s)
        if to_segment < to_level:
            return to_segment, False
    return to_level, True


@borrowing
def run_at_level(device: Device, levels: Floats, room_s: float) -> None:
    device.frequency_hz = level_hz(device, levels, device.level)
    if device.has_table or device.level == device.slowest:
        return
    extra_s = delay_s(device, levels, device.level, room_s)
    if extra_s > 0.0:
        slowed_hz = device.cycles / (device.least_compute_s + extra_s)
        device.frequency_hz = max(device.f_min_hz, min(slowed_hz, device.f_max_hz))


@borrowing
def run_on_segment(device: Device, levels: Floats, spare_s: float, room_s: float) -> float:
    """Compute for `spare_s` longer than at f_max, and set the price of time. Gives how fast that falls."""
    if device.level == device.slowest:
        device.frequency_hz, device.time_price = device.f_min_hz, 0.0
        return 0.0
    compute_s = device.least_compute_s + max(spare_s, delay_s(device, levels, device.level, room_s))
    low_hz, high_hz = level_hz(device, levels, device.level - 1), level_hz(device, levels, device.level)
    device.frequency_hz = max(low_hz, min(device.cycles / compute_s, high_hz))
    price, price_slope = _segment_price(device, levels, device.level, min(compute_s, device.most_compute_s))
    device.time_price = max(0.0, price - device.static_price)
    return price_slope


@borrowing
def find_segment(device: Device, levels: Floats, spare_s: float) -> None:
    """Move `level` to the slowest one that takes at most `spare_s` longer than f_max."""
    while device.level > device.slowest and delay_s(device, levels, device.level - 1, 0.0) <= spare_s:
        device.level -= 1
    while device.level < device.fastest and delay_s(device, levels, device.level, 0.0) > spare_s:
        device.level += 1


@borrowing
def dynamic_energy_j(device: Device, levels: Floats, kappa: float) -> float:
    """C c(f) at the chosen frequency."""
    energy_j: float = _cost.compute_energy_j(kappa, device.cycles, device.frequency_hz)
    if device.has_table:
        high_hz, power_w = levels[device.level, HZ], levels[device.level, WATTS]
        if device.frequency_hz < high_hz:
            low_hz, low_w = levels[device.level - 1, HZ], levels[device.level - 1, WATTS]
            time_share = (device.frequency_hz - low_hz) / (high_hz - low_hz)
            power_w = (1.0 - time_share) * low_w + time_share * power_w
        energy_j = power_w * _cost.compute_time_s(device.cycles, device.frequency_hz)
    return energy_j
