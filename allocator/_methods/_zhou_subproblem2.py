"""Subproblem 2 of Zhou et al., by Algorithm 1: the uplink of least energy, for given frequencies."""

import math
from dataclasses import dataclass

import numpy as np

from allocator._methods._start_points import Uplink
from allocator._methods._zhou_theorem2 import has_spare_band, links_for, solve_fixed_point, solve_subtractive
from allocator._model import _cost
from allocator._model._allocation import upload_times_s
from allocator._model._problem import Problem
from allocator._model._units import Floats

# The paper names these constants and gives no values.
XI = 0.5
EPSILON = 0.01
MAX_STEPS = 100
STEP_LENGTHS = [XI**j for j in range(8)]
RESIDUAL_TOLERANCE = 1e-4


@dataclass(frozen=True)
class UplinkSearch:
    """Algorithm 1's answer, with |phi| and the weighted upload energy after each of its steps."""

    uplink: Uplink
    residuals: list[float]
    energies_j: list[float]
    stalled: bool = False


def best_uplink(problem: Problem, frequency_hz: Floats, round_s: float, start: Uplink) -> UplinkSearch:
    """Minimise sum(u p d / G) so that all finish within `round_s`, which `start` must achieve."""
    weight = problem.device_energy_weight
    links = links_for(problem, _allowed_s(problem, frequency_hz, round_s, start), problem.p_min_w, start[1])

    def implied(uplink: Uplink) -> Floats:
        """The rows (nu, beta) of equations (22) and (23), without the common factor w1 R_g."""
        upload_s = upload_times_s(problem, *uplink)
        return np.array(
            [weight * upload_s / problem.payload_bits, _cost.upload_energy_j(uplink[0], upload_s)]
        )

    alpha = implied(start)
    start_j = float(weight @ alpha[1])
    if not has_spare_band(links):
        return UplinkSearch(start, [0.0], [start_j])

    power_w, bandwidth_hz, mu = solve_subtractive(links, alpha[0], alpha[1], start_j / links.band_hz)
    target = implied((power_w, bandwidth_hz))
    residuals, energies_j = [], []
    for _ in range(MAX_STEPS):
        energies_j.append(float(weight @ target[1]))
        shares = weight * target[1] / energies_j[-1]
        residuals.append(_residual(alpha, target, shares))
        if residuals[-1] <= RESIDUAL_TOLERANCE:
            found = (power_w, bandwidth_hz) if energies_j[-1] < start_j else start
            return UplinkSearch(found, residuals, energies_j)
        sigma = target - alpha  # -phi / G, equation (30)
        for length in STEP_LENGTHS:
            trial = alpha + length * sigma
            power_w, bandwidth_hz, mu = solve_subtractive(links, trial[0], trial[1], mu)
            target = implied((power_w, bandwidth_hz))
            if _residual(trial, target, shares) <= (1.0 - EPSILON * length) * residuals[-1]:
                alpha = trial
                break
        else:
            break
    # SP2_v2's solution jumps where (A.6) changes its vertex, so phi is not smooth and no step may shrink it.
    return UplinkSearch(solve_fixed_point(links, weight), residuals, energies_j, stalled=True)


def _residual(alpha: Floats, target: Floats, shares: Floats) -> float:
    """|phi|, with each entry made relative and weighted by its device's share of the energy."""
    return math.sqrt(np.sum((alpha / target - 1.0) ** 2 @ shares))


def _allowed_s(problem: Problem, frequency_hz: Floats, round_s: float, start: Uplink) -> Floats:
    """d / r_min: the longest that each upload may take."""
    upload_s = upload_times_s(problem, *start)
    if math.isfinite(round_s):
        compute_s: Floats = _cost.compute_time_s(problem.cycles, frequency_hz)
        return np.maximum(round_s - compute_s, upload_s)
    # A longer upload would alone cost more than the start does, so this limit never binds.
    weight = problem.device_energy_weight
    never_s: Floats = 2.0 * (weight @ _cost.upload_energy_j(start[0], upload_s)) / (weight * problem.p_min_w)
    return never_s
