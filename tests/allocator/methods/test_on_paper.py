"""Plan with the paper's model, and pay by the real one."""

from dataclasses import replace

import numpy as np
import pytest

from allocator import InfeasibleError, Problem, solve
from allocator._solve import EXACT_METHODS, METHODS
from benchmarks.solver import real_cell
from benchmarks.stress_solver import faults, random_problem

CELL = Problem(**real_cell(8, seed=0))
KEPT = ("gain", "cycles", "payload_bits", "f_min_hz", "f_max_hz", "p_max_w", "bandwidth_hz")
PAPER = Problem(**{name: getattr(CELL, name) for name in KEPT})


def planned(problem, method):
    """The paper's plan, once it has proved feasible and rightly priced by the real model."""
    answer = solve(problem, method, **({"assume": "paper"} if method in EXACT_METHODS else {}))
    assert (answer.lower_bound, answer.gap, answer.bandwidth_price) == (None, None, None)
    assert (
        faults(problem, replace(answer, lower_bound=answer.objective * (1 - 1e-8), bandwidth_price=1)) == []
    )
    return answer


@pytest.mark.parametrize("method", METHODS)
def test_the_plan_is_the_papers_and_the_price_is_real(method):
    answer, on_paper = planned(CELL, method), solve(PAPER, method)
    for name in ("frequency_hz", "power_w", "bandwidth_hz"):
        assert np.array_equal(getattr(answer, name), getattr(on_paper, name))
    assert answer.objective > solve(CELL).objective


@pytest.mark.parametrize("method", ["optimal", "cvxpy", "zhou2022"])
def test_only_a_deadline_that_nothing_meets_is_refused(method):
    shortest_s = solve(replace(CELL, energy_weight=0)).time_s
    for margin in (1.0, 1.01, 1.5):
        planned(replace(CELL, energy_weight=1, deadline_s=margin * shortest_s), method)
    for margin in (0.99, 0.01):
        with pytest.raises(InfeasibleError) as caught:
            planned(replace(CELL, deadline_s=margin * shortest_s), method)
        assert caught.value.shortest_round_s == pytest.approx(shortest_s)


def test_a_late_device_first_computes_faster():
    on_paper = solve(replace(PAPER, energy_weight=1, deadline_s=0.4, cycles=3e8))
    answer = planned(
        replace(CELL, energy_weight=1, deadline_s=0.4, cycles=3e8, max_bits_per_hz=None), "optimal"
    )
    assert answer.time_s == pytest.approx(0.4) and (answer.frequency_hz > on_paper.frequency_hz).all()
    assert np.array_equal(answer.bandwidth_hz, on_paper.bandwidth_hz)
    has_headroom = answer.frequency_hz < CELL.f_max_hz
    assert has_headroom.any() and answer.power_w[has_headroom] == pytest.approx(
        on_paper.power_w[has_headroom]
    )


@pytest.mark.parametrize("method", ["yang2021", "comm-only", "comp-only"])
def test_a_method_with_a_start_fails_exactly_when_its_start_is_really_too_slow(method):
    start_s = solve(replace(CELL, bandwidth_hz=CELL.bandwidth_hz / 2), "full-speed").time_s
    planned(replace(CELL, energy_weight=1, deadline_s=1.001 * start_s), method)
    with pytest.raises(InfeasibleError) as caught:
        planned(replace(CELL, energy_weight=1, deadline_s=0.999 * start_s), method)
    assert caught.value.shortest_round_s == pytest.approx(start_s)


def test_wide_random_deadlines_are_all_met():
    for seed in range(300):
        if (problem := random_problem(seed, real=True)).deadline_s is not None:
            planned(problem, "optimal")


def test_says_what_is_wrong():
    with pytest.raises(ValueError, match="must be 'real'"):
        solve(CELL, assume="phones")
    with pytest.raises(ValueError, match="no option 'assume'"):
        solve(CELL, "zhou2022", assume="real")
    with pytest.raises(ValueError, match=r"plans with the paper's model.*Set a deadline"):
        solve(replace(CELL, energy_weight=1, p_min_w=0), assume="paper")
