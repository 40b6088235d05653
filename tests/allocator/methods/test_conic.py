from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from allocator import InfeasibleError, Problem, solve
from benchmarks.stress_solver import faults
from tests.allocator.optima import FEASIBLE, INFEASIBLE


@pytest.mark.parametrize(("problem", "optimum"), FEASIBLE)
def test_meets_the_known_optima(problem, optimum):
    answer = solve(problem, "cvxpy")
    assert answer.lower_bound is None
    assert (
        faults(problem, replace(answer, lower_bound=optimum["objective"] * (1 - 1e-8), bandwidth_price=1))
        == []
    )


@pytest.mark.parametrize("problem", INFEASIBLE)
def test_an_unmeetable_deadline_is_named(problem):
    with pytest.raises(InfeasibleError):
        solve(problem, "cvxpy")


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_optimal_on_weighted_devices_with_mixed_limits(seed):
    rng = np.random.default_rng(seed)
    problem = Problem(
        gain=10 ** rng.uniform(-13, -9, 8),
        cycles=10 ** rng.uniform(7, 9, 8),
        payload_bits=10 ** rng.uniform(4, 6, 8),
        f_min_hz=rng.choice([0, 2e8, 2e9], 8),
        p_min_w=rng.choice([0, 1e-3, 0.02], 8),
        p_max_w=0.02,
        device_energy_weight=10 ** rng.uniform(-2, 2, 8),
        energy_weight=rng.random(),
    )
    if seed % 2:
        problem = replace(problem, deadline_s=1.2 * solve(replace(problem, energy_weight=0)).time_s)
    exact = solve(problem)
    assert exact.lower_bound * (1 - 1e-8) <= solve(problem, "cvxpy").objective <= exact.objective * (1 + 1e-5)


def test_a_solver_that_stops_early_gives_an_error_and_no_answer(monkeypatch):
    real_solve = cp.Problem.solve
    monkeypatch.setattr(
        cp.Problem, "solve", lambda self, **settings: real_solve(self, max_iter=2, **settings)
    )
    with pytest.raises(RuntimeError, match=r"Clarabel found no accurate answer.*'optimal'"):
        solve(Problem(gain=[1e-10, 1e-12], cycles=1e8, payload_bits=1e5, deadline_s=10), "cvxpy")
