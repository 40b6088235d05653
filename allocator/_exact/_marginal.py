"""What it would cost to add a device to a cohort, at the cohort's prices."""

import math

import numpy as np

from allocator._exact._device import devices_of, floor_s
from allocator._exact._prices import STRETCH, Market, clear
from allocator._model import _cost
from allocator._model._allocation import require_minimiser
from allocator._model._problem import GAIN, PAYLOAD_BITS, Problem
from allocator._model._units import Floats
from allocator._numerics._jit import entry_point


def marginal_cost(problem: Problem, bandwidth_price: float, round_s: float) -> Floats:
    """Each device's least w1 u E + bandwidth_price B + w2 max(0, its time - round_s), in objective units.

    The device takes at most the whole band and meets the deadline. Its cost is infinite if it cannot.
    """
    for name, value in (("bandwidth_price", bandwidth_price), ("round_s", round_s)):
        if not 0.0 <= value < math.inf:
            raise ValueError(f"{name} is {value}, but must be finite and at least 0.")
    require_minimiser(problem)
    return _marginal_cost(
        problem._table,
        problem.noise_w_per_hz,
        problem.bandwidth_hz,
        problem.energy_weight,
        problem.deadline_s or math.inf,
        float(bandwidth_price),
        float(round_s),
    )


@entry_point
def _marginal_cost(
    table: Floats,
    noise: float,
    bandwidth_hz: float,
    energy_weight: float,
    deadline_s: float,
    price: float,
    round_s: float,
) -> Floats:
    devices = devices_of(table, noise, energy_weight)
    time_weight = 1.0 - energy_weight
    costs = np.empty(len(devices))
    for n in range(len(devices)):
        device, gain, payload_bits = devices[n], table[GAIN, n], table[PAYLOAD_BITS, n]
        fastest_s = _cost.upload_time_s(payload_bits, gain, device.p_max_w, bandwidth_hz, noise)
        fastest_s += device.least_compute_s
        if fastest_s > deadline_s * (1.0 + 2.0 * STRETCH):
            costs[n] = math.inf
            continue
        # The device is a cohort of one, to which time is free until round_s and bandwidth is never cheaper.
        own_floor_s = floor_s(device)
        most_slack_s = max(deadline_s, fastest_s * (1.0 + STRETCH)) - own_floor_s
        free_slack_s = max(0.0, min(round_s - own_floor_s, most_slack_s))
        least_price = max(price, 1e-100)  # with free time and a free band, w1 = 0 has no single answer
        clear(
            devices[n : n + 1],
            Market(bandwidth_hz, least_price, time_weight, free_slack_s, most_slack_s),
            own_floor_s,
        )

        upload_s = _cost.upload_time_s(payload_bits, gain, device.power_w, device.bandwidth_hz, noise)
        energy_j = _cost.compute_energy_j(device.kappa, device.cycles, device.frequency_hz)
        energy_j += _cost.upload_energy_j(device.power_w, upload_s)
        late_s = _cost.compute_time_s(device.cycles, device.frequency_hz) + upload_s - round_s
        costs[n] = device.weight * energy_j + price * device.bandwidth_hz
        if late_s > 1e-11 * round_s:
            costs[n] += time_weight * late_s
    return costs
