from dataclasses import replace

import numpy as np
import pytest

from allocator import Problem, solve
from allocator._exact._marginal import marginal_cost
from benchmarks.stress_solver import random_problem


def cost_by_grid_search(problem, n, price, round_s):
    """Zoom in on power and bandwidth. Given those, the best frequency has a closed form."""
    weight, time_weight = problem.energy_weight * problem.device_energy_weight[n], 1 - problem.energy_weight
    cycles, deadline_s = problem.cycles[n], problem.deadline_s or np.inf
    limits = np.log([[problem.p_min_w[n], problem.p_max_w[n]], [1.0, problem.bandwidth_hz]])
    box = limits
    for _ in range(6):
        p, b = np.exp(np.meshgrid(*(np.linspace(*side[::-1], 101) for side in box), indexing="ij"))
        upload_s = problem.payload_bits[n] / (
            b * np.log2(1 + problem.gain[n] * p / (problem.noise_w_per_hz * b))
        )
        with np.errstate(divide="ignore"):
            on_time_hz, allowed_hz = (cycles / np.maximum(s - upload_s, 0) for s in (round_s, deadline_s))
            worthwhile_hz = np.cbrt(time_weight / (2 * weight * problem.kappa[n]))
        f = np.clip(np.maximum(np.minimum(on_time_hz, worthwhile_hz), allowed_hz), 1e-3, problem.f_max_hz[n])
        cost = weight * (problem.kappa[n] * cycles * f**2 + p * upload_s) + price * b
        cost += time_weight * np.maximum(0, cycles / f + upload_s - round_s)
        cost[allowed_hz > problem.f_max_hz[n]] = np.inf
        best = np.log([p.flat[cost.argmin()], b.flat[cost.argmin()]])[:, None]
        box = np.clip(best + np.diff(box) * [-0.15, 0.15], limits[:, :1], limits[:, 1:])
    return cost.min()


@pytest.mark.parametrize(
    ("energy_weight", "deadline_s"), [(0.0, None), (0.1, None), (0.9, None), (0.5, 0.4), (1.0, 0.4)]
)
@pytest.mark.parametrize("price", [1e-13, 1e-8])
def test_matches_a_grid_search(energy_weight, deadline_s, price):
    rng = np.random.default_rng(1)
    problem = Problem(
        gain=np.logspace(-15, -9, 8),
        cycles=10 ** rng.uniform(7, 8.8, 8),
        payload_bits=1e5,
        device_energy_weight=10 ** rng.uniform(-1, 1, 8),
        energy_weight=energy_weight,
        deadline_s=deadline_s,
    )
    expected = [cost_by_grid_search(problem, n, price, 0.25) for n in range(8)]
    assert np.isinf(expected).any() == (deadline_s is not None)
    assert marginal_cost(problem, price, 0.25) == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_cohorts_own_devices_cost_what_they_spend_at_its_prices():
    for seed in range(300):
        problem = replace(random_problem(seed), deadline_s=None, energy_weight=0.5)
        answer = solve(problem)
        spent = answer.objective - 0.5 * answer.time_s + answer.bandwidth_price * problem.bandwidth_hz
        costs = marginal_cost(problem, answer.bandwidth_price, answer.time_s)
        assert costs.sum() == pytest.approx(spent, rel=1e-3, abs=1e-9 * answer.objective), f"seed {seed}"
