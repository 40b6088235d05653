"""The certificate for real devices: the paper's dual function, with levels, draws and the cap."""

import math

from allocator._exact._certificate import ROUNDING, least_compute_cost, least_upload_cost, round_time_terms
from allocator._exact._device import Device, Devices
from allocator._exact._real._hardware import Hardware
from allocator._exact._real._response import corner_s
from allocator._model._cpu_levels import HZ, WATTS
from allocator._numerics._jit import compiled
from allocator._numerics._newton import add


@compiled
def lower_bound(
    devices: Devices,
    hardware: Hardware,
    price: float,
    bandwidth_hz: float,
    time_weight: float,
    deadline_s: float,
) -> float:
    """The dual function at `price` and the devices' prices of time. `time_weight` includes base power."""
    scale, rent, size = round_time_terms(devices, time_weight, deadline_s)
    total, lost = -rent - price * bandwidth_hz, 0.0
    size -= total
    for n in range(len(devices)):
        device, time_price = devices[n], scale * devices[n].time_price
        compute = _least_compute_cost(device, hardware, time_price + device.static_price)
        upload, upload_size = _least_upload_cost(device, hardware, time_price + device.circuit_price, price)
        total, lost = add(total, lost, compute + upload)
        size += compute + upload_size
    bound = total - ROUNDING * size
    return bound if bound > 0.0 else 0.0


@compiled
def _least_compute_cost(device: Device, hardware: Hardware, time_price: float) -> float:
    """With a table the cost is linear between levels, so its minimum is at one."""
    if not device.has_table:
        return least_compute_cost(device, time_price)
    least = math.inf
    for level in range(device.slowest, device.fastest + 1):
        cost_per_s = device.drawn_weight * hardware.levels[level, WATTS] + time_price
        least = min(least, cost_per_s / hardware.levels[level, HZ])
    cost: float = device.cycles * least
    return cost


@compiled
def _least_upload_cost(
    device: Device, hardware: Hardware, time_price: float, price: float
) -> tuple[float, float]:
    """The better of two bounds that both always hold: one ignores the cap, and one is tight on it."""
    uncapped = least_upload_cost(device, time_price, price)
    if not (device.is_capped or device.snr > 0.999 * hardware.cap_snr):
        return uncapped
    capped = _least_cost_on_cap(device, hardware, time_price, price)
    return uncapped if uncapped[0] > capped[0] else capped


@compiled
def _least_cost_on_cap(
    device: Device, hardware: Hardware, time_price: float, price: float
) -> tuple[float, float]:
    # On the cap, bandwidth costs `rent` over the upload time. A power limit's multiplier, whose sign says
    # which limit it is, moves cost between time and energy.
    rent = price * device.payload_nats / hardware.cap_nats
    weight, net_time_price = device.weight, time_price
    at_p_max = rent / corner_s(device, hardware, device.p_max_w) ** 2
    at_p_min = rent / corner_s(device, hardware, device.p_min_w) ** 2
    if time_price > at_p_max:
        weight, net_time_price = weight + (time_price - at_p_max) / device.p_max_w, at_p_max
    elif time_price + weight * device.p_min_w < at_p_min:
        weight, net_time_price = 0.0, time_price + weight * device.p_min_w
    elif time_price < at_p_min:
        weight, net_time_price = max(0.0, weight - (at_p_min - time_price) / device.p_min_w), at_p_min

    # What is left is convex in x, so it lies above its tangent at the cap.
    energy_j = device.least_upload_j * hardware.cap_snr / hardware.cap_nats
    mean = math.sqrt(rent * net_time_price)
    rise = weight * device.least_upload_j * hardware.cap_h / hardware.cap_nats
    size = max(weight, device.weight) * energy_j + 2.0 * mean + rise
    return weight * energy_j + 2.0 * mean - max(0.0, rise - mean), size
