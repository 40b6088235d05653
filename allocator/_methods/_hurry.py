"""Bring a choice that misses the deadline back within it, on the bandwidth that each device has."""

import numpy as np

from allocator._model import _cost
from allocator._model._allocation import upload_times_s
from allocator._model._problem import Problem
from allocator._model._units import Floats


def hurried(
    problem: Problem, frequency_hz: Floats, power_w: Floats, bandwidth_hz: Floats
) -> tuple[Floats, Floats]:
    """Each late device's frequency, and then its power, raised just enough or to its limit."""
    if problem.deadline_s is not None:
        left_s = problem.deadline_s - upload_times_s(problem, power_w, bandwidth_hz)
        needed_hz = problem.cycles / np.maximum(left_s, problem.cycles / problem.f_max_hz)
        frequency_hz = np.clip(needed_hz, frequency_hz, problem.f_max_hz)
        left_s = problem.deadline_s - _cost.compute_time_s(problem.cycles, frequency_hz)
        power_w = np.maximum(power_w, nearest_power_w(problem, bandwidth_hz, np.maximum(left_s, 0.0)))
    return frequency_hz, power_w


def nearest_power_w(problem: Problem, bandwidth_hz: Floats, upload_s: Floats) -> Floats:
    """The least allowed power that comes nearest to uploading in `upload_s`."""
    with np.errstate(over="ignore", divide="ignore"):
        nats = problem.payload_bits * _cost.LN2 / (bandwidth_hz * upload_s)
        nats = np.minimum(nats, (problem.max_bits_per_hz or np.inf) * _cost.LN2)
        snr = np.expm1(nats / problem.rate_efficiency)
        power_w = snr * problem.noise_w_per_hz * bandwidth_hz / problem.gain
    return np.clip(power_w, problem.p_min_w, problem.p_max_w)
