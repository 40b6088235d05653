"""The compiled entry to the exact method for real devices."""

import math

from allocator._exact._device import Device, Devices
from allocator._exact._prices import STRETCH, TIGHT, Market, limiting_device, line_up, time_is_held
from allocator._exact._real._bound import lower_bound
from allocator._exact._real._cpu import dynamic_energy_j
from allocator._exact._real._hardware import Description, hardware_of, real_devices_of
from allocator._exact._real._search import clear
from allocator._model import _cost
from allocator._model._problem import (
    AMPLIFIER,
    BASE,
    CPU_STATIC,
    CYCLES,
    F_MAX,
    GAIN,
    KAPPA,
    P_MAX,
    PAYLOAD_BITS,
    RADIO_CIRCUIT,
)
from allocator._model._units import Floats
from allocator._numerics._jit import compiled, entry_point
from allocator._numerics._newton import add


@entry_point
def optimise_real(
    table: Floats,
    description: Description,
    noise: float,
    bandwidth_hz: float,
    energy_weight: float,
    deadline_s: float,
    choice: Floats,
) -> tuple[float, float, float, float, float, int]:
    """Fill `choice`, and give the energy, time, objective, bound, price and -1.

    If the deadline cannot be met, the time is the shortest round and the last entry is the limiting device.
    """
    hardware, target_s, equal_shares_s = hardware_of(description), deadline_s, 0.0
    if deadline_s < math.inf:
        for n in range(table.shape[1]):
            time_s = full_speed_s(table, description, noise, n, bandwidth_hz / table.shape[1])
            equal_shares_s = max(equal_shares_s, time_s)
    if equal_shares_s * (1.0 + TIGHT) > deadline_s:
        devices, _ = real_devices_of(table, description, noise, 0.0)
        floor_s = line_up(devices)
        quickest = clear(devices, hardware, Market(bandwidth_hz, 0.0, 1.0, 0.0, math.inf), floor_s)
        shortest_s = floor_s + quickest.slack_s
        if shortest_s > deadline_s * (1.0 + 2.0 * STRETCH):
            return math.nan, shortest_s, math.nan, math.nan, math.nan, limiting_device(devices)
        if deadline_s < shortest_s * (1.0 + TIGHT):
            target_s = max(deadline_s, shortest_s) * (1.0 + STRETCH)

    devices, base_price = real_devices_of(table, description, noise, energy_weight)
    floor_s = line_up(devices)
    market = Market(bandwidth_hz, 0.0, (1.0 - energy_weight) + base_price, 0.0, target_s - floor_s)
    demand = clear(devices, hardware, market, floor_s)
    binding_s = deadline_s if time_is_held(demand, market) else math.inf
    bound = lower_bound(devices, hardware, demand.price, bandwidth_hz, market.time_weight, binding_s)
    fill = bandwidth_hz / demand.bandwidth_hz
    energy_j, weighted_j, time_s = _grant(devices, table, description, noise, fill, choice)
    return energy_j, time_s, weighted_j + market.time_weight * time_s, bound, demand.price, -1


@compiled
def _upload_s(
    table: Floats, description: Description, noise: float, n: int, power_w: float, bandwidth_hz: float
) -> float:
    rate = _cost.real_rate_bits_per_s(
        table[GAIN, n], power_w, bandwidth_hz, noise, description[3], description[4]
    )
    time_s: float = table[PAYLOAD_BITS, n] / rate
    return time_s


@compiled
def full_speed_s(table: Floats, description: Description, noise: float, n: int, bandwidth_hz: float) -> float:
    """Device n's time at f_max and p_max."""
    compute_s: float = _cost.compute_time_s(table[CYCLES, n], table[F_MAX, n])
    return compute_s + _upload_s(table, description, noise, n, table[P_MAX, n], bandwidth_hz)


@compiled
def busy_costs(
    device: Device, table: Floats, description: Description, noise: float, n: int
) -> tuple[float, float]:
    """The energy, without base power, and the time of what device n has chosen."""
    compute_s = _cost.compute_time_s(device.cycles, device.frequency_hz)
    upload_s = _upload_s(table, description, noise, n, device.power_w, device.bandwidth_hz)
    energy_j = dynamic_energy_j(device, description[0], table[KAPPA, n]) + table[CPU_STATIC, n] * compute_s
    energy_j += _cost.radio_draw_w(device.power_w, table[AMPLIFIER, n], table[RADIO_CIRCUIT, n]) * upload_s
    return energy_j, compute_s + upload_s


@compiled
def _grant(
    devices: Devices, table: Floats, description: Description, noise: float, fill: float, choice: Floats
) -> tuple[float, float, float]:
    """Write the choice, scaled to fill the band. Give its energy, weighted `busy_costs`, and time."""
    total_j = weighted_j = lost_j = round_s = base_w = 0.0
    for n in range(len(devices)):
        device = devices[n]
        device.bandwidth_hz *= fill
        choice[0, n], choice[1, n], choice[2, n] = device.frequency_hz, device.power_w, device.bandwidth_hz
        energy_j, time_s = busy_costs(device, table, description, noise, n)
        total_j += energy_j
        weighted_j, lost_j = add(weighted_j, lost_j, device.drawn_weight * energy_j)
        round_s = max(round_s, time_s)
        base_w += table[BASE, n]
    return total_j + base_w * round_s, weighted_j, round_s
