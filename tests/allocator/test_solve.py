import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from allocator import InfeasibleError, Problem, solve

PROBLEM = Problem(gain=[1e-10, 1e-12], cycles=1e8, payload_bits=1e5)


@pytest.mark.parametrize(
    ("typed", "meant"), [("optimum", "optimal"), ("full_speed", "full-speed"), ("CVX", "cvxpy")]
)
def test_an_unknown_method_gets_the_nearest_name(typed, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        solve(PROBLEM, typed)


def test_an_unknown_option_is_named():
    with pytest.raises(ValueError, match=r"'optimal' has no option 'deadline_s'.*to Problem instead"):
        solve(PROBLEM, deadline_s=1)
    with pytest.raises(ValueError, match="Did you mean 'power_w'"):
        solve(PROBLEM, lambda problem, power_w: (1e9, power_w, 1e7), power=0.01)


def test_arguments_of_the_wrong_kind_are_named():
    with pytest.raises(TypeError, match="takes a Problem"):
        solve({"gain": 1e-10})
    with pytest.raises(TypeError, match="must be a name"):
        solve(PROBLEM, None)


def test_a_users_choice_is_priced_by_the_cost_model():
    answer = solve(PROBLEM, lambda problem, power_w: ([1e9, 5e8], power_w, 1e7), power_w=0.01)
    upload_s = 1e5 / (1e7 * np.log2(1 + PROBLEM.gain * 0.01 / (PROBLEM.noise_w_per_hz * 1e7)))
    assert answer.energy_j == pytest.approx(0.01 + 0.0025 + 0.01 * upload_s.sum())
    assert answer.time_s == pytest.approx(0.2 + upload_s[1])
    assert answer.objective == pytest.approx((answer.energy_j + answer.time_s) / 2)


def test_a_users_claims_are_not_passed_on():
    honest = solve(PROBLEM)
    answer = solve(PROBLEM, lambda problem: replace(honest, objective=0.0, energy_j=0.0, lower_bound=9.0))
    assert (answer.objective, answer.energy_j) == pytest.approx((honest.objective, honest.energy_j))
    assert (answer.lower_bound, answer.gap, answer.bandwidth_price) == (None, None, None)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "returned None"),
        ((1e9, 0.01), "three arrays"),
        (([1e9, 3e9], 0.01, 1e7), "frequency_hz of device 1 is 3000000000.*at most 2000000000"),
        ((0, 0.01, 1e7), "frequency_hz of device 0 is 0.*above 0"),
        ((1e9, [0.01, 1e-4], 1e7), "power_w of device 1 .*at least 0.001"),
        ((1e9, 0.01, [1e7, np.nan]), "bandwidth_hz of device 1 is nan"),
        ((1e9, 0.01, 1.1e7), "sums to 22000000"),
        (([1e9] * 3, 0.01, 1e7), "length 3, but there are 2 devices"),
        (("fast", 0.01, 1e7), "frequency_hz is 'fast'"),
        ((1e-305, 0.01, 1e7), "never ends"),
    ],
)
def test_a_users_unusable_answer_is_refused(answer, message):
    def mine(problem):
        return answer

    with pytest.raises(ValueError, match=f"Method 'mine'.*{message}"):
        solve(PROBLEM, mine)


def test_a_users_answer_must_meet_the_deadline():
    with pytest.raises(InfeasibleError, match="device 1"):
        solve(replace(PROBLEM, deadline_s=0.5), lambda problem: ([1e9, 1e8], 0.01, 1e7))


def test_only_the_cross_check_needs_cvxpy_and_it_says_so():
    script = """
import sys
sys.modules["cvxpy"] = None
from allocator import Problem, solve
from allocator._solve import METHODS
for method in METHODS:
    try:
        solve(Problem(gain=1e-10, cycles=1e8, payload_bits=1e5), method)
    except ImportError as error:
        print(method, error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    (line,) = printed.splitlines()
    assert line.startswith("cvxpy ") and "pip install cvxpy" in line
