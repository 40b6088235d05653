"""A lower bound on the objective, by Lagrangian duality.

Every step is an inequality in closed form that holds for any prices and any SNR. A search that stopped early
makes the bound loose, never wrong. docs/model.md has the proof.
"""

import math

from allocator._exact._device import Device, Devices, efficiency
from allocator._model import _cost
from allocator._numerics._jit import compiled
from allocator._numerics._newton import add

# Allowance for rounding, as a share of the terms' sizes: about 450 units in the last place. The least
# accurate term is h, which cancellation costs up to 130 of them.
ROUNDING = 1e-13


@compiled
def lower_bound(
    devices: Devices, price: float, bandwidth_hz: float, time_weight: float, deadline_s: float
) -> float:
    """The dual function at `price` and the devices' prices of time. `deadline_s` may be infinite."""
    scale, rent, size = round_time_terms(devices, time_weight, deadline_s)
    total, lost = -rent - price * bandwidth_hz, 0.0
    size -= total
    for n in range(len(devices)):
        device = devices[n]
        compute = least_compute_cost(device, scale * device.time_price)
        upload, upload_size = least_upload_cost(device, scale * device.time_price, price)
        total, lost = add(total, lost, compute + upload)
        size += compute + upload_size
    bound = total - ROUNDING * size
    return bound if bound > 0.0 else 0.0


@compiled
def round_time_terms(devices: Devices, time_weight: float, deadline_s: float) -> tuple[float, float, float]:
    """The factor that makes the prices of time valid, the deadline's term, and that term's size."""
    time_price = lost = 0.0
    for n in range(len(devices)):
        time_price, lost = add(time_price, lost, devices[n].time_price)
    if deadline_s < math.inf and time_price >= time_weight:
        return 1.0, (time_price - time_weight) * deadline_s, time_price * deadline_s
    # With prices that sum to the weight of time, the round time drops out.
    return time_weight / time_price if time_price > 0.0 else 0.0, 0.0, 0.0


@compiled
def least_compute_cost(device: Device, time_price: float) -> float:
    """The minimum over the frequency of weight * energy + time_price * time."""
    best_hz = (time_price / (2.0 * device.weight * device.kappa)) ** (1 / 3) if time_price > 0.0 else 0.0
    best_hz = max(device.f_min_hz, min(best_hz, device.f_max_hz))
    cost: float = device.weight * _cost.compute_energy_j(device.kappa, device.cycles, best_hz)
    return cost + (time_price * _cost.compute_time_s(device.cycles, best_hz) if time_price > 0.0 else 0.0)


@compiled
def least_upload_cost(device: Device, time_price: float, price: float) -> tuple[float, float]:
    """A bound on weight * energy + time_price * time + price * bandwidth, and the size of its terms."""
    x, h = efficiency(device.snr)
    # The tangent to the energy at x.
    slope_j = device.least_upload_j * h / (x * x)
    intercept_j = device.least_upload_j * (device.snr - h) / x

    # The multiplier of a power limit moves cost between time and energy. 0 is always allowed.
    weight, net_time_price = device.weight, time_price
    if not device.p_min_w < device.power_w < device.p_max_w:
        balanced_price = price * device.bandwidth_hz**2 * x / device.payload_nats
        limit_w = device.p_max_w if time_price > balanced_price else device.p_min_w
        shifted_weight = weight + (time_price - balanced_price) / limit_w
        if limit_w == device.power_w and shifted_weight >= 0.0:
            weight, net_time_price = shifted_weight, balanced_price

    # Three terms with a known product sum to at least three times their geometric mean.
    mean = (weight * slope_j * (price * device.payload_nats) * net_time_price) ** (1 / 3)
    size = max(weight, device.weight) * (abs(intercept_j) + slope_j * x) + 3.0 * mean
    return weight * intercept_j + 3.0 * mean, size
