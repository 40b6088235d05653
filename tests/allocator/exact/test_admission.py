from dataclasses import replace

import numpy as np
import pytest

from allocator import InfeasibleError, solve
from allocator._exact._admission import least_bandwidth_hz
from benchmarks.stress_solver import random_problem


def time_s(problem, bandwidth_hz):
    snr = problem.gain * problem.p_max_w / (problem.noise_w_per_hz * bandwidth_hz)
    return problem.cycles / problem.f_max_hz + problem.payload_bits * np.log(2) / (
        bandwidth_hz * np.log1p(snr)
    )


def test_the_least_bandwidth_finishes_exactly_on_time_or_none_does():
    enough = []
    for seed in range(300):
        problem = random_problem(seed)
        round_s = 1.001 * np.median(time_s(problem, 1e6))
        least_hz = least_bandwidth_hz(problem, round_s)
        finite = np.isfinite(least_hz)
        assert np.array_equal(finite, time_s(problem, 1e40) < round_s)
        assert time_s(problem, np.where(finite, least_hz, 1.0))[finite] == pytest.approx(round_s, rel=1e-10)
        enough.extend(finite)
    assert 0.5 < np.mean(enough) < 0.95


def test_a_cohort_is_feasible_exactly_when_its_needs_fit_in_the_band():
    for seed in range(200):
        problem = random_problem(seed)
        round_s = 1.5 * time_s(problem, 1e40).max()
        fitting = replace(
            problem, deadline_s=round_s, bandwidth_hz=least_bandwidth_hz(problem, round_s).sum()
        )
        assert solve(fitting).time_s == pytest.approx(round_s, rel=1e-9)
        with pytest.raises(InfeasibleError):
            solve(replace(fitting, bandwidth_hz=0.99 * fitting.bandwidth_hz))
