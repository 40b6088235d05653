from dataclasses import replace

import numpy as np
import pytest

from allocator import InfeasibleError, Problem, solve
from allocator._internal import least_bandwidth_hz, marginal_cost
from benchmarks.solver import real_cell
from benchmarks.stress_solver import costs, faults, features, random_problem
from tests.allocator.optima import REAL

CELL = Problem(**real_cell(12, seed=0))


@pytest.mark.parametrize(("problem", "best"), REAL)
def test_meets_the_known_optima(problem, best):
    answer = solve(problem)
    assert faults(problem, answer) == []
    assert answer.objective <= best["objective"] * (1 + 1e-7)
    assert best["objective"] * (1 - 1e-6) <= answer.lower_bound <= best["objective"]
    assert answer.lower_bound <= solve(problem, "cvxpy").objective <= answer.objective * (1 + 1e-6)


def test_wide_random_problems_are_feasible_and_certified():
    seen = set()
    # In the last three, static power cancels in the CPU's price of time.
    for seed in (*range(1500), 12888, 30155, 39902):
        problem = random_problem(seed, real=True)
        answer = solve(problem)
        assert faults(problem, answer) == [], f"seed {seed}"
        seen |= features(problem, answer)
    assert len(seen) == 6


def test_a_large_fleet_is_certified():
    assert 0 <= solve(Problem(**real_cell(50_000, seed=0))).gap < 1e-9


def test_with_energy_alone_constant_draws_give_a_best_speed():
    alone = {"gain": 1e-10, "cycles": 1e8, "payload_bits": 1e5, "p_min_w": 0, "energy_weight": 1}
    answer = solve(Problem(**alone, cpu_static_w=0.2, radio_circuit_w=0.5))
    assert answer.frequency_hz == pytest.approx(np.cbrt(0.2 / 2e-28))
    assert solve(Problem(**alone, base_w=0.2)).frequency_hz == pytest.approx(np.cbrt(0.2 / 2e-28))
    with pytest.raises(ValueError, match="p_min_w of device 1"):
        solve(Problem(**alone, cpu_static_w=0.2, radio_circuit_w=[0.5, 0]))


def test_a_device_finishes_early_where_slower_would_cost_more():
    table = [(0.3e9, 0.2), (1e9, 0.3), (2e9, 1.5)]
    problem = Problem(gain=1e-10, cycles=[1e7, 1e9], payload_bits=1e5, cpu_levels=table)
    assert solve(problem).frequency_hz[0] == 1e9


def test_the_price_is_what_a_hertz_saves():
    less, more = (solve(replace(CELL, bandwidth_hz=CELL.bandwidth_hz + hz)).objective for hz in (-1e2, 1e2))
    assert solve(CELL).bandwidth_price * 2e2 / (less - more) == pytest.approx(1, rel=1e-4)


def test_a_cohort_is_feasible_exactly_when_its_needs_fit_in_the_band():
    for seed in range(100):
        problem = random_problem(seed, real=True)
        round_s = 1.5 * float(
            costs(problem, problem.f_max_hz, problem.p_max_w, problem.bandwidth_hz)[1].max()
        )
        least_hz = least_bandwidth_hz(problem, round_s)
        time_s = costs(problem, problem.f_max_hz, problem.p_max_w, least_hz)[1]
        assert time_s.astype(float) == pytest.approx(round_s, rel=1e-10)
        fitting = replace(problem, deadline_s=round_s, bandwidth_hz=least_hz.sum())
        assert solve(fitting).time_s == pytest.approx(round_s, rel=1e-9)
        with pytest.raises(InfeasibleError):
            solve(replace(fitting, bandwidth_hz=0.99 * fitting.bandwidth_hz))


def test_a_cohorts_own_devices_cost_what_they_spend_at_its_prices():
    for seed in range(200):
        problem = replace(random_problem(seed, real=True), deadline_s=None, energy_weight=0.5)
        answer, base_w = solve(problem), problem.device_energy_weight @ problem.base_w
        spent = answer.objective - 0.5 * answer.time_s + answer.bandwidth_price * problem.bandwidth_hz
        cost = marginal_cost(problem, answer.bandwidth_price, answer.time_s, cohort_base_w=base_w)
        assert cost.sum() == pytest.approx(spent, rel=1e-3, abs=1e-9 * answer.objective), f"seed {seed}"


@pytest.mark.parametrize("cohort_base_w", [0.0, 3.0])
def test_a_late_device_pays_for_keeping_the_cohort_waiting(cohort_base_w):
    # With a free band and no free time, its cost is the optimum of a cohort of one.
    one = Problem(**real_cell(1, seed=3))
    expected = solve(replace(one, base_w=one.base_w + cohort_base_w)).objective
    assert marginal_cost(one, 0.0, 0.0, cohort_base_w=cohort_base_w) == pytest.approx([expected], rel=1e-8)
