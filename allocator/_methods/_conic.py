"""The problem as a conic programme in CVXPY: a slow cross-check that shares no search with `optimal`."""

# CVXPY's functions come through a star import that hides them from the type checker.
# mypy: disable-error-code="attr-defined"

import warnings
from dataclasses import astuple, dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from allocator._methods._hurry import hurried, nearest_power_w
from allocator._model import _cost
from allocator._model._allocation import (
    Allocation,
    InfeasibleError,
    cost_parts,
    priced,
    require_minimiser,
    upload_times_s,
)
from allocator._model._problem import Problem
from allocator._model._units import Floats

# Clarabel's settings, fastest first, and the share by which the deadline is cut to allow for its tolerance.
ATTEMPTS: tuple[tuple[dict[str, Any], float], ...] = (
    ({"iterative_refinement_enable": False, "equilibrate_enable": False}, 0.0),
    ({"max_step_fraction": 0.9}, 0.0),
    ({"max_step_fraction": 0.8}, 1e-8),
    ({"max_step_fraction": 0.7, "equilibrate_enable": False}, 1e-7),
)
# By how much the cost model may price an answer above the solver's own value: at once, and as a last resort.
ACCURATE = 1e-7
ACCEPTABLE = 1e-5


@dataclass(frozen=True)
class _Point:
    """A bandwidth, upload time and compute time for each device."""

    bandwidth_hz: Floats
    upload_s: Floats
    compute_s: Floats

    def is_near(self, other: "_Point") -> bool:
        """Whether `other` is a good unit for this point. In poor units the solver stops too soon."""
        ratios = np.divide(astuple(self), astuple(other))
        return bool(ratios.min() > 1 / 30 and ratios.max() < 30)


def conic(problem: Problem) -> Allocation:
    """A feasible allocation that is optimal to the accuracy of Clarabel. It proves no bound."""
    require_minimiser(problem)
    unit, acceptable = _rough_point(problem), []
    for settings, margin in ATTEMPTS:
        found = _solve(problem, unit, settings, margin)
        if found is None:
            continue
        scaled_well = found[0].is_near(unit)
        unit, value = found  # an inaccurate answer still scales the next attempt well
        try:
            allocation = _allocation(problem, unit)
        except InfeasibleError:
            continue
        if scaled_well and allocation.objective <= value * (1.0 + ACCURATE):
            return allocation
        if allocation.objective <= value * (1.0 + ACCEPTABLE):
            acceptable.append(allocation)
    if acceptable:
        return min(acceptable, key=lambda allocation: allocation.objective)
    if problem.deadline_s is not None:
        from allocator._exact._optimal import optimal

        optimal(problem)  # if the deadline is the cause, this raises with the shortest round
    raise RuntimeError(
        "CVXPY's solver Clarabel found no accurate answer. That can happen on badly scaled problems, with "
        "deep fades or a deadline close to the shortest round. Use the method 'optimal'."
    )


def _solve(
    problem: Problem, unit: _Point, settings: dict[str, Any], margin: float
) -> tuple[_Point, float] | None:
    """The solver's answer and objective, or None. Each variable is measured in units that bring it near 1."""
    count, w1 = len(problem), problem.energy_weight
    weight = w1 * problem.device_energy_weight
    nats = problem.payload_bits * _cost.LN2 / problem.rate_efficiency
    least_j = nats * problem.noise_w_per_hz / problem.gain
    unit_x = nats / (unit.bandwidth_hz * unit.upload_s)
    unit_w = nearest_power_w(problem, unit.bandwidth_hz, unit.upload_s)
    unit_j = _cost.upload_energy_j(unit_w, unit.upload_s)
    unit_round_s = min((unit.compute_s + unit.upload_s).max(), problem.deadline_s or np.inf)
    # An objective near 1 per device keeps the multipliers near 1 too.
    unit_drawn_j = (
        _cost.radio_draw_w(unit_w, problem.amplifier_efficiency, problem.radio_circuit_w) * unit.upload_s
    )
    unit_drawn_j += _compute_energy_j(problem, unit)
    unit_objective = (weight @ unit_drawn_j + _time_weight(problem) * unit_round_s) / count
    x, band, upload, energy, compute = (cp.Variable(count) for _ in range(5))
    round_time = cp.Variable()

    # (exp(x) - 1) / x is the integral of exp(u x) over u in [0, 1]. A larger x needs more nodes.
    nodes, node_weights = np.polynomial.legendre.leggauss(min(24, 4 + int(0.5 * unit_x.max())))
    exponents = cp.multiply(np.outer(unit_x, 0.5 * (nodes + 1.0)), cp.reshape(x, (count, 1), order="F"))
    exponents += np.log(np.outer(least_j / unit_j, 0.5 * node_weights))
    busy = cp.multiply(unit.compute_s / unit_round_s, compute) + cp.multiply(
        unit.upload_s / unit_round_s, upload
    )
    constraints: list[Any] = [
        cp.sum(cp.exp(exponents), axis=1) <= energy,
        cp.log(x) + cp.log(band) + cp.log(upload) >= 0.0,
        cp.multiply(unit_w / problem.p_max_w, energy) <= upload,
        energy >= cp.multiply(problem.p_min_w / unit_w, upload),
        compute >= problem.cycles / problem.f_max_hz / unit.compute_s,
        cp.multiply(problem.f_min_hz * unit.compute_s / problem.cycles, compute) <= 1.0,
        busy <= round_time,
        (unit.bandwidth_hz / problem.bandwidth_hz) @ band <= 1.0,
    ]
    if problem.deadline_s is not None:
        constraints.append(round_time <= problem.deadline_s * (1.0 - margin) / unit_round_s)
    if problem.max_bits_per_hz is not None:
        constraints.append(x <= problem.max_bits_per_hz * _cost.LN2 / problem.rate_efficiency / unit_x)
    objective = (weight * unit_j / problem.amplifier_efficiency) @ energy
    objective += _dynamic_energy(problem, unit.compute_s, compute, constraints)
    objective += _time_weight(problem) * unit_round_s * round_time
    if problem._is_real:
        objective += (weight * problem.cpu_static_w * unit.compute_s) @ compute
        objective += (weight * problem.radio_circuit_w * unit.upload_s) @ upload
    programme = cp.Problem(cp.Minimize(objective / unit_objective), constraints)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            reduced = {f"reduced_tol_{name}": ACCURATE for name in ("gap_abs", "gap_rel", "feas")}
            programme.solve(solver=cp.CLARABEL, **reduced, **settings)
    except cp.SolverError:
        return None
    if programme.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    found = np.array([band.value, upload.value, compute.value])
    if not found.min() > 0.0:
        return None
    point = _Point(unit.bandwidth_hz * found[0], unit.upload_s * found[1], unit.compute_s * found[2])
    return point, programme.value * unit_objective


def _dynamic_energy(problem: Problem, unit_s: Floats, compute: Any, constraints: list[Any]) -> Any:
    """The sum of w1 u C c(f). A device may share its cycles among all its levels, so no hull is used."""
    weight = problem.energy_weight * problem.device_energy_weight
    curve_j = weight * _cost.compute_energy_j(problem.kappa, problem.cycles, problem.cycles / unit_s)
    if problem.cpu_levels is None:
        return curve_j @ cp.power(compute, -2)
    tabled, curved = (
        np.flatnonzero(problem.cpu_levels.has_table),
        np.flatnonzero(~problem.cpu_levels.has_table),
    )
    tables = [table for table in problem.cpu_levels if table is not None]
    level_hz, level_w = np.array([level for table in tables for level in table]).T
    row = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    owner, shares = tabled[row], cp.Variable(len(row), nonneg=True)
    level_s = _cost.compute_time_s(problem.cycles[owner], level_hz)
    by_device = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
    constraints.append(by_device @ shares == 1.0)
    constraints.append(by_device @ cp.multiply(level_s / unit_s[owner], shares) == compute[tabled])
    energy = (weight[owner] * level_w * level_s) @ shares
    return energy + curve_j[curved] @ cp.power(compute[curved], -2) if curved.size else energy


def _compute_energy_j(problem: Problem, point: _Point) -> Floats:
    frequency_hz = problem.cycles / point.compute_s
    if problem.cpu_levels is not None:
        frequency_hz = np.clip(frequency_hz, problem.f_min_hz, problem.f_max_hz)
    return cost_parts(problem, frequency_hz, problem.p_max_w, point.bandwidth_hz).compute_energy_j


def _time_weight(problem: Problem) -> float:
    """What a second of the round costs: w2, and every device's base power."""
    base_w = float(problem.device_energy_weight @ problem.base_w)
    return (1.0 - problem.energy_weight) + problem.energy_weight * base_w


def _rough_point(problem: Problem) -> _Point:
    """More band for slow links, and the round time that would suit the CPUs alone."""
    equal_hz = np.full(len(problem), problem.bandwidth_hz / len(problem))
    need = np.sqrt(upload_times_s(problem, problem.p_max_w, equal_hz))
    share_hz = problem.bandwidth_hz * need / need.sum()
    upload_s = upload_times_s(problem, problem.p_max_w, share_hz)
    fastest_s = _cost.compute_time_s(problem.cycles, problem.f_max_hz)
    weight = problem.energy_weight * problem.device_energy_weight
    with np.errstate(divide="ignore"):
        thrifty_hz = np.clip(
            np.cbrt(problem.cpu_static_w / (2.0 * problem.kappa)), problem.f_min_hz, problem.f_max_hz
        )
        slowest_s = _cost.compute_time_s(problem.cycles, thrifty_hz)
        cpu_s = np.cbrt(2.0 * weight @ (problem.kappa * problem.cycles**3) / _time_weight(problem))
    round_s = max(min(cpu_s, slowest_s.max()), (fastest_s + upload_s).max())
    return _Point(
        share_hz, upload_s, np.clip(min(round_s, problem.deadline_s or np.inf), fastest_s, slowest_s)
    )


def _allocation(problem: Problem, point: _Point) -> Allocation:
    """Bring the solver's point within the limits, which it meets only to its own tolerance, and price it."""
    bandwidth_hz = point.bandwidth_hz * (problem.bandwidth_hz / point.bandwidth_hz.sum())
    power_w = nearest_power_w(problem, bandwidth_hz, point.upload_s)
    frequency_hz = np.clip(problem.cycles / point.compute_s, problem.f_min_hz, problem.f_max_hz)
    return priced(problem, *hurried(problem, frequency_hz, power_w, bandwidth_hz), bandwidth_hz)
