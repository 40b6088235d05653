"""Find the two numbers that couple the devices: the price of bandwidth and the round time.

The round time is held as its slack above the floor that unlimited bandwidth would reach. In a deep fade the
slack is too small a part of the round to survive being added to it.
"""

import math
from typing import NamedTuple

import numpy as np

from allocator._exact._device import Device, Devices, anticipate, efficiency, floor_s, guess_upload, respond
from allocator._numerics._jit import compiled
from allocator._numerics._newton import add, advance, growth, is_closed, limited, log_ratio, open_bracket

BAND_TOLERANCE = 2e-11
TIME_PRICE_TOLERANCE = 1e-9
DEVICE_TOLERANCE = 1e-6
# Prices grow without limit as a deadline nears the shortest round. Stretching it by this share, a fifth of
# the tolerance on constraints, keeps them finite.
STRETCH = 2e-10
# A deadline within this share of the shortest round is stretched.
TIGHT = 1e-4
# Stands for an endless round, where time is free and there is no deadline.
FOREVER_S = 1e30


class Market(NamedTuple):
    """A band on offer at `least_price` or more, and a range of slack at `time_weight` a second."""

    bandwidth_hz: float
    least_price: float
    time_weight: float
    least_slack_s: float
    most_slack_s: float


class Demand(NamedTuple):
    """The devices' responses to a price and a slack, summed, with their slopes."""

    price: float
    slack_s: float
    bandwidth_hz: float
    time_price: float
    time_price_by_time: float
    time_price_by_log_price: float
    bandwidth_by_log_price: float


@compiled
def line_up(devices: Devices) -> float:
    """Set each device's lead on the slowest, and give the floor of the round."""
    round_floor_s = 0.0
    for n in range(len(devices)):
        devices[n].lead_s = floor_s(devices[n])
        round_floor_s = max(round_floor_s, devices[n].lead_s)
    for n in range(len(devices)):
        devices[n].lead_s = round_floor_s - devices[n].lead_s
    return round_floor_s


@compiled
def market_of_one(
    device: Device,
    bandwidth_hz: float,
    price: float,
    time_weight: float,
    fastest_s: float,
    round_s: float,
    deadline_s: float,
) -> Market:
    """For a device that joins a cohort: time is free until `round_s`, and a hertz costs `price` or more."""
    most_slack_s = max(deadline_s, fastest_s * (1.0 + STRETCH)) - floor_s(device)
    free_slack_s = max(0.0, min(round_s - floor_s(device), most_slack_s))
    least_price = max(price, 1e-100)  # with free time and a free band, w1 = 0 has no single answer
    return Market(bandwidth_hz, least_price, time_weight, free_slack_s, most_slack_s)


@compiled
def clear(devices: Devices, market: Market, round_floor_s: float) -> Demand:
    """Leave every device at its optimum.

    Newton's method on both unknowns at once nearly always gets there in a few passes. Where it does not, one
    bracketed search inside another does.
    """
    demand = _first_guess(devices, market, round_floor_s)
    price, slack_s, tolerance = demand.price, demand.slack_s, 0.3
    for _ in range(14):
        demand = _demand(devices, price, slack_s, demand, tolerance)
        if tolerance == DEVICE_TOLERANCE and time_clears(demand, market) and band_clears(demand, market):
            return demand
        price_step, slack_step = _joint_step(demand, market)
        if not math.isfinite(price_step + slack_step):
            break
        price = max(market.least_price, price * growth(price_step))
        slack_s = allowed_slack_s(slack_s * growth(slack_step), market)
        distance = abs(price_step) + abs(slack_step)
        tolerance = DEVICE_TOLERANCE if distance < 1e-3 else min(0.3, distance)
    return _search_price(devices, market, demand)


@compiled
def _first_guess(devices: Devices, market: Market, round_floor_s: float) -> Demand:
    """Guess as if the CPUs alone set the prices of time, and each efficiency were that of an equal share."""
    share_hz = market.bandwidth_hz / len(devices)
    x = np.empty(len(devices))
    cpu_moment = extra_s = 0.0
    for n in range(len(devices)):
        device = devices[n]
        middle_w = 0.25 * device.p_max_w + 0.75 * device.p_min_w
        x[n] = efficiency(device.snr_hz_per_w * middle_w / share_hz)[0]
        device.time_price = 2.0 * device.weight * device.kappa * device.cycles**3
        cpu_moment += device.time_price
        extra_s += device.payload_nats / (share_hz * (2.0 + x[n]) * len(devices))
    cpu_s = (cpu_moment / market.time_weight) ** (1 / 3)
    slack_s = allowed_slack_s(max(0.0, cpu_s - round_floor_s) + extra_s, market)
    per_s3 = (round_floor_s + slack_s) ** -3
    unclaimed = max(0.0, market.time_weight - cpu_moment * per_s3) / len(devices)

    # A device then buys its appetite over the root of the price.
    appetite = 0.0
    for n in range(len(devices)):
        device = devices[n]
        time_price = max(device.time_price * per_s3 + unclaimed, device.weight * device.p_min_w)
        device.bandwidth_hz = math.sqrt(time_price * device.payload_nats / (2.0 + x[n]))
        appetite += device.bandwidth_hz
    price = max(market.least_price, (appetite / market.bandwidth_hz) ** 2)
    for n in range(len(devices)):
        guess_upload(devices[n], price, devices[n].bandwidth_hz / math.sqrt(price), x[n])
        if slack_s == FOREVER_S:
            devices[n].power_w = devices[n].p_min_w
    return Demand(price, slack_s, 0.0, 0.0, 0.0, 0.0, 0.0)


@compiled
def _demand(devices: Devices, price: float, slack_s: float, last: Demand, tolerance: float) -> Demand:
    """One pass over the devices."""
    log_price_change = log_ratio(price, last.price)
    time_change_s = 0.0 if slack_s == last.slack_s else last.slack_s * log_ratio(slack_s, last.slack_s)
    bandwidth_hz = lost_hz = time_price = time_by_time = time_by_price = bandwidth_by_price = 0.0
    for n in range(len(devices)):
        device = devices[n]
        anticipate(device, log_price_change, time_change_s)
        slopes = respond(device, price, device.lead_s + slack_s, tolerance)
        bandwidth_hz, lost_hz = add(bandwidth_hz, lost_hz, device.bandwidth_hz)
        time_price += device.time_price
        time_by_time += slopes.time_price_by_time
        time_by_price += slopes.time_price_by_log_price
        bandwidth_by_price += slopes.bandwidth_by_log_price
    return Demand(price, slack_s, bandwidth_hz, time_price, time_by_time, time_by_price, bandwidth_by_price)


@compiled
def allowed_slack_s(slack_s: float, market: Market) -> float:
    return max(market.least_slack_s, min(slack_s, market.most_slack_s, FOREVER_S))


@compiled
def time_is_held(demand: Demand, market: Market) -> bool:
    """Whether the round time presses against an end of its range."""
    if demand.slack_s >= min(market.most_slack_s, FOREVER_S) and demand.time_price >= market.time_weight:
        return True
    return demand.slack_s <= market.least_slack_s and demand.time_price <= market.time_weight


@compiled
def time_clears(demand: Demand, market: Market) -> bool:
    excess = abs(demand.time_price - market.time_weight)
    return time_is_held(demand, market) or excess <= TIME_PRICE_TOLERANCE * market.time_weight


@compiled
def band_clears(demand: Demand, market: Market) -> bool:
    excess = demand.bandwidth_hz / market.bandwidth_hz - 1.0
    return abs(excess) <= BAND_TOLERANCE or (excess < 0.0 and demand.price <= market.least_price)


@compiled
def step_in_slack(demand: Demand, market: Market) -> tuple[float, float]:
    """Newton's step in log(slack) at this price, and how it grows with a step in log(price)."""
    if time_is_held(demand, market):
        return 0.0, 0.0
    stiffness = -demand.time_price_by_time * demand.slack_s
    if not (stiffness > 0.0 and demand.time_price > 0.0):
        return (2.0 if demand.time_price > market.time_weight else -2.0), 0.0
    step = log_ratio(demand.time_price, market.time_weight) * demand.time_price / stiffness
    return step, demand.time_price_by_log_price / stiffness


@compiled
def step_in_price(demand: Demand, market: Market, slack_step: float, slack_by_price: float) -> float:
    """Newton's step in log(price), given how the slack will move."""
    # Both mixed slopes are second derivatives of one function.
    bandwidth_by_slack = -demand.time_price_by_log_price / demand.price * demand.slack_s
    excess_hz = log_ratio(demand.bandwidth_hz, market.bandwidth_hz) * demand.bandwidth_hz
    stiffness = -demand.bandwidth_by_log_price - bandwidth_by_slack * slack_by_price
    excess_hz += bandwidth_by_slack * slack_step
    return excess_hz / stiffness if stiffness > 0.0 else math.copysign(math.inf, excess_hz)


@compiled
def _joint_step(demand: Demand, market: Market) -> tuple[float, float]:
    """Newton's step in log(price) and log(slack)."""
    slack_step, slack_by_price = step_in_slack(demand, market)
    price_step = limited(step_in_price(demand, market, slack_step, slack_by_price), 4.0)
    price_step = max(price_step, log_ratio(market.least_price, demand.price) - 1e-9)
    return price_step, limited(slack_step + slack_by_price * price_step, 3.0)


@compiled
def _search_price(devices: Devices, market: Market, demand: Demand) -> Demand:
    """Search for the price, with the best round time at each."""
    price, slack_s, bracket, nudge = demand.price, demand.slack_s, open_bracket(), 1e-15
    for _ in range(200):
        demand = _search_slack(devices, market, price, slack_s, demand)
        too_cheap = demand.bandwidth_hz > market.bandwidth_hz
        if band_clears(demand, market) or (is_closed(bracket) and not too_cheap):
            break
        slack_by_price = step_in_slack(demand, market)[1]
        if is_closed(bracket):  # rounding hides the root, so end on the side that fits in the band
            price, nudge = price * (1.0 + nudge), 4.0 * nudge
        else:
            price, bracket = advance(price, step_in_price(demand, market, 0.0, slack_by_price), bracket)
            price = max(price, market.least_price)
        slack_step = limited(slack_by_price * log_ratio(price, demand.price), 3.0)
        slack_s = allowed_slack_s(demand.slack_s * growth(slack_step), market)
    return demand


@compiled
def _search_slack(devices: Devices, market: Market, price: float, slack_s: float, demand: Demand) -> Demand:
    """Search for the round time at which the devices' prices of time sum to the weight of time."""
    bracket = open_bracket()
    for _ in range(200):
        demand = _demand(devices, price, slack_s, demand, DEVICE_TOLERANCE)
        step = step_in_slack(demand, market)[0]
        if time_clears(demand, market) and abs(step) < 0.1 * BAND_TOLERANCE:
            break
        slack_s, bracket = advance(slack_s, step, bracket)
        slack_s = allowed_slack_s(slack_s, market)
        if is_closed(bracket):
            return _straddle(devices, market, bracket.low, bracket.high, demand)
    return demand


@compiled
def _straddle(devices: Devices, market: Market, low_s: float, high_s: float, demand: Demand) -> Demand:
    """Where the prices of time jump between neighbouring floats, mix the two sides to get the right sum."""
    low = _demand(devices, demand.price, low_s, demand, DEVICE_TOLERANCE)
    low_prices = np.empty(len(devices))
    for n in range(len(devices)):
        low_prices[n] = devices[n].time_price
    high = _demand(devices, demand.price, high_s, low, DEVICE_TOLERANCE)
    if low.time_price > high.time_price:
        share = (market.time_weight - high.time_price) / (low.time_price - high.time_price)
        share = max(0.0, min(share, 1.0))  # rounding can move an end just across the root
        for n in range(len(devices)):
            devices[n].time_price += share * (low_prices[n] - devices[n].time_price)
    return high


@compiled
def limiting_device(devices: Devices) -> int:
    """The device whose time weighs most on the round."""
    limiting = 0
    for n in range(len(devices)):
        if devices[n].time_price > devices[limiting].time_price:
            limiting = n
    return limiting
