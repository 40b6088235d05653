"""What it would cost to add a device to a cohort, at the cohort's prices."""

import math

import numpy as np

from allocator._exact._device import devices_of, floor_s
from allocator._exact._prices import STRETCH, clear, market_of_one
from allocator._exact._real._hardware import described
from allocator._exact._real._joining import real_marginal_cost
from allocator._model import _cost
from allocator._model._allocation import require_minimiser
from allocator._model._problem import GAIN, PAYLOAD_BITS, Problem
from allocator._model._units import Floats
from allocator._numerics._jit import entry_point


def marginal_cost(
    problem: Problem, bandwidth_price: float, round_s: float, *, cohort_base_w: float = 0.0
) -> Floats:
    """Each device's least w1 u E + bandwidth_price B + w2 max(0, its time - round_s), in objective units.

    The device takes at most the whole band and meets the deadline. Its cost is infinite if it cannot.
    E includes its base power until it or the round ends, whichever is later. `cohort_base_w` is the sum of
    u Pb over the cohort, which a late device keeps waiting: w1 times that adds to w2.
    """
    for name, value in (
        ("bandwidth_price", bandwidth_price),
        ("round_s", round_s),
        ("cohort_base_w", cohort_base_w),
    ):
        if not 0.0 <= value < math.inf:
            raise ValueError(f"{name} is {value}, but must be finite and at least 0.")
    if cohort_base_w == 0.0:
        require_minimiser(problem)
    given = (
        problem.noise_w_per_hz,
        problem.bandwidth_hz,
        problem.energy_weight,
        problem.deadline_s or math.inf,
        float(bandwidth_price),
        float(round_s),
    )
    if problem._is_real or cohort_base_w > 0.0:
        return real_marginal_cost(problem._table, described(problem), float(cohort_base_w), *given)
    return _marginal_cost(problem._table, *given)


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
        market = market_of_one(device, bandwidth_hz, price, time_weight, fastest_s, round_s, deadline_s)
        clear(devices[n : n + 1], market, floor_s(device))

        upload_s = _cost.upload_time_s(payload_bits, gain, device.power_w, device.bandwidth_hz, noise)
        energy_j = _cost.compute_energy_j(device.kappa, device.cycles, device.frequency_hz)
        energy_j += _cost.upload_energy_j(device.power_w, upload_s)
        late_s = _cost.compute_time_s(device.cycles, device.frequency_hz) + upload_s - round_s
        costs[n] = device.weight * energy_j + price * device.bandwidth_hz
        if late_s > 1e-11 * round_s:
            costs[n] += time_weight * late_s
    return costs
