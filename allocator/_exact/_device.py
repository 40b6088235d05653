"""One device's best response to a price of bandwidth and a round time.

The unknown is the SNR of the upload. Once it is known whether the power is at a limit, the SNR gives the
bandwidth, the upload time and the worth of a second in closed form. docs/model.md has the derivation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from allocator._model import _cost
from allocator._model._problem import (
    CYCLES,
    DEVICE_WEIGHT,
    F_MAX,
    F_MIN,
    GAIN,
    KAPPA,
    P_MAX,
    P_MIN,
    PAYLOAD_BITS,
)
from allocator._model._units import Floats
from allocator._numerics._jit import compiled
from allocator._numerics._newton import advance, growth, is_closed, limited, log_ratio, open_bracket

# A record of DEVICE, and an array of them. Only compiled code can read their fields as attributes.
Device = Any
Devices = Any

DEVICE = np.dtype(
    [
        (name, np.float64)
        for name in (
            # Given
            "snr_hz_per_w",  # g / N0
            "payload_nats",
            "cycles",
            "f_min_hz",
            "f_max_hz",
            "p_min_w",
            "p_max_w",
            "kappa",
            "weight",  # w1 u
            "least_upload_j",  # over unlimited bandwidth
            "least_compute_s",
            "most_compute_s",
            "lead_s",  # by which its own floor lies below the round's
            # Chosen
            "snr",
            "frequency_hz",
            "power_w",
            "bandwidth_hz",
            "time_price",
            # Slopes of log(snr), which predict the next response
            "snr_by_log_price",
            "snr_by_time",
        )
    ]
)

# Computing gets at least this share of a device's time, since less would be lost in rounding.
LEAST_COMPUTE_SHARE = 1e-11

# What stops an upload from taking longer, or shorter.
AT_F_MAX, BALANCED, AT_F_MIN, UNHURRIED = range(4)


class Slopes(NamedTuple):
    """How the price of time and the bandwidth move with the round time and the log price of bandwidth."""

    time_price_by_time: float
    time_price_by_log_price: float
    bandwidth_by_log_price: float


class Upload(NamedTuple):
    """An upload at one SNR.

    `extra_s` is its time beyond what its power needs on unlimited bandwidth, or all of its time if the power
    is free. `saving` is what one more second would save, before the energy of a held power. A slope is that
    of the logarithm against log(snr) times `direction`, which is the way in which the upload gets longer.
    """

    bandwidth_hz: float
    extra_s: float
    saving: float
    direction: float
    bandwidth_slope: float
    extra_slope: float
    saving_slope: float


@compiled
def devices_of(table: Floats, noise_w_per_hz: float, energy_weight: float) -> Devices:
    """The devices of a problem's table, at full speed."""
    devices: Devices = np.empty(table.shape[1], DEVICE)
    for n in range(len(devices)):
        fill_device(devices[n], table, n, noise_w_per_hz, energy_weight)
    return devices


@compiled
def fill_device(device: Device, table: Floats, n: int, noise_w_per_hz: float, energy_weight: float) -> None:
    device.snr_hz_per_w = table[GAIN, n] / noise_w_per_hz
    device.cycles = table[CYCLES, n]
    device.payload_nats = table[PAYLOAD_BITS, n] * _cost.LN2
    device.f_min_hz, device.f_max_hz = table[F_MIN, n], table[F_MAX, n]
    device.p_min_w, device.p_max_w = table[P_MIN, n], table[P_MAX, n]
    device.kappa = table[KAPPA, n]
    device.weight = energy_weight * table[DEVICE_WEIGHT, n]
    device.least_upload_j = device.payload_nats / device.snr_hz_per_w
    device.least_compute_s = _cost.compute_time_s(device.cycles, device.f_max_hz)
    device.most_compute_s = _cost.compute_time_s(device.cycles, device.f_min_hz)
    device.frequency_hz, device.power_w = device.f_max_hz, device.p_max_w
    device.snr = 1.0
    device.lead_s = device.bandwidth_hz = device.time_price = 0.0
    device.snr_by_log_price = device.snr_by_time = 0.0


@compiled
def floor_s(device: Device) -> float:
    """The device's time at full speed on unlimited bandwidth."""
    time_s: float = device.least_compute_s + device.least_upload_j / device.p_max_w
    return time_s


@compiled
def efficiency(snr: float) -> tuple[float, float]:
    """x = log(1 + snr), and h = (x - 1) exp(x) + 1 without its cancellation at a low SNR."""
    if snr > 0.03:
        x = math.log(1.0 + snr) if snr > 1.0 else math.log1p(snr)
        return x, x * (1.0 + snr) - snr
    series = 0.0
    for k in range(11, 1, -1):
        series = 1.0 / (k * (k - 1)) - snr * series
    h = snr * snr * series
    return (h + snr) / (1.0 + snr), h


@compiled
def upload_at(device: Device, snr: float, held_w: float, price: float) -> Upload:
    """The upload at the power `held_w`, or at the best power if that is 0."""
    x, h = efficiency(snr)
    per_x = 1.0 / x
    x_slope = snr * per_x / (1.0 + snr)
    h_slope = x * snr / h
    if held_w > 0.0:
        bandwidth_hz = device.snr_hz_per_w * held_w / snr
        excess = snr - x if snr > 1.0 else x * snr - h
        extra_s = device.least_upload_j / held_w * excess * per_x
        saving = price * bandwidth_hz**2 * h_slope / (x_slope * device.payload_nats)
        extra_slope = x_slope * h / excess
        return Upload(
            bandwidth_hz, extra_s, saving, 1.0, -1.0, extra_slope, (2.0 + x) * x_slope - h_slope - 2.0
        )
    bandwidth_hz = device.weight * device.least_upload_j / price * h * per_x
    time_s = device.payload_nats * per_x / bandwidth_hz
    saving = price * bandwidth_hz / time_s
    return Upload(bandwidth_hz, time_s, saving, -1.0, x_slope - h_slope, h_slope, x_slope - 2.0 * h_slope)


@compiled
def _step(
    device: Device, upload: Upload, room_s: float, quickest_s: float, drain: float
) -> tuple[float, int, float, float]:
    """Newton's step to the best upload time, what sets that time, and the CPU's price of time with its slope.

    The best time is min(at f_max, max(balanced, min(at f_min, unhurried))). Combining the four steps in the
    same way gives a step of the right sign that does not stumble on the kinks. `room_s` is the longest
    `extra_s` if computing takes `quickest_s`, and `drain` is what a second at a held power costs.
    """
    step, limit = math.inf, AT_F_MAX
    cpu_price = cpu_slope = 0.0
    compute_s = quickest_s + (room_s - upload.extra_s)
    if compute_s > 0.0 and device.weight > 0.0:
        per_s = 1.0 / compute_s
        cpu_price = 2.0 * device.weight * device.kappa * (device.cycles * per_s) ** 3
        cpu_slope = 3.0 * cpu_price * per_s
        cost = drain + cpu_price
        slope = cpu_slope * upload.extra_s * upload.extra_slope - upload.saving_slope * cost
        step, limit = log_ratio(upload.saving, cost) * cost / slope, BALANCED
        slow_room_s = room_s - (device.most_compute_s - quickest_s)
        if device.f_min_hz > 0.0 and slow_room_s > 0.0:
            slow, slow_limit = log_ratio(slow_room_s, upload.extra_s) / upload.extra_slope, AT_F_MIN
            if drain > 0.0:
                unhurried = log_ratio(drain, upload.saving) / upload.saving_slope
                if unhurried < slow:
                    slow, slow_limit = unhurried, UNHURRIED
            if slow > step:
                step, limit = slow, slow_limit
    # log(r) >= 1 - 1 / r often shows, without a logarithm, that f_max is out of reach.
    if not step * upload.extra_slope * room_s < room_s - upload.extra_s:
        fast = log_ratio(room_s, upload.extra_s) / upload.extra_slope
        if not step < fast:
            step, limit = fast, AT_F_MAX
    return step, limit, cpu_price, cpu_slope


@compiled
def _settle(
    device: Device, held_w: float, price: float, slack_s: float, tolerance: float
) -> tuple[float, Slopes]:
    """Respond with the power held at `held_w`, or free of its limits if that is 0. Gives the upload time."""
    base_s = device.least_upload_j / held_w if held_w > 0.0 else 0.0
    room_s = slack_s + (device.least_upload_j / device.p_max_w - base_s)
    if room_s <= 0.0:  # p_min is too slow on any bandwidth
        device.time_price = math.inf
        return base_s, Slopes(0.0, 0.0, 0.0)
    quickest_s = device.least_compute_s
    if device.weight > 0.0 and quickest_s < LEAST_COMPUTE_SHARE * room_s:
        quickest_s = min(LEAST_COMPUTE_SHARE * room_s, device.most_compute_s)
        room_s -= quickest_s - device.least_compute_s
    drain = device.weight * held_w
    snr, bracket = device.snr, open_bracket()
    for _ in range(200):
        upload = upload_at(device, snr, held_w, price)
        step, limit, cpu_price, cpu_slope = _step(device, upload, room_s, quickest_s, drain)
        time_slope = upload.extra_s * upload.extra_slope
        # Where little time is left to compute, a short step still changes the frequency a lot.
        compute_s = quickest_s + (room_s - upload.extra_s)
        steep = device.weight > 0.0 and abs(step) * time_slope > tolerance * compute_s
        if (abs(step) < tolerance and not steep) or abs(step) < 1e-15 or is_closed(bracket):
            break
        snr, bracket = advance(snr, step * upload.direction, bracket)

    # The last step is taken on the linearised upload, which leaves an error of tolerance squared.
    step = limited(step, tolerance)
    device.snr = snr * (1.0 + step * upload.direction)
    device.bandwidth_hz = upload.bandwidth_hz * (1.0 + step * upload.bandwidth_slope)
    device.power_w = held_w if held_w > 0.0 else device.snr * device.bandwidth_hz / device.snr_hz_per_w
    saving_slope = upload.saving * upload.saving_slope
    device.time_price = max(0.0, upload.saving - drain + step * saving_slope)
    device.frequency_hz = device.f_max_hz if limit == AT_F_MAX else device.f_min_hz
    if limit == BALANCED or (limit == AT_F_MAX and quickest_s > device.least_compute_s):
        compute_s = max(quickest_s, compute_s - step * time_slope) if limit == BALANCED else quickest_s
        device.frequency_hz = max(device.f_min_hz, min(device.cycles / compute_s, device.f_max_hz))

    # Differentiate the condition that holds. At a fixed SNR, the price moves a free upload's time too.
    time_by_price = 0.0 if held_w > 0.0 else upload.extra_s
    saving_by_price = upload.saving * upload.direction
    if limit == BALANCED:
        device.time_price = max(0.0, cpu_price + step * time_slope * cpu_slope)
        scale = 1.0 / (cpu_slope * time_slope - saving_slope)
        by_time, by_price = cpu_slope * scale, (saving_by_price - cpu_slope * time_by_price) * scale
    elif limit == UNHURRIED:
        device.time_price = 0.0
        by_time, by_price = 0.0, -1.0 / upload.saving_slope
    else:
        by_time = 1.0 / time_slope
        by_price = -time_by_price * by_time
    device.snr_by_time, device.snr_by_log_price = by_time * upload.direction, by_price * upload.direction
    return base_s + upload.extra_s + step * time_slope, Slopes(
        saving_slope * by_time,
        0.0 if limit == UNHURRIED else saving_slope * by_price + saving_by_price,
        upload.bandwidth_hz * (upload.bandwidth_slope * by_price - (0.0 if held_w > 0.0 else 1.0)),
    )


@compiled
def respond(device: Device, price: float, slack_s: float, tolerance: float) -> Slopes:
    """Minimise weight * energy + price * bandwidth, finishing within `slack_s` of the device's floor.

    A power that was at a limit is tried there first. By convexity, if the best free power breaks a limit,
    then the best allowed power is at that limit.
    """
    held_w = 0.0 if device.p_min_w < device.power_w < device.p_max_w else device.power_w
    final = device.p_min_w == device.p_max_w or device.weight == 0.0
    while True:
        upload_s, slopes = _settle(device, held_w, price, slack_s, tolerance)
        if final:
            return slopes
        if held_w > 0.0:
            wants_more_power = device.time_price * upload_s > price * device.bandwidth_hz
            if wants_more_power == (held_w == device.p_max_w):
                return slopes
            held_w = 0.0
        elif device.p_min_w <= device.power_w <= device.p_max_w:
            return slopes
        else:
            held_w, final = device.p_min_w if device.power_w < device.p_min_w else device.p_max_w, True


@compiled
def anticipate(device: Device, log_price_change: float, time_change_s: float) -> None:
    """Move the SNR to where the next response should find it."""
    change = device.snr_by_log_price * log_price_change + device.snr_by_time * time_change_s
    if math.isfinite(change):
        device.snr *= growth(limited(change, 2.0))


@compiled
def guess_upload(device: Device, price: float, bandwidth_hz: float, x: float) -> None:
    """Start from about the power that suits this price and bandwidth, if the efficiency is about `x`."""
    h = price * bandwidth_hz * x / (device.weight * device.least_upload_j)
    snr = math.sqrt(2.0 * h) + h / (1.0 + x)
    device.power_w = max(device.p_min_w, min(snr * bandwidth_hz / device.snr_hz_per_w, device.p_max_w))
    device.snr = device.snr_hz_per_w * device.power_w / bandwidth_hz
