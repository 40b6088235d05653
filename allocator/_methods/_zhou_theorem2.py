"""Theorem 2 and Appendix B of Zhou et al.: minimise sum(nu (p d - beta G)) subject to G >= r_min.

The efficiency x = ln(1 + SNR) is the paper's ln(Lambda). Unlike the printed Lagrangian, ours keeps the
limits on power, so the answer is feasible and exact. It is the printed one wherever no limit binds.
"""

import math
from typing import NamedTuple

import numpy as np

from allocator._model._cost import LN2
from allocator._model._problem import Problem
from allocator._model._units import Floats
from allocator._numerics._jit import compiled, entry_point

# Bisection stops when (width of the bracket in log mu) x (share of the band misplaced) is this small.
PRICE_TOLERANCE = 1e-10


class Links(NamedTuple):
    """What stays fixed while (nu, beta) moves. The last four are where G = r_min meets each power limit."""

    payload_bits: Floats
    noise_over_gain: Floats
    least_rate: Floats
    p_min_w: Floats
    p_max_w: Floats
    band_hz: float
    p_max_hz: Floats
    p_min_hz: Floats
    p_max_price: Floats
    p_min_price: Floats


def links_for(problem: Problem, allowed_s: Floats, p_min_w: Floats, enough_hz: Floats) -> Links:
    """Links that must upload within `allowed_s`, which `enough_hz` is known to achieve at p_max."""
    noise_over_gain = problem.noise_w_per_hz / problem.gain
    least_rate = problem.payload_bits / allowed_s
    nats_per_s = least_rate * LN2
    # At low SNR the bandwidth is badly conditioned, and rounding must not put it above one that works.
    at_p_max = np.maximum(
        _efficiencies(problem.p_max_w / (noise_over_gain * nats_per_s)), nats_per_s / enough_hz
    )
    at_p_min = np.minimum(_efficiencies(p_min_w / (noise_over_gain * nats_per_s)), at_p_max)
    with np.errstate(divide="ignore"):
        p_min_hz = nats_per_s / at_p_min
    return Links(
        problem.payload_bits.copy(),
        noise_over_gain,
        least_rate,
        p_min_w.copy(),
        problem.p_max_w.copy(),
        problem.bandwidth_hz,
        nats_per_s / at_p_max,
        p_min_hz,
        _power_saved(at_p_max),
        _power_saved(at_p_min),
    )


@compiled
def _rate_gained(x: float) -> float:
    """x - 1 + exp(-x): the nats a second that one more hertz adds at a fixed power."""
    if x < 1e-3:
        return x * x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x / 120)))
    return x + math.expm1(-x)


@entry_point
def _power_saved(efficiency: Floats) -> Floats:
    """(x - 1) exp(x) + 1: the power, over N0 / g, that one more hertz saves at a fixed rate."""
    return np.array([math.exp(x) * _rate_gained(x) for x in efficiency])


@entry_point
def _efficiencies(ratios: Floats) -> Floats:
    """Solve expm1(x) / x = ratio. Zero where no bandwidth is enough."""
    found = np.zeros_like(ratios)
    for n, ratio in enumerate(ratios):
        if ratio > 1.0:
            target = math.log(ratio)
            x = 2.0 * target
            for _ in range(50):
                tail = -math.expm1(-x)
                slope = 0.5 if x < 1e-4 else 1.0 / tail - 1.0 / x
                step = (x + math.log(tail / x) - target) / slope
                x -= step
                if abs(step) <= 1e-10 * x + 1e-15:
                    break
            found[n] = max(x, 0.0)
    return found


@compiled
def _efficiency_at_fixed_rate(price: float) -> float:
    """1 + W((price - 1) / e) with price = mu / j: equation (A.4), accurate at W's branch point too."""
    if price < 1e-6:
        root = math.sqrt(2.0 * price)
        return root * (1.0 - root * (1 / 3 - root * (11 / 72 - root * 43 / 540)))
    x = math.log1p(math.sqrt(2.0 * price) + price / (1.0 + math.log1p(0.1 * price)))
    for _ in range(20):
        decay = math.expm1(-x)
        step = (x + decay - price * (1.0 + decay if x < 5.0 else math.exp(-x))) / x
        step /= 1.0 - 0.5 * step * (1.0 + 1.0 / x)  # Halley
        x -= step
        if abs(step) < 1e-4 * min(x, 1.0):
            break
    return x


@compiled
def _efficiency_at_fixed_power(price: float) -> float:
    """Solve x - 1 + exp(-x) = price: equation (34) for a device at a power limit."""
    root = math.sqrt(2.0 * price)
    if price < 1e-6:
        return root * (1.0 + root * (1 / 6 + root * (1 / 36 + root / 270)))
    x = root + price / 3.0 if price < 1.0 else price + 1.0
    for _ in range(20):
        decay = math.expm1(-x)
        step = (x + decay - price) / -decay
        step /= 1.0 + 0.5 * step * (1.0 + decay) / decay  # Halley
        x -= step
        if abs(step) < 1e-4 * x:
            break
    return x


@compiled
def _efficiency_at_fixed_point(price: float) -> float:
    """Solve (x - 1 + exp(-x)) (expm1(x) / x)^2 = price: the same, once nu and beta follow (22) and (23)."""
    target = math.log(price)
    x = min(math.sqrt(2.0 * price), 1.0 + math.log1p(price))
    for _ in range(50):
        tail, gained = -math.expm1(-x), _rate_gained(x)
        slope = x * tail / gained + 2.0 * gained / tail  # in log x
        step = (math.log(gained) + 2.0 * (x + math.log(tail / x)) - target) / slope
        x *= math.exp(-step)
        if abs(step) < 1e-8:
            break
    return x


@compiled
def _demand(
    links: Links, j: Floats, reward: Floats, break_even: Floats, settled: bool, mu: float, out: Floats
) -> float:
    """Write each device's best power and bandwidth at the price mu, and return the band's excess share."""
    total_hz = 0.0
    for n in range(len(j)):
        price = mu / j[n]
        if mu < break_even[n] or price <= links.p_min_price[n]:
            eager = mu < break_even[n]
            power_w = links.p_max_w[n] if eager else links.p_min_w[n]
            width_hz = links.p_max_hz[n] if eager else links.p_min_hz[n]
            if settled:
                x = _efficiency_at_fixed_point(mu / reward[n])
            else:
                x = _efficiency_at_fixed_power(min(mu / reward[n], 700.0))
            width_hz = max(width_hz, power_w / (links.noise_over_gain[n] * math.expm1(x)))
        elif price >= links.p_max_price[n]:
            power_w, width_hz = links.p_max_w[n], links.p_max_hz[n]
        else:
            x = _efficiency_at_fixed_rate(price)
            width_hz = links.least_rate[n] * LN2 / x
            power_w = math.expm1(x) * links.noise_over_gain[n] * width_hz
        out[0, n], out[1, n] = power_w, width_hz
        total_hz += width_hz
    return total_hz / links.band_hz - 1.0


def has_spare_band(links: Links) -> bool:
    """Whether there is any choice. If not, every device needs p_max and all of its bandwidth."""
    return bool(links.p_max_hz.sum() < links.band_hz * (1.0 - 1e-10))


def solve_subtractive(links: Links, nu: Floats, beta: Floats, mu: float) -> tuple[Floats, Floats, float]:
    """Solve SP2_v2 from a guess of mu, and return the powers, the bandwidths and mu."""
    j = nu * links.payload_bits * links.noise_over_gain
    reward = nu * beta / LN2
    # Below this price tau = 0 and the device's coefficient in the linear programme (A.6) is negative.
    break_even = j * _power_saved(np.log(np.maximum(reward / j, 1.0)))
    return _clear_band(links, j, reward, break_even, False, mu)


def solve_fixed_point(links: Links, weight: Floats) -> tuple[Floats, Floats]:
    """The powers and bandwidths at which phi = 0: those of least weighted upload energy.

    There a device is either at its least rate, which fixes nu, or at p_min, which leaves one equation in x.
    """
    j = weight * links.payload_bits * links.noise_over_gain / links.least_rate
    with np.errstate(divide="ignore"):  # a device with p_min = 0 never uses its entry
        reward = weight * links.payload_bits * LN2 * links.noise_over_gain**2 / links.p_min_w
    guess = float(np.median(j * links.p_max_price))
    power_w, bandwidth_hz, _ = _clear_band(links, j, reward, np.zeros_like(j), True, guess)
    return power_w, bandwidth_hz


@entry_point
def _clear_band(
    links: Links, j: Floats, reward: Floats, break_even: Floats, settled: bool, mu: float
) -> tuple[Floats, Floats, float]:
    """Bisect on mu until the bandwidths fill the band, which must have some to spare."""
    trial, cheap, dear = np.empty((3, 2, len(j)))
    low, high, over, under, stride = 0.0, math.inf, math.inf, -math.inf, 1.05
    for _ in range(400):
        excess = _demand(links, j, reward, break_even, settled, mu, trial)
        closing_in = abs(excess) < 0.3 * min(over, -under) or low == 0.0 or high == math.inf
        if excess > 0.0:
            low, over, cheap, trial = mu, excess, trial, cheap
        else:
            high, under, dear, trial = mu, excess, trial, dear
        if low == 0.0 or high == math.inf:
            mu = mu / stride if low == 0.0 else mu * stride
            stride = min(stride * stride, 1e10)
        elif (high / low - 1.0) * min(over, -under) > PRICE_TOLERANCE:
            # Cutting where the chord crosses zero finds the same root in fewer steps.
            mu = low * (high / low) ** (over / (over - under) if closing_in else 0.5)
        else:
            break

    # A device whose break-even price lies in the bracket takes the band that is left, as (A.6) has it do.
    # The mixture is feasible because G is concave.
    share = under / (under - over)
    mixed = dear + share * (cheap - dear)
    return np.minimum(np.maximum(mixed[0], links.p_min_w), links.p_max_w), mixed[1], mu
