import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

from allocator import Problem, solve
from allocator._internal import CpuLevels, cost_parts, device_costs, hull_levels, split_cycles
from benchmarks.stress_solver import costs, j_per_cycle, random_problem, random_table
from tests.allocator.optima import REAL

GOOD = {"gain": [1e-10, 1e-11, 1e-12], "cycles": 1e8, "payload_bits": 28100}
PHONE = ((2.4e9, 1.0), (0.6e9, 0.1), (1.8e9, 0.9), (1.2e9, 0.2))
WATCH = ((0.5e9, 0.05),)


@pytest.mark.parametrize(("problem", "best"), REAL)
def test_known_allocations_cost_what_is_on_record(problem, best):
    paid = solve(problem, lambda _: (best["frequency_hz"], best["power_w"], best["bandwidth_hz"]))
    for name in ("objective", "energy_j", "time_s"):
        assert getattr(paid, name) == pytest.approx(best[name], rel=1e-12)


def test_any_choice_is_priced_by_the_equations_and_its_parts_add_up():
    for seed in range(100):
        problem, rng = random_problem(seed, real=True), np.random.default_rng(seed)
        choice = (
            rng.uniform(problem.f_min_hz, problem.f_max_hz),
            rng.uniform(problem.p_min_w, problem.p_max_w),
            problem.bandwidth_hz * rng.dirichlet(np.ones(len(problem))),
        )
        expected = np.array(costs(problem, *choice), float)
        np.testing.assert_allclose(device_costs(problem, *choice), expected, rtol=1e-10)
        np.testing.assert_allclose(sum(cost_parts(problem, *choice)[:3]), expected[0], rtol=1e-10)


def test_a_split_reaches_the_frequency_with_the_cheapest_pair_of_levels():
    rng = np.random.default_rng(0)
    for _ in range(100):
        table = CpuLevels.of(random_table(rng))[0]
        level_hz = [hz for hz, _ in table]
        for frequency_hz in (rng.uniform(min(level_hz), max(level_hz)), *level_hz[:3]):
            low_hz, high_hz, share, cycle_j = split_cycles(table, frequency_hz)
            assert {low_hz, high_hz} <= set(level_hz) and 0 <= share <= 1
            assert 1 / ((1 - share) / low_hz + share / high_hz) == pytest.approx(frequency_hz, rel=1e-12)
            assert cycle_j / j_per_cycle(table, frequency_hz) == pytest.approx(1, rel=1e-12)


def test_a_dominated_or_repeated_level_is_never_used():
    assert hull_levels((*PHONE, (1.2e9, 0.3))) == ((0.6e9, 0.1), (1.2e9, 0.2), (2.4e9, 1.0))


def test_a_frequency_outside_the_table_is_refused():
    with pytest.raises(ValueError, match="levels run from 600000000 to 2400000000"):
        split_cycles(PHONE, 5e8)
    with pytest.raises(ValueError, match="at least 600000000"):
        solve(Problem(**GOOD, cpu_levels=PHONE), lambda _: (5e8, 0.01, 1e6))


def test_a_table_gives_its_device_the_limits_and_survives_copying():
    problem = Problem(**GOOD, f_min_hz=1e9, cpu_levels=[np.array(PHONE), None, WATCH], max_bits_per_hz=4)
    for same in (problem, replace(problem), copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert list(same.cpu_levels) == [PHONE, None, WATCH] and same.cpu_levels == problem.cpu_levels
        assert same.f_min_hz.tolist() == [0.6e9, 1e9, 0.5e9]
        assert same.f_max_hz.tolist() == [2.4e9, 2e9, 0.5e9]
        assert same.max_bits_per_hz == 4


def test_one_table_serves_all_and_no_table_is_the_papers_model():
    assert list(Problem(**GOOD, cpu_levels=PHONE[:3]).cpu_levels) == [PHONE[:3]] * 3
    assert Problem(**GOOD, cpu_levels=[None] * 3).cpu_levels is None


def test_a_large_fleet_and_its_subsets_hold_each_table_once():
    levels = CpuLevels.of([PHONE, None, WATCH, list(PHONE)] * 50_000)
    assert levels.tables == (PHONE, WATCH)
    subset = levels[np.array([2, 1, 199_999])]
    assert list(subset) == [WATCH, None, PHONE] and subset.tables is levels.tables
    assert Problem(**GOOD, cpu_levels=subset).cpu_levels is subset
    assert list(subset.with_table(1, [(1e9, 1)]).with_table(0, None)) == [None, ((1e9, 1.0),), PHONE]
    assert subset[1] is None and subset != subset.with_table(1, WATCH)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cpu_levels": [PHONE, PHONE]}, "gain has length 3, but cpu_levels has length 2"),
        ({"cpu_levels": [PHONE, [], None]}, "cpu_levels of device 1 is .* a row or more"),
        ({"cpu_levels": "phones"}, "cpu_levels is 'phones'"),
        ({"cpu_levels": [1e9, 2e9]}, "row 0 of cpu_levels .* two numbers"),
        ({"cpu_levels": [None, None, [(1e9, np.nan)]]}, "row 0 of cpu_levels of device 2 .* above 0"),
        ({"cpu_levels": [(1e9, "1")]}, "power in row 0 of cpu_levels is '1'"),
        ({"cpu_levels": [(0.2, 1e9)]}, "looks swapped"),
        ({"amplifier_efficiency": [1, 25, 1]}, "amplifier_efficiency of device 1 is 25.*0.25 for 25%"),
        ({"rate_efficiency": 60}, "rate_efficiency is 60.*at most 1"),
        ({"rate_efficiency": 0}, "rate_efficiency is 0"),
        ({"max_bits_per_hz": -1}, "max_bits_per_hz is -1.*or None"),
    ],
)
def test_says_what_is_wrong(changes, message):
    with pytest.raises(ValueError, match=message):
        Problem(**GOOD | changes)
