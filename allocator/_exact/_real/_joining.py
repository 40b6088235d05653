"""The compiled entry to marginal costs for real devices."""

import math

import numpy as np

from allocator._exact._device import floor_s
from allocator._exact._prices import STRETCH, market_of_one
from allocator._exact._real._hardware import Description, hardware_of, real_devices_of
from allocator._exact._real._optimum import busy_costs, full_speed_s
from allocator._exact._real._search import clear
from allocator._model._problem import BASE
from allocator._model._units import Floats
from allocator._numerics._jit import entry_point


@entry_point
def real_marginal_cost(
    table: Floats,
    description: Description,
    cohort_base_w: float,
    noise: float,
    bandwidth_hz: float,
    energy_weight: float,
    deadline_s: float,
    price: float,
    round_s: float,
) -> Floats:
    hardware = hardware_of(description)
    devices, _ = real_devices_of(table, description, noise, energy_weight)
    costs = np.empty(len(devices))
    for n in range(len(devices)):
        device = devices[n]
        fastest_s = full_speed_s(table, description, noise, n, bandwidth_hz)
        if fastest_s > deadline_s * (1.0 + 2.0 * STRETCH):
            costs[n] = math.inf
            continue
        base_price = device.drawn_weight * table[BASE, n]
        time_weight = (1.0 - energy_weight) + energy_weight * cohort_base_w + base_price
        market = market_of_one(device, bandwidth_hz, price, time_weight, fastest_s, round_s, deadline_s)
        clear(devices[n : n + 1], hardware, market, floor_s(device))
        energy_j, time_s = busy_costs(device, table, description, noise, n)
        costs[n] = device.drawn_weight * energy_j + base_price * round_s + price * device.bandwidth_hz
        if time_s - round_s > 1e-11 * round_s:
            costs[n] += time_weight * (time_s - round_s)
    return costs
