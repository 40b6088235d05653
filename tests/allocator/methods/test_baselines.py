"""Scheme 1 and the paper's baselines do what defines them."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import kstest

from allocator import InfeasibleError, solve
from tests.allocator.method_problems import cell, changed, half_band, upload_s

DEADLINE = {"energy_weight": 1.0, "deadline_s": 0.25}


def test_comp_only_keeps_the_start_and_finishes_on_time():
    problem = cell(0, **DEADLINE)
    found = solve(problem, "comp-only")
    np.testing.assert_array_equal((found.power_w, found.bandwidth_hz), half_band(problem))
    np.testing.assert_allclose(
        problem.cycles / found.frequency_hz + upload_s(problem, *half_band(problem)), 0.25
    )


def test_comm_only_uses_the_printed_frequency_and_the_best_uplink_for_it():
    problem = cell(1, **DEADLINE)
    found = solve(problem, "comm-only")
    frequency_hz = problem.cycles / (0.25 - upload_s(problem, *half_band(problem)).max())
    np.testing.assert_allclose(found.frequency_hz, frequency_hz)
    pinned = changed(problem, f_min_hz=frequency_hz, f_max_hz=frequency_hz)
    assert found.objective == pytest.approx(solve(pinned).objective, rel=1e-7)


def test_yang2021_keeps_upload_times_and_shares_the_band_like_slsqp():
    problem = cell(2, 6, p_min_w=0.0, bandwidth_hz=2e6, device_energy_weight=[1, 2, 3, 4, 5, 90], **DEADLINE)
    sending_s = upload_s(problem, *half_band(problem))
    found = solve(problem, "yang2021")
    np.testing.assert_allclose(upload_s(problem, found.power_w, found.bandwidth_hz), sending_s, rtol=1e-7)
    np.testing.assert_allclose(found.frequency_hz, problem.cycles / (0.25 - sending_s))

    def log_energy(mhz):
        snr = 2 ** (problem.payload_bits / (sending_s * mhz * 1e6)) - 1
        power_w = snr * problem.noise_w_per_hz * mhz * 1e6 / problem.gain
        return np.log(problem.device_energy_weight @ (power_w * sending_s))

    band = {"type": "eq", "fun": lambda mhz: mhz.sum() - 2}
    best = minimize(log_energy, np.full(6, 1 / 3), bounds=[(1 / 6, 2)] * 6, constraints=band, tol=1e-12)
    np.testing.assert_allclose(found.bandwidth_hz, best.x * 1e6, rtol=1e-4)


def test_only_p_min_separates_yang2021_from_zhou2022():
    def ratio(p_min_w):
        problem = cell(2, p_max_w=4e-3, p_min_w=p_min_w, **DEADLINE)
        return solve(problem, "yang2021").objective / solve(problem, "zhou2022", start="half-band").objective

    assert ratio(0.0) == pytest.approx(1.0, rel=1e-7)
    assert ratio(1e-3) > 1.001


@pytest.mark.parametrize("method", ["yang2021", "comm-only", "comp-only"])
def test_with_no_deadline_the_round_is_as_long_as_the_best_deadline(method):
    problem = cell(3, 10)

    def objective(deadline_s):
        found = solve(changed(problem, energy_weight=1.0, deadline_s=deadline_s), method)
        return 0.5 * found.energy_j + 0.5 * deadline_s

    best = minimize_scalar(objective, bounds=(0.1, 1.0), options={"xatol": 1e-7})
    assert solve(problem, method).time_s == pytest.approx(best.x, rel=1e-4)


@pytest.mark.parametrize("method", ["yang2021", "comm-only", "comp-only"])
def test_the_shortest_round_is_that_of_the_start(method):
    problem = cell(4, deadline_s=0.01)
    finish_s = problem.cycles / 2e9 + upload_s(problem, *half_band(problem))
    with pytest.raises(InfeasibleError) as caught:
        solve(problem, method)
    assert (caught.value.shortest_round_s, caught.value.device) == (
        pytest.approx(finish_s.max()),
        finish_s.argmax(),
    )
    assert solve(changed(problem, deadline_s=finish_s.max()), method).time_s == pytest.approx(finish_s.max())


def test_random_frequency_is_uniform_from_a_tenth_of_a_gigahertz():
    problem = cell(5, 4000)
    found = solve(problem, "random-frequency")
    assert kstest(found.frequency_hz, "uniform", (1e8, 1.9e9)).pvalue > 0.01
    np.testing.assert_array_equal(found.power_w, problem.p_max_w)
    np.testing.assert_allclose(found.bandwidth_hz, 20e6 / 4000)


def test_random_power_is_uniform_in_decibels():
    problem = cell(6, 4000)
    found = solve(problem, "random-power")
    assert kstest(10 * np.log10(found.power_w * 1e3), "uniform", (0, 12)).pvalue > 0.01
    np.testing.assert_array_equal(found.frequency_hz, problem.f_max_hz)
    np.testing.assert_allclose(found.bandwidth_hz, 20e6 / 4000)


@pytest.mark.parametrize("method", ["random-frequency", "random-power"])
def test_the_seed_decides_the_draw(method):
    first, again, other = (solve(cell(7), method, seed=seed).objective for seed in (1, 1, 2))
    assert first == again != other
