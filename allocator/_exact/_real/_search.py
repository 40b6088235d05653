"""Find the price of bandwidth and the round time for real devices.

Their prices of time form a staircase in the round time, on which Newton's method alone gets lost. So each
price of bandwidth gets a bracketed search for the round time. That is cheap, since it skips idle devices.
"""

import math
from typing import NamedTuple

import numpy as np

from allocator._exact._device import Devices, anticipate, efficiency, guess_upload
from allocator._exact._prices import (
    BAND_TOLERANCE,
    DEVICE_TOLERANCE,
    FOREVER_S,
    Demand,
    Market,
    allowed_slack_s,
    band_clears,
    step_in_price,
    step_in_slack,
    time_clears,
)
from allocator._exact._real._cpu import delay_s, level_hz
from allocator._exact._real._hardware import Hardware
from allocator._exact._real._response import corner_s, respond
from allocator._numerics._jit import compiled
from allocator._numerics._newton import (
    Bracket,
    add,
    advance,
    growth,
    is_closed,
    limited,
    log_ratio,
    open_bracket,
)

# Steps in the price that trust a rough round time, before each is made exact and the price is bracketed.
QUICK_STEPS = 14
# As shares of the round: how far beyond a kink it is tried, and the width of a bracket that has found a jump.
BEYOND = 1e-14
JUMP_WIDTH = 1e-12


class Trial(NamedTuple):
    """Where a search for the slack starts, how long its first step may be, and how exact it must be."""

    price: float
    slack_s: float
    reach: float
    tolerance: float
    is_quick: bool


@compiled
def clear(devices: Devices, hardware: Hardware, market: Market, round_floor_s: float) -> Demand:
    """Leave every device at its optimum."""
    demand = _first_guess(devices, hardware, market, round_floor_s)
    trial = Trial(demand.price, demand.slack_s, 0.3, 0.3, True)
    bracket, nudge = open_bracket(), 1e-15
    for attempt in range(1, 220):
        demand, width = _search_slack(devices, hardware, market, round_floor_s, trial, demand)
        fits = demand.bandwidth_hz <= market.bandwidth_hz
        if trial.tolerance == DEVICE_TOLERANCE and (
            band_clears(demand, market) or (is_closed(bracket) and fits)
        ):
            break
        # Inside a bracket, the round time is at a jump or matters little to the band.
        slack_step, slack_by_price = (0.0, 0.0) if width > 0.0 else step_in_slack(demand, market)
        slack_step = slack_step if trial.is_quick and abs(slack_step) < 1.0 else 0.0
        price_step = step_in_price(demand, market, slack_step, slack_by_price)
        if trial.is_quick:
            price = demand.price * growth(limited(price_step, 4.0 / (1.0 + 0.25 * attempt)))
        elif is_closed(bracket):  # rounding hides the root, so end on the side that fits in the band
            price, nudge = demand.price * (1.0 + nudge), 4.0 * nudge
        else:
            price, bracket = advance(demand.price, price_step, bracket)
        price = max(price, market.least_price)
        price_step = log_ratio(price, demand.price)
        slack_step = limited(slack_step + slack_by_price * price_step, 1.0)
        distance, is_quick = min(0.3, abs(price_step) + abs(slack_step)), attempt < QUICK_STEPS
        trial = Trial(
            price,
            allowed_slack_s(demand.slack_s * growth(slack_step), market),
            1.01 * width if width > 0.0 else distance,
            distance if is_quick and distance > 1e-3 else DEVICE_TOLERANCE,
            is_quick,
        )
    if width > 0.0:
        _straddle(devices, market, demand)
    return demand


@compiled
def _first_guess(devices: Devices, hardware: Hardware, market: Market, round_floor_s: float) -> Demand:
    """Guess as if all shared the weight of time equally, and each efficiency were that of an equal share."""
    share_hz = market.bandwidth_hz / len(devices)
    x = np.empty(len(devices))
    appetite = extra_s = 0.0
    for n in range(len(devices)):
        device = devices[n]
        time_price = market.time_weight / len(devices) + device.circuit_price
        power_w = max(device.p_min_w, min(0.3 * time_price / device.weight, device.p_max_w))
        power_w = power_w if power_w > 0.0 else 0.25 * device.p_max_w
        x[n] = efficiency(device.snr_hz_per_w * power_w / share_hz)[0]
        per_x = 1.0 / min(1.0 + x[n], hardware.cap_nats)
        # A device then buys its appetite over the root of the price.
        device.bandwidth_hz = math.sqrt((time_price + device.weight * power_w) * device.payload_nats * per_x)
        appetite += device.bandwidth_hz
        extra_s += device.payload_nats * per_x / market.bandwidth_hz
    price = max(market.least_price, (appetite / market.bandwidth_hz) ** 2)
    slack_s = allowed_slack_s(0.2 * round_floor_s + extra_s if market.time_weight > 0.0 else math.inf, market)
    for n in range(len(devices)):
        device, bandwidth_hz = devices[n], devices[n].bandwidth_hz / math.sqrt(price)
        guess_upload(device, price, bandwidth_hz, x[n])
        if slack_s == FOREVER_S and device.circuit_price == 0.0:
            device.power_w = device.p_min_w
        device.is_capped = device.snr > hardware.cap_snr
        if device.is_capped:
            device.power_w = hardware.cap_snr * bandwidth_hz / device.snr_hz_per_w
            device.snr = device.snr_hz_per_w * device.p_max_w / bandwidth_hz
    return Demand(price, slack_s, 0.0, 0.0, 0.0, 0.0, 0.0)


@compiled
def _demand(
    devices: Devices,
    hardware: Hardware,
    market: Market,
    trial: Trial,
    slack_s: float,
    last: Demand,
    again: bool,
) -> Demand:
    """One pass over the devices. If the `last` was of the same trial, idle devices have nothing to do."""
    price, was_low = trial.price, last.time_price > market.time_weight
    log_price_change = log_ratio(price, last.price)
    time_change_s = 0.0 if slack_s == last.slack_s else last.slack_s * log_ratio(slack_s, last.slack_s)
    bandwidth_hz = lost_hz = time_price = time_by_time = time_by_price = bandwidth_by_price = 0.0
    for n in range(len(devices)):
        device = devices[n]
        if was_low:
            device.low_time_price = device.time_price
        else:
            device.high_time_price = device.time_price
        if not (again and device.idle_from_s < device.lead_s + slack_s):
            anticipate(device, log_price_change, time_change_s)
            slopes = respond(device, hardware, price, device.lead_s + slack_s, trial.tolerance)
            device.bandwidth_by_log_price = slopes.bandwidth_by_log_price
            time_by_time += slopes.time_price_by_time
            time_by_price += slopes.time_price_by_log_price
        time_price += device.time_price
        bandwidth_hz, lost_hz = add(bandwidth_hz, lost_hz, device.bandwidth_hz)
        bandwidth_by_price += device.bandwidth_by_log_price
    return Demand(price, slack_s, bandwidth_hz, time_price, time_by_time, time_by_price, bandwidth_by_price)


@compiled
def _search_slack(
    devices: Devices, hardware: Hardware, market: Market, round_floor_s: float, trial: Trial, demand: Demand
) -> tuple[Demand, float]:
    """Search for the round time at which the devices' prices of time sum to the weight of time.

    It stops once the demand for bandwidth is known well enough to correct the price. If a bracket shows
    that, its width in log(slack) is given too, and otherwise 0.
    """
    slack_s, bracket, most_hz, least_hz = trial.slack_s, open_bracket(), math.inf, 0.0
    reach, later_reach = max(trial.reach, 1e-15), min(0.3, abs(log_ratio(trial.price, demand.price)))
    for attempt in range(300):
        demand = _demand(devices, hardware, market, trial, slack_s, demand, attempt > 0)
        step = step_in_slack(demand, market)[0]
        is_last = trial.tolerance == DEVICE_TOLERANCE and band_clears(demand, market)
        miss = max(abs(demand.bandwidth_hz / market.bandwidth_hz - 1.0), BAND_TOLERANCE)
        if time_clears(demand, market) and (is_last or abs(step) < 0.1 * BAND_TOLERANCE):
            break
        is_near = abs(demand.time_price - market.time_weight) < 0.2 * market.time_weight
        if trial.is_quick and not is_last and is_near and abs(step) < min(0.5 * miss, 0.05):
            break

        # Demand for bandwidth falls as the round gets longer, so the bracket's ends bound it.
        most_hz, least_hz = (demand.bandwidth_hz, least_hz) if step > 0.0 else (most_hz, demand.bandwidth_hz)
        if bracket.low == 0.0 or bracket.high == math.inf:
            step, reach = limited(step, reach), max(3.0 * reach, later_reach)
        slack_s, bracket = advance(demand.slack_s, step, bracket)
        if bracket.low > 0.0 and bracket.high < math.inf:
            round_s = round_floor_s + slack_s
            is_jump = bracket.high - bracket.low < JUMP_WIDTH * round_s
            is_known = most_hz - least_hz < 0.1 * miss * market.bandwidth_hz
            if is_closed(bracket) or (is_jump if is_last else is_known):
                return demand, max(log_ratio(bracket.high, bracket.low), 1e-15)
            is_lost = not bracket.low < demand.slack_s * growth(step) < bracket.high
            if is_lost and (attempt < 16 or attempt % 2):
                slack_s = _kink_near(devices, hardware, slack_s, demand.slack_s, bracket, BEYOND * round_s)
        slack_s = allowed_slack_s(slack_s, market)
    return demand, 0.0


@compiled
def _kink_near(
    devices: Devices, hardware: Hardware, wanted_s: float, slack_s: float, bracket: Bracket, beyond_s: float
) -> float:
    """Just beyond the kink in the bracket that is nearest to `wanted_s`, as seen from `slack_s`.

    It gives `wanted_s` if it sees none. Bisection would need forty passes to find a jump.
    """
    is_longer, found_s, least_miss_s = wanted_s > slack_s, wanted_s, math.inf
    for n in range(len(devices)):
        device, level = devices[n], devices[n].level
        if device.idle_from_s < math.inf:
            kink_s = device.idle_from_s - device.lead_s
        elif device.frequency_hz == level_hz(device, hardware.levels, level):
            at_p_max = device.power_w > device.p_min_w and device.is_capped != is_longer
            kink_s = corner_s(device, hardware, device.p_max_w if at_p_max else device.p_min_w)
            kink_s -= device.least_upload_j / device.p_max_w
            kink_s += delay_s(device, hardware.levels, level, 0.0) - device.lead_s
        elif device.has_table:
            kink_s = slack_s - (device.cycles / device.frequency_hz - device.least_compute_s)
            kink_s += delay_s(device, hardware.levels, level - 1 if is_longer else level, 0.0)
        else:
            continue
        kink_s += beyond_s if is_longer else -beyond_s
        is_inside = bracket.low + 0.5 * beyond_s < kink_s < bracket.high - 0.5 * beyond_s
        if is_inside and abs(kink_s - wanted_s) < least_miss_s:
            found_s, least_miss_s = kink_s, abs(kink_s - wanted_s)
    return found_s


@compiled
def _straddle(devices: Devices, market: Market, demand: Demand) -> None:
    """Where the prices of time jump, mix those at the two ends of the bracket to get the right sum."""
    is_low, other_sum = demand.time_price > market.time_weight, 0.0
    for n in range(len(devices)):
        if is_low:
            devices[n].low_time_price = devices[n].time_price
        else:
            devices[n].high_time_price = devices[n].time_price
        other_sum += devices[n].high_time_price if is_low else devices[n].low_time_price
    low_sum, high_sum = (demand.time_price, other_sum) if is_low else (other_sum, demand.time_price)
    share = (market.time_weight - high_sum) / (low_sum - high_sum)
    for n in range(len(devices)):
        device = devices[n]
        device.time_price = device.high_time_price + share * (device.low_time_price - device.high_time_price)
