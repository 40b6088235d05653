"""Turn a set of devices into grants: observe the channel, admit who can be served, and allocate."""

import math
from dataclasses import dataclass, field

import numpy as np

from allocator import Allocation, InfeasibleError, Problem, solve
from allocator._internal import DEVICE_FIELDS, RANDOM_METHODS, TOLERANCE, Floats, Ints, _cost
from strategies._cell import _keyed_random
from strategies._cell._channel import RadioChannel
from strategies._cell._fleet import LIMITS
from strategies._round._devices import Devices, known_or_typical
from strategies._round._grant import Grant, Work
from strategies._round._options import Options

# Keeps an almost empty battery from making the round endless.
_MAX_BATTERY_WEIGHT = 100.0
# The share of a deadline that computing may take at full speed, where the sample count is a guess.
_MAX_GUESSED_SHARE = 0.5


@dataclass(frozen=True)
class Task:
    """What devices are asked to do. `local_iterations` is None where each does what it did last."""

    server_round: int
    payload_bits: float
    deadline_s: float | None
    local_iterations: float | None = None
    is_poll: bool = False


@dataclass
class Plan:
    """`grants` and `expected` cover the admitted devices, and the gains cover all that were considered."""

    gain: dict[int, float] = field(default_factory=dict)
    estimated_gain: dict[int, float] = field(default_factory=dict)
    grants: dict[int, Grant] = field(default_factory=dict)
    expected: dict[int, Work] = field(default_factory=dict)
    gap: float | None = None


class Planner:
    def __init__(self, options: Options, devices: Devices) -> None:
        self._options = options
        self._devices = devices
        self._last_solved: tuple[object, Allocation] | None = None

    def problem(self, task: Task, devices: Ints) -> Problem:
        """The problem as the allocator sees it."""
        options, fleet = self._options, self._devices.fleet
        measured = self._gains(devices, options.estimate.measured_round(task.server_round))
        samples, iterations, payload_bits = self._expected_work(task, devices)
        return Problem(
            gain=options.estimate.distort(measured, devices, task.server_round, options.seed),
            # A device with no work still needs a grant.
            cycles=np.maximum(_cost.round_cycles(iterations, fleet.cycles_per_sample[devices], samples), 1.0),
            payload_bits=np.maximum(payload_bits, 1.0),
            device_energy_weight=self._battery_weights(devices),
            noise_w_per_hz=options.noise_w_per_hz,
            bandwidth_hz=options.bandwidth_hz,
            energy_weight=options.energy_weight,
            deadline_s=task.deadline_s,
            **{name: getattr(fleet, name)[devices] for name in LIMITS},
        )

    def plan(self, task: Task, devices: Ints) -> Plan:
        if not devices.size:
            return Plan()
        problem = self.problem(task, devices)
        plan = Plan(
            gain=dict(zip(devices.tolist(), self._gains(devices, task.server_round).tolist(), strict=True)),
            estimated_gain=dict(zip(devices.tolist(), problem.gain.tolist(), strict=True)),
        )
        admitted = devices[_within_deadline(problem)]
        while admitted.size:
            try:
                cohort = problem if admitted.size == devices.size else self.problem(task, admitted)
                self._grant(plan, task, admitted, self._solve(task, cohort))
                break
            except InfeasibleError as error:
                # A method short of the optimum may serve fewer devices than the band could.
                admitted = np.delete(admitted, error.device)
        return plan

    def why_deadline_is_hopeless(self, task: Task, devices: Ints) -> str | None:
        """In a cell that never changes, say so if no device could meet the deadline even alone."""
        channel, estimate = self._options.channel, self._options.estimate
        if (
            task.deadline_s is None
            or estimate.error_db
            or not (isinstance(channel, RadioChannel) and channel.is_static)
        ):
            return None
        problem = self.problem(task, devices)
        cycles = np.where(np.isnan(self._devices.samples[devices]), 0.0, problem.cycles)
        alone_s = _cost.compute_time_s(cycles, problem.f_max_hz) + _cost.upload_time_s(
            problem.payload_bits, problem.gain, problem.p_max_w, problem.bandwidth_hz, problem.noise_w_per_hz
        )
        if alone_s.min() <= task.deadline_s:
            return None
        return (
            f"no device can meet the deadline of {task.deadline_s:.6g} s: the shortest possible round takes "
            f"{alone_s.min():.6g} s, with device {self._devices.label(int(devices[alone_s.argmin()]))} alone"
        )

    def _gains(self, devices: Ints, server_round: int) -> Floats:
        options = self._options
        gain = np.asarray(
            options.channel(self._devices.fleet, devices, server_round, options.seed), dtype=float
        )
        if gain.shape != devices.shape or not (np.isfinite(gain) & (gain > 0)).all():
            raise ValueError(
                f"In round {server_round} the channel gave {gain} for devices {devices}. "
                "It must give one linear gain above 0 for each."
            )
        return gain

    def _expected_work(self, task: Task, devices: Ints) -> tuple[Floats, Floats, Floats]:
        known = self._devices
        iterations, payload_bits = known.local_iterations[devices], known.payload_bits[devices]
        if task.is_poll:
            iterations[:] = payload_bits[:] = np.nan
        if task.local_iterations is None:
            iterations = known_or_typical(known.local_iterations, devices, 1.0)
        iterations = np.where(np.isnan(iterations), task.local_iterations or 1.0, iterations)
        samples = known.expected_samples(devices)
        if task.deadline_s is not None and (guessed := np.isnan(known.samples[devices])).any():
            # A guess must not shut a device out, or its true count would never be learnt.
            cycles = _cost.round_cycles(iterations, known.fleet.cycles_per_sample[devices], samples)
            share = _cost.compute_time_s(cycles, known.fleet.f_max_hz[devices]) / task.deadline_s
            samples = np.where(guessed, samples / np.maximum(share / _MAX_GUESSED_SHARE, 1.0), samples)
        return samples, iterations, np.where(np.isnan(payload_bits), task.payload_bits, payload_bits)

    def _battery_weights(self, devices: Ints) -> Floats | float:
        """A joule counts for more as a battery empties: the largest capacity over the charge left."""
        largest_j = self._devices.largest_battery_j
        if not self._options.spare_batteries or largest_j is None:
            return 1.0
        left_j = np.maximum(self._devices.battery_left_j[devices], largest_j / _MAX_BATTERY_WEIGHT)
        return np.maximum(largest_j / left_j, 1.0)

    def _solve(self, task: Task, problem: Problem) -> Allocation:
        options = self._options
        if not isinstance(options.method, str) or options.method in RANDOM_METHODS:
            seed = _keyed_random.key(
                options.seed, "poll" if task.is_poll else "allocation", task.server_round
            )
            return solve(problem, options.method, seed=seed, **options.method_options)
        # A static cell poses the same problem every round.
        posed = (problem.deadline_s, *(getattr(problem, name).tobytes() for name in DEVICE_FIELDS))
        if self._last_solved is None or self._last_solved[0] != posed:
            self._last_solved = posed, solve(problem, options.method, **options.method_options)
        return self._last_solved[1]

    def _grant(self, plan: Plan, task: Task, devices: Ints, allocation: Allocation) -> None:
        fleet = self._devices.fleet
        columns = np.column_stack(
            [
                allocation.frequency_hz,
                allocation.power_w,
                allocation.bandwidth_hz,
                fleet.kappa[devices],
                fleet.cycles_per_sample[devices],
                self._devices.battery_left_j[devices],
                *self._expected_work(task, devices),
            ]
        )
        plan.gap = allocation.gap
        for device, values in zip(devices.tolist(), columns.tolist(), strict=True):
            frequency_hz, power_w, bandwidth_hz, kappa, cycles_per_sample, battery_j, *work = values
            plan.expected[device] = Work(*work)
            plan.grants[device] = Grant(
                server_round=task.server_round,
                device=device,
                frequency_hz=frequency_hz,
                power_w=power_w,
                bandwidth_hz=bandwidth_hz,
                gain=plan.gain[device],
                noise_w_per_hz=float(self._options.noise_w_per_hz),
                kappa=kappa,
                cycles_per_sample=cycles_per_sample,
                deadline_s=math.inf if task.deadline_s is None else float(task.deadline_s),
                battery_j=battery_j,
            )


def _within_deadline(problem: Problem) -> Ints:
    """The positions of as many devices as can meet the deadline together: those that need least band."""
    if problem.deadline_s is None:
        return np.arange(len(problem))
    from allocator._internal import least_bandwidth_hz

    need_hz = least_bandwidth_hz(problem, problem.deadline_s)
    order = np.argsort(need_hz, kind="stable")
    return np.sort(order[np.cumsum(need_hz[order]) <= problem.bandwidth_hz * (1.0 + TOLERANCE)])
