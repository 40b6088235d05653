"""The exact method: O(N) a step, with a proof of how close each answer is."""

import math

import numpy as np

from allocator._exact._certificate import lower_bound
from allocator._exact._device import Devices, devices_of
from allocator._exact._prices import STRETCH, TIGHT, Market, clear, limiting_device, line_up, time_is_held
from allocator._exact._real._hardware import described
from allocator._exact._real._optimum import optimise_real
from allocator._model import _cost
from allocator._model._allocation import Allocation, InfeasibleError, require_minimiser
from allocator._model._problem import CYCLES, F_MAX, GAIN, P_MAX, PAYLOAD_BITS, Problem
from allocator._model._units import TOLERANCE, Floats
from allocator._numerics._jit import compiled, entry_point
from allocator._numerics._newton import add


def optimal(problem: Problem) -> Allocation:
    """The best allocation, with a lower bound that proves it."""
    require_minimiser(problem)
    deadline_s = problem.deadline_s or math.inf
    choice = np.empty((3, len(problem)))
    given = (problem.noise_w_per_hz, problem.bandwidth_hz, problem.energy_weight, deadline_s, choice)
    energy_j, time_s, objective, bound, price, limiting = (
        optimise_real(problem._table, described(problem), *given)
        if problem._is_real
        else _optimise(problem._table, *given)
    )
    if limiting >= 0:
        raise InfeasibleError(deadline_s, time_s, limiting)
    if not (0.0 < objective < math.inf and time_s <= deadline_s * (1.0 + TOLERANCE)):
        raise ValueError(
            "This problem's numbers are too extreme to solve in double precision. "
            "Check that every quantity is in SI units and that gains are linear."
        )
    if time_s > deadline_s:  # an answer that uses the tolerance can beat the bound
        bound = min(bound, objective)
    return Allocation(
        frequency_hz=choice[0],
        power_w=choice[1],
        bandwidth_hz=choice[2],
        energy_j=energy_j,
        time_s=time_s,
        objective=objective,
        lower_bound=bound,
        bandwidth_price=price,
    )


@entry_point
def _optimise(
    table: Floats, noise: float, bandwidth_hz: float, energy_weight: float, deadline_s: float, choice: Floats
) -> tuple[float, float, float, float, float, int]:
    """Fill `choice`, and give the energy, time, objective, bound, price and -1.

    If the deadline cannot be met, the time is the shortest round and the last entry is the limiting device.
    """
    target_s = deadline_s
    if deadline_s < math.inf and not _is_loose(table, noise, bandwidth_hz, deadline_s):
        shortest_s, limiting = _shortest_round(table, noise, bandwidth_hz)
        if shortest_s > deadline_s * (1.0 + 2.0 * STRETCH):
            return math.nan, shortest_s, math.nan, math.nan, math.nan, limiting
        if deadline_s < shortest_s * (1.0 + TIGHT):
            target_s = max(deadline_s, shortest_s) * (1.0 + STRETCH)

    devices = devices_of(table, noise, energy_weight)
    floor_s = line_up(devices)
    market = Market(bandwidth_hz, 0.0, 1.0 - energy_weight, 0.0, target_s - floor_s)
    demand = clear(devices, market, floor_s)
    binding_s = deadline_s if time_is_held(demand, market) else math.inf
    bound = lower_bound(devices, demand.price, bandwidth_hz, market.time_weight, binding_s)
    energy_j, weighted_j, time_s = _grant(devices, table, noise, bandwidth_hz / demand.bandwidth_hz, choice)
    return energy_j, time_s, weighted_j + market.time_weight * time_s, bound, demand.price, -1


@compiled
def _is_loose(table: Floats, noise: float, bandwidth_hz: float, deadline_s: float) -> bool:
    """Whether equal shares at full speed meet the deadline with room to spare."""
    share_hz = bandwidth_hz / table.shape[1]
    for n in range(table.shape[1]):
        upload_s = _cost.upload_time_s(
            table[PAYLOAD_BITS, n], table[GAIN, n], table[P_MAX, n], share_hz, noise
        )
        if (_cost.compute_time_s(table[CYCLES, n], table[F_MAX, n]) + upload_s) * (1.0 + TIGHT) > deadline_s:
            return False
    return True


@compiled
def _shortest_round(table: Floats, noise: float, bandwidth_hz: float) -> tuple[float, int]:
    """The shortest round, and the device whose time weighs most on it."""
    devices = devices_of(table, noise, 0.0)
    floor_s = line_up(devices)
    demand = clear(devices, Market(bandwidth_hz, 0.0, 1.0, 0.0, math.inf), floor_s)
    return floor_s + demand.slack_s, limiting_device(devices)


@compiled
def _grant(
    devices: Devices, table: Floats, noise: float, fill: float, choice: Floats
) -> tuple[float, float, float]:
    """Write the choice, scaled to fill the band, and give its energy, weighted energy and time."""
    total_j = weighted_j = lost_j = round_s = 0.0
    for n in range(len(devices)):
        device = devices[n]
        frequency_hz, power_w, bandwidth_hz = device.frequency_hz, device.power_w, device.bandwidth_hz * fill
        choice[0, n], choice[1, n], choice[2, n] = frequency_hz, power_w, bandwidth_hz
        upload_s = _cost.upload_time_s(table[PAYLOAD_BITS, n], table[GAIN, n], power_w, bandwidth_hz, noise)
        energy_j = _cost.compute_energy_j(device.kappa, device.cycles, frequency_hz)
        energy_j += _cost.upload_energy_j(power_w, upload_s)
        total_j += energy_j
        weighted_j, lost_j = add(weighted_j, lost_j, device.weight * energy_j)
        round_s = max(round_s, _cost.compute_time_s(device.cycles, frequency_hz) + upload_s)
    return total_j, weighted_j, round_s
