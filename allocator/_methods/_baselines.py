"""The baselines of Zhou et al. (ICDCS 2022), sections VII-B and VII-C."""

import numpy as np
from numpy.typing import ArrayLike

from allocator._methods._start_points import Uplink, planned_from, start_point
from allocator._methods._zhou_subproblem1 import best_frequencies
from allocator._methods._zhou_subproblem2 import best_uplink
from allocator._model import _paper
from allocator._model._allocation import Allocation, priced, upload_times_s
from allocator._model._problem import Problem

LOWEST_RANDOM_HZ = 0.1e9


def comm_only(problem: Problem, *, start: str | tuple[ArrayLike, ArrayLike] = "half-band") -> Allocation:
    """Fix f = C / (T - the start's longest upload), then optimise power and bandwidth."""
    return planned_from(problem, start, _comm_only)


def _comm_only(problem: Problem, uplink: Uplink) -> Allocation:
    longest_s = np.full(len(problem), upload_times_s(problem, *uplink).max())
    frequency_hz, round_s = best_frequencies(problem, longest_s)
    return priced(problem, frequency_hz, *best_uplink(problem, frequency_hz, round_s, uplink).uplink)


def comp_only(problem: Problem, *, start: str | tuple[ArrayLike, ArrayLike] = "half-band") -> Allocation:
    """Keep the start's power and bandwidth, and optimise the frequencies."""
    return planned_from(problem, start, _comp_only)


def _comp_only(problem: Problem, uplink: Uplink) -> Allocation:
    frequency_hz, _ = best_frequencies(problem, upload_times_s(problem, *uplink))
    return priced(problem, frequency_hz, *uplink)


def random_frequency(problem: Problem, *, seed: int = 0) -> Allocation:
    """f uniform from 0.1 GHz to f_max, at p_max on an equal share of the band."""
    lowest_hz = np.clip(LOWEST_RANDOM_HZ, problem.f_min_hz, problem.f_max_hz)
    frequency_hz = np.random.default_rng(seed).uniform(lowest_hz, problem.f_max_hz)
    return priced(problem, frequency_hz, *start_point(problem, "full-band"))


def random_power(problem: Problem, *, seed: int = 0) -> Allocation:
    """p uniform in decibels from 0 dBm to p_max, at f_max on an equal share of the band."""
    p_max_w, bandwidth_hz = start_point(problem, "full-band")
    lowest_w = np.clip(_paper.P_MIN_W, problem.p_min_w, p_max_w)
    power_w = lowest_w * (p_max_w / lowest_w) ** np.random.default_rng(seed).random(len(problem))
    return priced(problem, problem.f_max_hz.copy(), np.minimum(power_w, p_max_w), bandwidth_hz)
