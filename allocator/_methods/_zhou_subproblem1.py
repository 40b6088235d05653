"""Subproblem 1 of Zhou et al.: the frequencies and the round's length, for given upload times."""

import math

import numpy as np
from scipy.optimize import brentq

from allocator._model import _cost
from allocator._model._allocation import require_minimiser
from allocator._model._problem import Problem
from allocator._model._units import Floats


def best_frequencies(problem: Problem, upload_s: Floats) -> tuple[Floats, float]:
    """Minimise w1 sum(u kappa C f^2) + w2 T, and return f and T.

    T is infinite if time costs nothing and there is no deadline. A deadline that f_max cannot meet leaves
    the late devices at f_max: the caller checks for that.
    """
    require_minimiser(problem)
    round_s = _best_round_s(problem, upload_s)
    compute_s = np.maximum(round_s - upload_s, _cost.compute_time_s(problem.cycles, problem.f_max_hz))
    return np.clip(problem.cycles / compute_s, problem.f_min_hz, problem.f_max_hz), round_s


def _best_round_s(problem: Problem, upload_s: Floats) -> float:
    """Solve the dual (17), in which T is the multiplier of sum(lambda) = w2.

    Stationarity gives lambda_n = 2 w1 u_n kappa f_n^3 at f_n = C_n / (T - t_n), which is equation (16), so
    one root in T remains. The bounds on f stay in: a device at f_min finishes early and has lambda_n = 0.
    """
    longest_s = math.inf if problem.deadline_s is None else problem.deadline_s
    time_weight = 1.0 - problem.energy_weight
    if time_weight == 0.0:
        return longest_s
    per_cubed_hz = 2.0 * problem.energy_weight * problem.device_energy_weight * problem.kappa / time_weight
    fastest_s = _cost.compute_time_s(problem.cycles, problem.f_max_hz)

    def surplus(round_s: float) -> float:
        frequency_hz = problem.cycles / np.maximum(round_s - upload_s, fastest_s)
        binding_hz = np.where(frequency_hz >= problem.f_min_hz, frequency_hz, 0.0)
        return math.cbrt(per_cubed_hz @ binding_hz**3) - 1.0

    low_s = float(np.max(upload_s + fastest_s))
    if surplus(low_s) <= 0.0:
        return min(low_s, longest_s)
    high_s = low_s + 2.0 * math.cbrt(per_cubed_hz @ problem.cycles**3)
    return min(float(brentq(surplus, low_s, high_s, xtol=1e-15 * low_s, rtol=1e-14, maxiter=500)), longest_s)
