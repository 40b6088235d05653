"""A method's answer, priced by the cost model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from allocator._model import _cost
from allocator._model._problem import Problem
from allocator._model._units import TOLERANCE, Floats


class InfeasibleError(ValueError):
    """The deadline cannot be met. The arguments read back as attributes.

    Args:
        deadline_s: The deadline in seconds.
        shortest_round_s: The shortest round that the method can reach, in seconds.
        device: The position in the problem of the device that limits that round.

    Example:
        >>> from allocator import InfeasibleError, Problem, solve
        >>> problem = Problem(gain=1e-10, cycles=[1e8, 4e9], payload_bits=28_100, deadline_s=1.0)
        >>> try:
        ...     solve(problem)
        ... except InfeasibleError as error:
        ...     print(f"Device {error.device} needs {error.shortest_round_s:.1f} s.")
        Device 1 needs 2.0 s.
    """

    def __init__(self, deadline_s: float, shortest_round_s: float, device: int) -> None:
        super().__init__(deadline_s, shortest_round_s, device)
        self.deadline_s = deadline_s
        self.shortest_round_s = shortest_round_s
        self.device = device

    def __str__(self) -> str:
        return (
            f"The deadline of {self.deadline_s:.6g} s cannot be met: the shortest possible round takes "
            f"{self.shortest_round_s:.6g} s, limited by device {self.device}. "
            "Raise the deadline, add bandwidth or leave that device out."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Allocation:
    """Each device's frequency, power and bandwidth, and what the round then costs. `solve` returns one.

    Args:
        frequency_hz: f, each device's cycles over its computing time, in Hz. Shape (N,).
        power_w: p, the radiated power in W. Shape (N,).
        bandwidth_hz: B, the device's part of the band in Hz. Shape (N,).
        energy_j: sum(E), the energy of all devices in J, not weighted by u.
        time_s: T, the time of the slowest device in seconds.
        objective: w1 sum(u E) + (1 - w1) T, in the symbols of `Problem`.
        lower_bound: A proven bound on the best objective, or None where the method proves none.
        bandwidth_price: The objective that one more hertz would save, or None where it is not known.
        history: An iterative method's progress as named series, or None.

    Example:
        >>> from allocator import Problem, solve
        >>> best = solve(Problem(gain=[1e-10, 3e-12], cycles=1e8, payload_bits=28_100))
        >>> print(f"{best.energy_j:.3f} J in {best.time_s:.3f} s on {best.bandwidth_hz.sum() / 1e6:.0f} MHz")
        0.037 J in 0.075 s on 20 MHz
        >>> best.gap < 1e-9
        True
    """

    frequency_hz: Floats
    power_w: Floats
    bandwidth_hz: Floats
    energy_j: float
    time_s: float
    objective: float
    lower_bound: float | None = None
    bandwidth_price: float | None = None
    history: Mapping[str, Floats] | None = None

    @property
    def gap(self) -> float | None:
        """The share of the objective that a better allocation could save at most."""
        return None if self.lower_bound is None else 1.0 - self.lower_bound / self.objective


class CostParts(NamedTuple):
    """Each device's energy and time, by part. Base energy lasts until the slowest device finishes."""

    compute_energy_j: Floats
    upload_energy_j: Floats
    base_energy_j: Floats
    compute_time_s: Floats
    upload_time_s: Floats


def upload_times_s(problem: Problem, power_w: Floats, bandwidth_hz: Floats | float) -> Floats:
    """Each device's upload time, at the rate that the problem's cell really reaches."""
    upload_s: Floats = problem.payload_bits / _cost.real_rate_bits_per_s(
        problem.gain,
        power_w,
        bandwidth_hz,
        problem.noise_w_per_hz,
        problem.rate_efficiency,
        problem.max_bits_per_hz,
    )
    return upload_s


def cost_parts(problem: Problem, frequency_hz: Floats, power_w: Floats, bandwidth_hz: Floats) -> CostParts:
    """The parts of each device's energy and time. A frequency must be within its device's range."""
    compute_s = _cost.compute_time_s(problem.cycles, frequency_hz)
    upload_s = upload_times_s(problem, power_w, bandwidth_hz)
    compute_j = _cost.compute_energy_j(problem.kappa, problem.cycles, frequency_hz)
    if not problem._is_real:
        upload_j = _cost.upload_energy_j(power_w, upload_s)
        return CostParts(compute_j, upload_j, np.zeros(len(problem)), compute_s, upload_s)
    if (levels := problem.cpu_levels) is not None:
        compute_j = np.where(levels.has_table, levels.power_w(frequency_hz) * compute_s, compute_j)
    return CostParts(
        compute_j + problem.cpu_static_w * compute_s,
        _cost.radio_draw_w(power_w, problem.amplifier_efficiency, problem.radio_circuit_w) * upload_s,
        problem.base_w * (compute_s + upload_s).max(),
        compute_s,
        upload_s,
    )


def device_costs(
    problem: Problem, frequency_hz: Floats, power_w: Floats, bandwidth_hz: Floats
) -> tuple[Floats, Floats]:
    """Each device's energy in joules and time in seconds."""
    compute_j, upload_j, base_j, compute_s, upload_s = cost_parts(
        problem, frequency_hz, power_w, bandwidth_hz
    )
    return compute_j + upload_j + base_j, compute_s + upload_s


def priced(problem: Problem, frequency_hz: Floats, power_w: Floats, bandwidth_hz: Floats) -> Allocation:
    """Price a choice. Raises InfeasibleError, naming its slowest device, if it misses the deadline."""
    energy_j, time_s = device_costs(problem, frequency_hz, power_w, bandwidth_hz)
    round_s = float(time_s.max())
    if problem.deadline_s is not None and round_s > problem.deadline_s * (1.0 + TOLERANCE):
        raise InfeasibleError(problem.deadline_s, round_s, int(time_s.argmax()))
    weighted_j = float(problem.device_energy_weight @ energy_j)
    return Allocation(
        frequency_hz=frequency_hz,
        power_w=power_w,
        bandwidth_hz=bandwidth_hz,
        energy_j=float(energy_j.sum()),
        time_s=round_s,
        objective=problem.energy_weight * weighted_j + (1.0 - problem.energy_weight) * round_s,
    )


def require_minimiser(problem: Problem) -> None:
    """Refuse a problem in which a slower round is always better."""
    if problem.energy_weight < 1.0 or problem.deadline_s is not None or problem.base_w.any():
        return
    for name, floor, draw_w in (
        ("f_min_hz", problem.f_min_hz, problem.cpu_static_w),
        ("p_min_w", problem.p_min_w, problem.radio_circuit_w),
    ):
        # A constant draw makes a very slow device spend more, so it has a best speed.
        if (is_endless := (floor == 0.0) & (draw_w == 0.0)).any():
            raise ValueError(
                f"With energy_weight = 1 and no deadline there is no best allocation: {name} of device "
                f"{is_endless.argmax()} is 0, so it always saves energy by going slower. "
                f"Set a deadline, an energy_weight below 1, or {name} above 0."
            )
