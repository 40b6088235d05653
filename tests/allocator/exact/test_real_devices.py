from dataclasses import replace

import numpy as np
import pytest

from allocator import InfeasibleError, Problem, solve
from allocator._internal import least_bandwidth_hz, marginal_cost
from benchmarks.solver import real_cell
from benchmarks.stress_solver import costs, faults, features, j_per_cycle, random_problem, random_table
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
    for seed in (*range(600), 12888, 30155, 39902):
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


@pytest.mark.parametrize("round_s", [0.02, 0.1, 1.0])
@pytest.mark.parametrize("gain", [1e-13, 1e-9])
def test_a_marginal_cost_matches_a_grid_search(gain, round_s):
    table, price, cohort_base_w = [(0.4e9, 0.1), (1e9, 0.2), (1.5e9, 0.9), (2e9, 1.0)], 2e-8, 0.7
    one = Problem(
        **real_cell(1, seed=0) | {"gain": gain, "cycles": 1e8, "cpu_levels": table, "bandwidth_hz": 2e7}
    )
    f, p, b = np.ix_(np.linspace(0.4e9, 2e9, 161), np.geomspace(1e-3, 0.2, 60), np.geomspace(1e5, 2e7, 120))
    upload_s = 251_200 / (b * np.minimum(0.6 * np.log2(1 + gain * p / (one.noise_w_per_hz * b)), 4.4))
    late_s = np.maximum(1e8 / f + upload_s - round_s, 0.0)
    energy_j = 1e8 * np.vectorize(lambda hz: float(j_per_cycle(table, hz)))(f) + (p / 0.25 + 0.5) * upload_s
    energy_j += 0.05 * (round_s + late_s) + cohort_base_w * late_s
    least = (0.5 * energy_j + price * b + 0.5 * late_s).min()
    assert least * 0.998 <= marginal_cost(one, price, round_s, cohort_base_w=cohort_base_w)[0] <= least


@pytest.mark.parametrize("seed", range(8))
def test_cvxpy_never_beats_the_bound_on_mixed_devices(seed):
    cell, rng = real_cell(8, seed), np.random.default_rng(seed)
    cell["cpu_levels"] = [random_table(rng) if n % 3 else None for n in range(8)]
    problem = Problem(**cell, cpu_static_w=rng.choice([0, 0.3], 8), energy_weight=rng.random())
    if seed % 2:
        problem = replace(problem, deadline_s=1.05 * solve(replace(problem, energy_weight=0)).time_s)
    exact = solve(problem)
    assert exact.lower_bound * (1 - 1e-8) <= solve(problem, "cvxpy").objective <= exact.objective * (1 + 1e-5)
