"""The bound must hold at any prices, not only where the search converged."""

import numba
import numpy as np
import pytest

from allocator import solve
from allocator._exact._certificate import lower_bound
from allocator._exact._device import devices_of
from allocator._exact._prices import Market, clear, line_up
from tests.allocator.optima import FEASIBLE


@numba.njit(error_model="numpy")
def bound_after_spoiling(table, noise, bandwidth_hz, energy_weight, deadline_s, factors):
    devices = devices_of(table, noise, energy_weight)
    floor_s = line_up(devices)
    market = Market(bandwidth_hz, 0.0, 1.0 - energy_weight, 0.0, deadline_s - floor_s)
    price = clear(devices, market, floor_s).price * factors[3, 0]
    for n in range(len(devices)):
        devices[n].snr *= factors[0, n]
        devices[n].bandwidth_hz *= factors[1, n]
        devices[n].time_price *= factors[2, n]
    return lower_bound(devices, price, bandwidth_hz, market.time_weight, deadline_s)


@pytest.mark.parametrize(("problem", "optimum"), FEASIBLE)
def test_wrong_prices_loosen_the_bound_and_never_break_it(problem, optimum):
    rng = np.random.default_rng(0)
    given = (
        problem.noise_w_per_hz,
        problem.bandwidth_hz,
        problem.energy_weight,
        problem.deadline_s or np.inf,
    )
    bounds = {
        spread: [
            bound_after_spoiling(problem._table, *given, rng.lognormal(0, spread, (4, len(problem))))
            for _ in range(50)
        ]
        for spread in (1e-12, 1e-8, 1e-4, 0.01, 0.3, 3.0)
    }
    assert np.max(list(bounds.values())) <= optimum["objective"]
    assert min(bounds[1e-12]) == pytest.approx(solve(problem).lower_bound, rel=1e-8)
    assert np.median(bounds[3.0]) < optimum["objective"] * (1 - 1e-5)
