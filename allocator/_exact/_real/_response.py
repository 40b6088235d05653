"""A real device's best response to a price of bandwidth and a round time.

The upload follows one of five smooth arcs: at p_min, at a free power or at p_max below the cap, and at a free
power or at p_min on the cap. It can also rest in a corner, where a power limit just reaches the cap.
"""

import math

from allocator._exact._device import Device, Slopes, Upload, upload_at
from allocator._exact._real._cpu import find_segment, run_at_level, run_on_segment, step_to_best
from allocator._exact._real._hardware import Hardware
from allocator._numerics._jit import borrowing
from allocator._numerics._newton import advance, is_closed, limited, open_bracket


@borrowing
def corner_s(device: Device, hardware: Hardware, power_w: float) -> float:
    """The upload time at which this power just reaches the cap."""
    time_s: float = device.least_upload_j * (hardware.cap_snr / hardware.cap_nats) / power_w
    return time_s


@borrowing
def _settle(
    device: Device, hardware: Hardware, held_w: float, price: float, slack_s: float, tolerance: float
) -> tuple[float, Slopes]:
    """Respond on one arc, with the power held at `held_w`, or free if that is 0. Gives the upload time."""
    base_s = device.least_upload_j / held_w if held_w > 0.0 and not device.is_capped else 0.0
    head_start_s = device.least_upload_j / device.p_max_w - base_s
    room_s = slack_s + head_start_s
    if room_s <= 0.0:  # p_min is too slow on any bandwidth
        device.time_price = math.inf
        return base_s, Slopes(0.0, 0.0, 0.0)
    drain = device.weight * held_w + device.circuit_price
    snr, bracket = device.snr, open_bracket()
    for _ in range(200):
        if device.is_capped:
            bandwidth_hz = device.snr_hz_per_w * device.p_max_w / snr
            time_s = device.payload_nats / (hardware.cap_nats * bandwidth_hz)
            upload = Upload(bandwidth_hz, time_s, price * bandwidth_hz / time_s, 1.0, -1.0, 1.0, -2.0)
        else:
            upload = upload_at(device, snr, held_w, price)
        step, at_level = step_to_best(device, hardware.levels, upload, room_s, drain)
        time_slope = upload.extra_s * upload.extra_slope
        spare_s = room_s - upload.extra_s
        # Where little time is left to compute, a short step still changes the frequency a lot.
        steep = device.weight > 0.0 and abs(step) * time_slope > tolerance * (
            device.least_compute_s + spare_s
        )
        if (abs(step) < tolerance and not steep) or abs(step) < 1e-15 or is_closed(bracket):
            break
        snr, bracket = advance(snr, step * upload.direction, bracket)

    # The last step is taken on the linearised upload, which leaves an error of tolerance squared.
    step = limited(step, tolerance)
    device.snr = snr * (1.0 + step * upload.direction)
    device.bandwidth_hz = upload.bandwidth_hz * (1.0 + step * upload.bandwidth_slope)
    needed_snr = hardware.cap_snr if device.is_capped else device.snr
    device.power_w = held_w if held_w > 0.0 else needed_snr * device.bandwidth_hz / device.snr_hz_per_w
    extra_s = upload.extra_s + step * time_slope

    # Differentiate the condition that holds. At a fixed SNR, the price moves a free upload's time too.
    is_free = upload.direction < 0.0
    time_by_price = upload.extra_s if is_free else 0.0
    saving_slope, saving_by_price = upload.saving * upload.saving_slope, upload.saving * upload.direction
    device.idle_from_s = math.inf
    upload_price = max(0.0, upload.saving - drain + step * saving_slope)
    if at_level:
        run_at_level(device, hardware.levels, room_s)
        device.time_price = upload_price
        by_time = 1.0 / time_slope
        by_price = -time_by_price * by_time
        time_price_by_price = saving_slope * by_price + saving_by_price
    else:
        cpu_slope = run_on_segment(device, hardware.levels, spare_s - step * time_slope, room_s)
        if cpu_slope * time_slope > -saving_slope:  # the two prices agree, but the steeper one rounds more
            device.time_price = upload_price
        scale = 1.0 / (cpu_slope * time_slope - saving_slope)
        by_time, by_price = cpu_slope * scale, (saving_by_price - cpu_slope * time_by_price) * scale
        time_price_by_price = cpu_slope * (time_slope * by_price + time_by_price)
        if device.level == device.slowest:
            device.idle_from_s = (device.most_compute_s - device.least_compute_s) + (extra_s - head_start_s)
    device.snr_by_time, device.snr_by_log_price = by_time * upload.direction, by_price * upload.direction
    bandwidth_by_price = upload.bandwidth_hz * (upload.bandwidth_slope * by_price - (1.0 if is_free else 0.0))
    return base_s + extra_s, Slopes(saving_slope * by_time, time_price_by_price, bandwidth_by_price)


@borrowing
def _rest_in_corner(device: Device, hardware: Hardware, power_w: float, slack_s: float) -> Slopes:
    """Upload where `power_w` just reaches the cap, and compute in the time that is left."""
    device.power_w, device.bandwidth_hz = power_w, device.snr_hz_per_w * power_w / hardware.cap_snr
    device.snr = hardware.cap_snr * device.p_max_w / power_w
    device.snr_by_time = device.snr_by_log_price = 0.0
    extra_s = corner_s(device, hardware, power_w) - device.least_upload_j / device.p_max_w
    find_segment(device, hardware.levels, slack_s - extra_s)
    cpu_slope = run_on_segment(device, hardware.levels, slack_s - extra_s, slack_s)
    is_idle = device.level == device.slowest
    device.idle_from_s = (device.most_compute_s - device.least_compute_s) + extra_s if is_idle else math.inf
    return Slopes(-cpu_slope, 0.0, 0.0)


@borrowing
def respond(device: Device, hardware: Hardware, price: float, slack_s: float, tolerance: float) -> Slopes:
    """Minimise weighted energy + price * bandwidth, finishing within `slack_s` of the device's floor.

    The last response's arc is tried first. By convexity, if the best response without a limit breaks it,
    then the best allowed response is at that limit. That holds for the cap as it does for the powers.
    """
    cap_is_known = False
    if device.is_capped:
        device.is_capped = corner_s(device, hardware, device.p_max_w) < (
            slack_s + device.least_upload_j / device.p_max_w
        )
        if not device.is_capped:
            device.snr = hardware.cap_snr
    while True:
        if device.is_capped:
            slopes, cap_binds = _respond_on_cap(device, hardware, price, slack_s, tolerance)
            if cap_binds or cap_is_known:
                return slopes
            device.is_capped, device.snr = False, hardware.cap_snr
        slopes = _respond_without_cap(device, hardware, price, slack_s, tolerance)
        if not device.snr > hardware.cap_snr:
            return slopes
        device.is_capped = cap_is_known = True
        device.snr = device.snr_hz_per_w * device.p_max_w / device.bandwidth_hz


@borrowing
def _respond_without_cap(
    device: Device, hardware: Hardware, price: float, slack_s: float, tolerance: float
) -> Slopes:
    final = device.p_min_w == device.p_max_w or device.weight == 0.0
    held_w = device.power_w if device.power_w == device.p_min_w or device.power_w == device.p_max_w else 0.0
    held_w = device.p_max_w if final else held_w
    while True:
        upload_s, slopes = _settle(device, hardware, held_w, price, slack_s, tolerance)
        if final or (held_w == 0.0 and device.p_min_w <= device.power_w <= device.p_max_w):
            return slopes
        if held_w == 0.0:
            held_w, final = device.p_min_w if device.power_w < device.p_min_w else device.p_max_w, True
            continue
        wants_more_power = (device.time_price + device.circuit_price) * upload_s > price * device.bandwidth_hz
        if wants_more_power == (held_w == device.p_max_w):
            return slopes
        held_w = 0.0


@borrowing
def _respond_on_cap(
    device: Device, hardware: Hardware, price: float, slack_s: float, tolerance: float
) -> tuple[Slopes, bool]:
    """The best response at the best modulation, and whether a lower one would cost more."""
    held_w = device.p_min_w if device.power_w <= device.p_min_w else 0.0
    least_price, most_price = 0.0, math.inf
    for _ in range(2):
        upload_s, slopes = _settle(device, hardware, held_w, price, slack_s, tolerance)
        needed_w = hardware.cap_snr * device.bandwidth_hz / device.snr_hz_per_w
        if held_w > 0.0 and needed_w <= held_w:
            return slopes, True
        if held_w == 0.0 and needed_w < device.p_min_w:
            most_price, held_w, corner_w = device.time_price, device.p_min_w, device.p_min_w
        elif held_w > 0.0:
            least_price, held_w, corner_w = device.time_price, 0.0, device.p_min_w
        else:
            least_price, corner_w = device.time_price, device.p_max_w if needed_w > device.p_max_w else 0.0
            break

    weight = device.weight
    if corner_w > 0.0:
        slopes = _rest_in_corner(device, hardware, corner_w, slack_s)
        # The arcs on either side bound the price, which matters where the CPU is at a level too.
        device.time_price = max(least_price, min(device.time_price, most_price))
        upload_s = corner_s(device, hardware, corner_w)
        weight += (
            device.time_price + device.circuit_price - price * device.bandwidth_hz / upload_s
        ) / corner_w
    cap_binds = (
        weight * device.least_upload_j * hardware.cap_h <= price * device.bandwidth_hz * hardware.cap_nats
    )
    return slopes, cap_binds
