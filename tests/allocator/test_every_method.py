"""One harness for every method: it is feasible or says why not, and never beats the lower bound."""

import json
from pathlib import Path

import numpy as np
import pytest

from allocator import InfeasibleError, Problem, solve
from allocator._solve import METHODS
from tests.allocator.method_problems import cell, changed, upload_s, wide

SLACK = 1e-8
OPTIMA = [json.loads(line) for line in Path(__file__).with_name("optima.jsonl").read_text().splitlines()]

every_method = pytest.mark.parametrize("method", METHODS)


def check(problem, method):
    """The method's allocation once it has passed every check, or None if it rightly gave up."""
    try:
        found = solve(problem, method)
    except InfeasibleError as error:
        assert error.deadline_s == problem.deadline_s
        assert error.shortest_round_s > problem.deadline_s
        assert 0 <= error.device < len(problem)
        return None
    frequency_hz, power_w, bandwidth_hz = found.frequency_hz, found.power_w, found.bandwidth_hz
    assert frequency_hz.shape == power_w.shape == bandwidth_hz.shape == (len(problem),)
    for value, low, high in (
        (frequency_hz, problem.f_min_hz, problem.f_max_hz),
        (power_w, problem.p_min_w, problem.p_max_w),
        (bandwidth_hz, 0.0, np.inf),
        (bandwidth_hz.sum(), 0.0, problem.bandwidth_hz),
    ):
        assert np.all((value > 0) & (value >= low * (1 - SLACK)) & (value <= high * (1 + SLACK)))

    sending_s = upload_s(problem, power_w, bandwidth_hz)
    time_s = np.max(problem.cycles / frequency_hz + sending_s)
    energy_j = problem.kappa * problem.cycles * frequency_hz**2 + power_w * sending_s
    weight = problem.energy_weight
    objective = weight * problem.device_energy_weight @ energy_j + (1 - weight) * time_s
    assert (found.time_s, found.energy_j, found.objective) == pytest.approx(
        (time_s, energy_j.sum(), objective), rel=1e-10, abs=0
    )
    assert time_s <= (problem.deadline_s or np.inf) * (1 + SLACK)
    assert objective >= solve(problem).lower_bound * (1 - SLACK)
    return found


@every_method
@pytest.mark.parametrize("case", OPTIMA, ids=lambda case: case["name"])
def test_known_problems(method, case):
    found = check(Problem(**case["problem"]), method)
    if case["optimum"] is None:
        assert found is None
    elif found is not None:
        assert found.objective >= case["optimum"]["objective"] * (1 - 1e-7)


@every_method
def test_rounds_of_a_training_run_with_deep_fades(method):
    for seed in range(4 if method == "cvxpy" else 40):
        problem = cell(seed, payload_bits=251e3)
        fading = np.random.default_rng(seed).exponential(size=50)
        fading[0] = 10.0 ** -(seed % 7)
        assert check(changed(problem, gain=problem.gain * fading), method) is not None


@every_method
def test_wide_problems(method):
    gave_up = 0
    for seed in range(10 if method == "cvxpy" else 60):
        try:
            assert check(wide(seed), method) is not None
        except RuntimeError as error:
            assert "Clarabel" in str(error)
            gave_up += 1
    # The conic solver is a cross-check, and may say that a badly scaled problem is beyond it.
    assert gave_up <= (4 if method == "cvxpy" else 0)


@every_method
@pytest.mark.parametrize("margin", [0.9, 1 + 1e-6, 1.05, 3, 100])
def test_deadlines_around_the_shortest_round(method, margin):
    for seed in range(2 if method == "cvxpy" else 16):
        problem = wide(seed) if seed % 2 else cell(seed, 10, payload_bits=251e3)
        shortest_s = solve(changed(problem, energy_weight=0.0)).time_s
        weight = 1.0 if seed % 4 < 2 else 0.5
        found = check(changed(problem, deadline_s=margin * shortest_s, energy_weight=weight), method)
        if margin < 1:
            assert found is None
        elif method in ("optimal", "zhou2022"):
            assert found is not None


@every_method
def test_the_hopeless_device_is_named(method):
    gain = np.full(6, 1e-10)
    gain[4] = 1e-17
    with pytest.raises(InfeasibleError) as caught:
        solve(cell(0, 6, gain=gain, deadline_s=5.0), method)
    assert caught.value.device == 4


@every_method
def test_energy_alone_with_no_deadline(method):
    assert check(cell(0, 8, energy_weight=1.0, f_min_hz=1e8), method) is not None
    if not method.startswith(("random", "full")):
        with pytest.raises(ValueError, match="deadline"):
            solve(cell(0, 8, energy_weight=1.0), method)
