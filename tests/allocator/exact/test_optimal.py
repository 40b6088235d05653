from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from allocator import InfeasibleError, Problem, solve
from benchmarks.solver import paper_cell
from benchmarks.stress_solver import faults, random_problem
from tests.allocator.optima import FEASIBLE, INFEASIBLE

CELL = Problem(**paper_cell(20, seed=0))


def upload_s(problem, power_w, bandwidth_hz):
    snr = problem.gain * power_w / (problem.noise_w_per_hz * bandwidth_hz)
    return problem.payload_bits / (bandwidth_hz * np.log2(1 + snr))


@pytest.mark.parametrize(("problem", "optimum"), FEASIBLE)
def test_meets_the_known_optima(problem, optimum):
    answer = solve(problem)
    assert faults(problem, answer) == []
    assert answer.objective <= optimum["objective"] * (1 + 1e-7)
    assert optimum["objective"] * (1 - 1e-6) <= answer.lower_bound <= optimum["objective"]
    assert answer.time_s == pytest.approx(optimum["time_s"], rel=1e-6)
    assert answer.energy_j == pytest.approx(optimum["energy_j"], rel=1e-6)


@pytest.mark.parametrize("problem", INFEASIBLE)
def test_an_unmeetable_deadline_gives_the_shortest_round(problem):
    with pytest.raises(InfeasibleError, match=r"shortest possible round takes 8\.707") as caught:
        solve(problem)
    shortest_s = caught.value.shortest_round_s
    assert 0.99 * shortest_s == pytest.approx(problem.deadline_s, rel=1e-9)
    just_enough = replace(problem, deadline_s=shortest_s)
    assert faults(just_enough, solve(just_enough)) == []
    with pytest.raises(InfeasibleError):
        solve(replace(problem, deadline_s=shortest_s * (1 - 2e-9)))


@pytest.mark.parametrize(("field", "value"), [("gain", 1e-17), ("cycles", 1e11), ("payload_bits", 1e9)])
def test_an_unmeetable_deadline_names_the_limiting_device(field, value):
    column = getattr(CELL, field).copy()
    column[7] = value
    with pytest.raises(InfeasibleError, match="limited by device 7"):
        solve(replace(CELL, deadline_s=1.0, **{field: column}))


@pytest.mark.parametrize("first_seed", range(0, 2000, 500))
def test_wide_random_problems_are_feasible_and_certified(first_seed):
    for seed in range(first_seed, first_seed + 500):
        problem = random_problem(seed)
        assert faults(problem, solve(problem)) == [], f"seed {seed}"


def test_the_random_problems_include_the_degenerate_ones():
    problems = [random_problem(seed) for seed in range(300)]
    assert any(len(p) == 1 for p in problems)
    assert any((p.p_min_w == p.p_max_w).all() and (p.f_min_hz == p.f_max_hz).all() for p in problems)
    assert any(p.gain.max() > 1e11 * p.gain.min() for p in problems)
    assert any(p.device_energy_weight.max() > 5e3 * p.device_energy_weight.min() for p in problems)
    assert {0.0, 1.0} <= {p.energy_weight for p in problems}


def test_the_checks_notice_a_spoilt_answer():
    answer = solve(CELL)
    assert "bandwidth" in faults(CELL, replace(answer, bandwidth_hz=answer.bandwidth_hz * 1.000001))
    assert "gap" in faults(CELL, replace(answer, frequency_hz=answer.frequency_hz * 0.99))
    assert "gap" in faults(CELL, replace(answer, lower_bound=answer.objective * (1 + 1e-12)))
    assert "deadline" in faults(replace(CELL, deadline_s=answer.time_s * 0.999999), answer)


def test_identical_devices_at_a_fixed_power_match_the_closed_form():
    problem = Problem(
        gain=[1e-11] * 8, cycles=1e8, payload_bits=1e5, p_min_w=0.01, p_max_w=0.01, energy_weight=0.3
    )
    answer = solve(problem)
    assert answer.frequency_hz == pytest.approx(np.cbrt(0.7 / (2 * 0.3 * 8 * 1e-28)), rel=1e-8)
    assert answer.bandwidth_hz == pytest.approx(20e6 / 8, rel=1e-9)


@pytest.mark.parametrize("energy_weight", [0.0, 1e-300, 1e-30])
def test_when_only_time_counts_all_run_flat_out_and_finish_together(energy_weight):
    answer = solve(replace(CELL, energy_weight=energy_weight))
    assert np.array_equal(answer.frequency_hz, CELL.f_max_hz)
    assert np.array_equal(answer.power_w, CELL.p_max_w)
    times_s = CELL.cycles / CELL.f_max_hz + upload_s(CELL, CELL.p_max_w, answer.bandwidth_hz)
    assert times_s == pytest.approx(answer.time_s, rel=1e-9)
    assert 0 <= answer.gap < 1e-9


def test_when_only_energy_counts_all_run_at_their_lower_limits():
    problem = Problem(gain=[1e-10, 1e-13], cycles=1e8, payload_bits=1e5, f_min_hz=1e8, energy_weight=1)
    answer = solve(problem)
    assert np.array_equal(answer.frequency_hz, problem.f_min_hz)
    assert np.array_equal(answer.power_w, problem.p_min_w)

    def total_s(first_hz):
        return upload_s(problem, problem.p_min_w, np.array([first_hz, 20e6 - first_hz])).sum()

    best_hz = brentq(lambda hz: total_s(hz + 100) - total_s(hz - 100), 1e3, 19e6)
    assert answer.bandwidth_hz[0] == pytest.approx(best_hz, rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"f_min_hz": [1e8, 0]}, "f_min_hz of device 1"),
        ({"f_min_hz": 1e8, "p_min_w": 0}, "p_min_w of device 0"),
    ],
)
def test_says_when_slower_is_always_better(limits, message):
    with pytest.raises(ValueError, match=f"no best allocation: {message}.*Set a deadline"):
        solve(Problem(gain=1e-10, cycles=1e8, payload_bits=1e5, energy_weight=1, **limits))


@pytest.mark.parametrize("changes", [{}, {"energy_weight": 0.0}, {"energy_weight": 1.0, "deadline_s": 0.1}])
def test_the_price_is_what_a_hertz_saves(changes):
    problem = replace(CELL, **changes)
    less, more = (
        solve(replace(problem, bandwidth_hz=CELL.bandwidth_hz + hz)).objective for hz in (-1e4, 1e4)
    )
    assert solve(problem).bandwidth_price * 2e4 / (less - more) == pytest.approx(1, rel=1e-4)


def test_a_device_weight_acts_as_dearer_energy():
    weighted = solve(replace(CELL, device_energy_weight=3.0, energy_weight=0.5))
    plain = solve(replace(CELL, energy_weight=0.75))
    assert weighted.objective == pytest.approx(2 * plain.objective, rel=1e-9)
    assert weighted.energy_j == pytest.approx(plain.energy_j, rel=1e-7)


@pytest.mark.parametrize("energy_weight", 1 - np.logspace(-10, -8, 30))
def test_a_price_of_time_that_jumps_within_rounding_is_certified(energy_weight):
    # At f_min and p_min with a low SNR, the price of time falls to 0 within a few floats of the round time.
    problem = Problem(
        gain=7e-12,
        cycles=1.5e11,
        payload_bits=5e6,
        f_min_hz=3e6,
        bandwidth_hz=5e10,
        energy_weight=energy_weight,
    )
    assert faults(problem, solve(problem)) == []


def test_computing_that_is_lost_in_the_upload_time_is_certified():
    problem = Problem(gain=np.logspace(-18, -6, 40), cycles=1.0, payload_bits=1e9, bandwidth_hz=100)
    assert faults(problem, solve(problem)) == []


def test_a_large_fleet_is_certified():
    problem = Problem(**paper_cell(50_000, seed=0))
    assert faults(problem, solve(problem)) == []


def test_numbers_beyond_double_precision_get_an_error():
    with pytest.raises(ValueError, match="too extreme"):
        solve(Problem(gain=1e-300, cycles=1e300, payload_bits=1e300))
