"""The problem as a conic programme in CVXPY: a slow cross-check that shares no search with `optimal`."""

import warnings

import cvxpy as cp
import numpy as np

from allocator import _cost
from allocator._allocation import Allocation, InfeasibleError, priced, require_minimiser
from allocator._problem import Problem
from allocator._units import Floats

# The solver meets constraints only to its own tolerance, and sometimes stalls. Each attempt shortens the
# deadline by a share, and stops the solver's steps further short of the boundary.
ATTEMPTS = ((0.0, 0.99), (1e-8, 0.9), (1e-7, 0.8), (1e-5, 0.7))


def conic(problem: Problem) -> Allocation:
    """A feasible allocation that is optimal to the accuracy of Clarabel. It proves no bound."""
    require_minimiser(problem)
    for margin, step_fraction in ATTEMPTS:
        status, choice = _solve(problem, margin, step_fraction)
        if choice is not None:
            try:
                return priced(problem, *_hurried(problem, *choice))
            except InfeasibleError:
                status = "an answer that misses the deadline"
        elif status == cp.INFEASIBLE:
            break
    if problem.deadline_s is not None:
        from allocator._optimal import optimal

        optimal(problem)  # if the deadline is the cause, this raises with the shortest round
    raise RuntimeError(
        f"CVXPY's solver Clarabel failed on this problem ({status}). It can on badly scaled ones, such as "
        "deep fades or a deadline close to the shortest round. Use the method 'optimal'."
    )


def _solve(
    problem: Problem, margin: float, step_fraction: float
) -> tuple[str, tuple[Floats, Floats, Floats] | None]:
    """The solver's status, and its frequency, power and bandwidth if it found them."""
    count, w1 = len(problem), problem.energy_weight
    weight = w1 * problem.device_energy_weight
    nats = problem.payload_bits * _cost.LN2
    least_j = nats * problem.noise_w_per_hz / problem.gain

    # Each variable is measured in a unit that brings it near 1.
    unit_hz, unit_s, unit_compute_s, unit_round_s = _units(problem)
    unit_x = nats / (unit_hz * unit_s)
    unit_j = _cost.upload_energy_j(problem.p_max_w, unit_s)
    unit_compute_j = _cost.compute_energy_j(problem.kappa, problem.cycles, problem.cycles / unit_compute_s)
    unit_objective = weight @ (unit_j + unit_compute_j) + (1.0 - w1) * unit_round_s
    x, band, upload, energy, compute = (cp.Variable(count) for _ in range(5))
    round_time = cp.Variable()

    # (exp(x) - 1) / x is the integral of exp(u x) over u in [0, 1]. This many nodes give it to 1e-9.
    nodes, node_weights = np.polynomial.legendre.leggauss(min(24, 4 + int(0.5 * unit_x.max())))
    exponents = cp.multiply(np.outer(unit_x, 0.5 * (nodes + 1.0)), cp.reshape(x, (count, 1), order="F"))
    exponents += np.log(np.outer(least_j / unit_j, 0.5 * node_weights))
    floored = np.flatnonzero(problem.f_min_hz)
    constraints = [
        cp.sum(cp.exp(exponents), axis=1) <= energy,
        cp.log(x) + cp.log(band) + cp.log(upload) >= 0.0,
        energy <= upload,
        energy >= cp.multiply(problem.p_min_w / problem.p_max_w, upload),
        compute >= problem.cycles / problem.f_max_hz / unit_compute_s,
        cp.multiply(unit_compute_s / unit_round_s, compute) + cp.multiply(unit_s / unit_round_s, upload)
        <= round_time,
        (unit_hz / problem.bandwidth_hz) @ band <= 1.0,
    ]
    if len(floored):
        longest = problem.cycles[floored] / problem.f_min_hz[floored] / unit_compute_s[floored]
        constraints.append(compute[floored] <= longest)
    if problem.deadline_s is not None:
        constraints.append(round_time <= problem.deadline_s * (1.0 - margin) / unit_round_s)
    objective = (weight * unit_j) @ energy + (weight * unit_compute_j) @ cp.power(compute, -2)
    objective += (1.0 - w1) * unit_round_s * round_time
    # An objective near 1 a device keeps the multipliers near 1 too.
    programme = cp.Problem(cp.Minimize(objective * (count / unit_objective)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            programme.solve(
                solver=cp.CLARABEL,
                max_step_fraction=step_fraction,
                reduced_tol_gap_abs=1e-7,
                reduced_tol_gap_rel=1e-7,
                reduced_tol_feas=1e-7,
            )
    except cp.SolverError:
        return "no progress", None
    if programme.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return programme.status, None
    found_band, found_upload, found_compute = (np.asarray(v.value) for v in (band, upload, compute))
    if min(found_band.min(), found_upload.min(), found_compute.min()) <= 0.0:
        return "an answer that is not positive", None

    bandwidth_hz = unit_hz * found_band
    bandwidth_hz *= problem.bandwidth_hz / bandwidth_hz.sum()
    frequency_hz = np.clip(
        problem.cycles / (unit_compute_s * found_compute), problem.f_min_hz, problem.f_max_hz
    )
    return programme.status, (
        frequency_hz,
        _power_w(problem, bandwidth_hz, unit_s * found_upload),
        bandwidth_hz,
    )


def _units(problem: Problem) -> tuple[Floats, Floats, Floats, float]:
    """A rough bandwidth, upload time and compute time for each device, and a rough round time."""
    share_hz = np.full(len(problem), problem.bandwidth_hz / len(problem))
    upload_s = _upload_s(problem, problem.p_max_w, share_hz)
    share_hz = problem.bandwidth_hz * np.sqrt(upload_s) / np.sqrt(upload_s).sum()
    upload_s = _upload_s(problem, problem.p_max_w, share_hz)
    fastest_s = _cost.compute_time_s(problem.cycles, problem.f_max_hz)
    w1 = problem.energy_weight
    with np.errstate(divide="ignore"):
        slowest_s = _cost.compute_time_s(problem.cycles, problem.f_min_hz)
        cpu_s = np.cbrt(
            2.0 * w1 * problem.device_energy_weight @ (problem.kappa * problem.cycles**3) / (1.0 - w1)
        )
    round_s = max(min(cpu_s, slowest_s.max()), (fastest_s + upload_s).max())
    round_s = float(min(round_s, problem.deadline_s or np.inf))
    return share_hz, upload_s, np.clip(round_s, fastest_s, slowest_s), round_s


def _upload_s(problem: Problem, power_w: Floats, bandwidth_hz: Floats) -> Floats:
    time_s: Floats = _cost.upload_time_s(
        problem.payload_bits, problem.gain, power_w, bandwidth_hz, problem.noise_w_per_hz
    )
    return time_s


def _power_w(problem: Problem, bandwidth_hz: Floats, upload_s: Floats) -> Floats:
    """The allowed power that comes nearest to uploading in `upload_s`."""
    with np.errstate(over="ignore", divide="ignore"):
        snr = np.expm1(problem.payload_bits * _cost.LN2 / (bandwidth_hz * upload_s))
    return np.clip(
        snr * problem.noise_w_per_hz * bandwidth_hz / problem.gain, problem.p_min_w, problem.p_max_w
    )


def _hurried(
    problem: Problem, frequency_hz: Floats, power_w: Floats, bandwidth_hz: Floats
) -> tuple[Floats, Floats, Floats]:
    """Speed up the devices that the solver's tolerance left just past the deadline."""
    if problem.deadline_s is not None:
        left_s = problem.deadline_s - _upload_s(problem, power_w, bandwidth_hz)
        needed_hz = problem.cycles / np.maximum(left_s, problem.cycles / problem.f_max_hz)
        frequency_hz = np.clip(needed_hz, frequency_hz, problem.f_max_hz)
        left_s = problem.deadline_s - _cost.compute_time_s(problem.cycles, frequency_hz)
        power_w = np.maximum(power_w, _power_w(problem, bandwidth_hz, np.maximum(left_s, 0.0)))
    return frequency_hz, power_w, bandwidth_hz
