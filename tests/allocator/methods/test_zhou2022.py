"""The published method: each subproblem against CVXPY, then the alternation."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

from allocator import InfeasibleError, solve
from allocator._methods._zhou_subproblem1 import best_frequencies
from allocator._methods._zhou_subproblem2 import best_uplink
from allocator._methods._zhou_theorem2 import links_for, solve_subtractive
from tests.allocator.method_problems import cell, changed, half_band, upload_s, wide

UNEVEN = np.geomspace(0.2, 5, 12)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"f_max_hz": 5e8},
        {"f_min_hz": 6e8},
        {"f_min_hz": 1.5e9},
        {"energy_weight": 0.0},
        {"deadline_s": 0.1},
        {"deadline_s": 0.5, "energy_weight": 1.0},
        {"device_energy_weight": UNEVEN, "kappa": 1e-28 * UNEVEN[::-1] ** 2},
    ],
    ids=lambda fields: "-".join(fields),
)
def test_subproblem_1_matches_cvxpy(fields):
    problem = cell(1, 12, **fields)
    sending_s = upload_s(problem, *half_band(problem))
    ghz, round_s = cp.Variable(12), cp.Variable()
    joules = problem.device_energy_weight * problem.kappa * problem.cycles * 1e18
    objective = problem.energy_weight * joules @ ghz**2 + (1 - problem.energy_weight) * round_s
    limits = [
        ghz >= problem.f_min_hz / 1e9,
        ghz <= problem.f_max_hz / 1e9,
        cp.multiply(problem.cycles / 1e9, cp.inv_pos(ghz)) + sending_s <= round_s,
        round_s <= (problem.deadline_s or 100),
    ]
    best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)

    frequency_hz, round_s.value = best_frequencies(problem, sending_s)
    ghz.value = frequency_hz / 1e9
    assert all(limit.value(1e-12) for limit in limits)
    assert objective.value == pytest.approx(best, rel=1e-5)


def subtractive_inputs(problem, slack):
    start = half_band(problem)
    sending_s = upload_s(problem, *start)
    links = links_for(problem, slack * sending_s, problem.p_min_w, start[1])
    return links, sending_s / problem.payload_bits, start[0] * sending_s


@pytest.mark.parametrize("slack", [1.0, 1.5, 4.0])
@pytest.mark.parametrize("beta_scale", [0.03, 0.3, 1.0, 3.0])
def test_theorem_2_matches_cvxpy(slack, beta_scale):
    problem = cell(2, 12, bandwidth_hz=5e6)
    links, nu, beta = subtractive_inputs(problem, slack)
    beta *= beta_scale * UNEVEN

    power, mhz = cp.Variable(12), cp.Variable(12)  # power as a share of p_max
    reach = problem.gain * problem.p_max_w / (problem.noise_w_per_hz * 1e6)
    # B ln(1 + k p / B), with k taken out of the logarithm to keep the cone well scaled.
    mbps = (cp.multiply(np.log(reach), mhz) - cp.rel_entr(mhz, mhz / reach + power)) / np.log(2)
    cost = (nu * problem.payload_bits * problem.p_max_w) @ power - (1e6 * nu * beta) @ mbps
    cost /= beta.sum()
    limits = [power >= problem.p_min_w / problem.p_max_w, power <= 1, cp.sum(mhz) <= 5]
    limits.append(mbps >= links.least_rate / 1e6)
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)

    power_w, bandwidth_hz, _ = solve_subtractive(links, nu, beta, 1.0)
    power.value, mhz.value = power_w / problem.p_max_w, bandwidth_hz / 1e6
    assert all(limit.value(1e-10) for limit in limits)
    assert cost.value == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("gain_scale", [1.0, 1e-5])
def test_theorem_2_is_the_printed_formula_where_no_power_limit_binds(gain_scale):
    problem = cell(3, 12, p_min_w=0.0, gain=gain_scale * np.geomspace(1e-11, 1e-10, 12))
    links, nu, beta = subtractive_inputs(problem, 1.2)
    beta /= 1e3  # so that every tau is positive
    j = nu * problem.payload_bits * problem.noise_w_per_hz / problem.gain

    def printed(log_mu):
        a = (np.exp(log_mu) - j) * np.log(2) / lambertw((np.exp(log_mu) - j) / (np.e * j)).real
        big_lambda = a / (j * np.log(2))
        bandwidth_hz = links.least_rate / np.log2(big_lambda)
        return (big_lambda - 1) * problem.noise_w_per_hz * bandwidth_hz / problem.gain, bandwidth_hz

    log_mu = brentq(lambda at: printed(at)[1].sum() - 20e6, np.log(j.max()) - 20, 10)
    power_w, bandwidth_hz, _ = solve_subtractive(links, nu, beta, 1.0)
    np.testing.assert_allclose((power_w, bandwidth_hz), printed(log_mu), rtol=1e-6)


def solve_subproblem_2(problem, slack):
    """Algorithm 1's search and energy, and the same subproblem as a Problem with f pinned."""
    start = half_band(problem)
    frequency_hz, round_s = best_frequencies(problem, slack * upload_s(problem, *start))
    search = best_uplink(problem, frequency_hz, round_s, start)
    sending_s = upload_s(problem, *search.uplink)
    assert np.all(problem.cycles / frequency_hz + sending_s <= round_s * (1 + 1e-10))
    pinned = changed(
        problem,
        f_min_hz=frequency_hz,
        f_max_hz=frequency_hz,
        kappa=1e-40,
        energy_weight=1,
        deadline_s=round_s,
    )
    return search, problem.device_energy_weight @ (search.uplink[0] * sending_s), pinned


@pytest.mark.parametrize(
    ("fields", "slack", "stalled"),
    [
        ({}, 1, False),
        ({"p_max_w": 2e-3}, 1, False),
        ({"device_energy_weight": UNEVEN}, 1, False),
        ({}, 20, True),
    ],
)
def test_subproblem_2_matches_cvxpy(fields, slack, stalled):
    search, energy_j, pinned = solve_subproblem_2(cell(4, 12, bandwidth_hz=5e6, **fields), slack)
    assert search.stalled == stalled
    assert energy_j == pytest.approx(solve(pinned, "cvxpy").objective, rel=1e-4)


def test_subproblem_2_reaches_the_lower_bound_on_wide_problems():
    for seed in range(60):
        _, energy_j, pinned = solve_subproblem_2(wide(seed), 1 + seed % 3)
        assert energy_j == pytest.approx(solve(pinned).lower_bound, rel=1e-5)


def test_history_shows_both_algorithms_converge():
    found = solve(cell(5), "zhou2022", start="half-band")
    history = found.history
    assert not history["stalled"].any()
    assert history["objective"][-1] == found.objective < history["objective"][0]
    assert np.all(np.diff(history["objective"]) <= 1e-12)
    residuals = history["inner_residual"][history["inner_iteration"] == 1]
    assert residuals[0] > 0.1
    assert residuals[-1] <= 1e-4
    once = solve(cell(5), "zhou2022", start="half-band", max_iterations=1)
    np.testing.assert_array_equal(once.history["objective"], history["objective"][:2])


def test_a_start_that_fills_the_band_at_p_max_cannot_move():
    found = solve(cell(6), "zhou2022", start="full-band")
    np.testing.assert_allclose(found.bandwidth_hz, 20e6 / 50)
    assert found.objective == pytest.approx(solve(cell(6), "comp-only", start="full-band").objective)


@pytest.mark.parametrize(
    ("fields", "better"), [({}, "full-band"), ({"energy_weight": 1.0, "deadline_s": 1.0}, "half-band")]
)
def test_the_default_keeps_the_better_start(fields, better):
    problem = cell(7, **fields)
    objectives = {
        name: solve(problem, "zhou2022", start=name).objective for name in ("full-band", "half-band")
    }
    assert solve(problem, "zhou2022").objective == objectives[better] < max(objectives.values())


def test_from_the_optimum_it_stays_there():
    problem = cell(8, payload_bits=6.4e6)
    best = solve(problem)
    found = solve(problem, "zhou2022", start=(best.power_w, best.bandwidth_hz))
    assert found.objective == pytest.approx(best.objective, rel=1e-7)


def test_only_a_start_that_was_asked_for_can_be_too_slow():
    problem = cell(9, payload_bits=6.4e6)
    problem = changed(problem, deadline_s=1.01 * solve(changed(problem, energy_weight=0.0)).time_s)
    with pytest.raises(InfeasibleError):
        solve(problem, "zhou2022", start="full-band")
    assert solve(problem, "zhou2022").time_s <= problem.deadline_s * (1 + 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "middle"}, "'full-band', 'half-band', 'equal-uploads', 'best'"),
        ({"start": 3}, "pair"),
        ({"start": ([0.01, 0.01], 1e5)}, "50 numbers"),
        ({"start": (1.0, 1e5)}, "p_max_w"),
        ({"start": (0.01, 1e6)}, "sum to at most"),
        ({"start": (0.01, np.nan)}, "positive"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"tolerance": np.nan}, "tolerance"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        solve(cell(0), "zhou2022", **options)
