"""Turn a set of devices into grants: observe the channel, admit who can be served, and allocate."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from allocator import Allocation, InfeasibleError, Problem, solve
from allocator._internal import (
    DEVICE_FIELDS,
    RANDOM_METHODS,
    TOLERANCE,
    Floats,
    Ints,
    _cost,
    split_cycles,
    upload_times_s,
)
from strategies._cell import _keyed_random
from strategies._cell._channel import RadioChannel
from strategies._cell._fleet import LIMITS, Fleet
from strategies._cell._fleet_devices import problem_fields
from strategies._round._devices import Devices
from strategies._round._forecast import Forecast, Mask, Task
from strategies._round._grant import Grants, Work
from strategies._round._options import Options

# Keeps an almost empty battery from making the round endless.
_MAX_BATTERY_WEIGHT = 100.0
# The lengths of a broadcast to try under a deadline. Each costs a pass over the devices.
_MAX_BROADCASTS = 64
_GRANTED_DRAWS = ("cpu_static_w", "radio_circuit_w", "amplifier_efficiency", "base_w")
_NO_WORK = Work((), (), (), ())
_SPLIT = ("low_level_hz", "high_level_hz", "high_level_share", "cpu_j_per_cycle")


@dataclass
class Plan:
    """`grants` and `expected` cover the admitted devices, and the gains cover all that were considered."""

    gain: dict[int, float] = field(default_factory=dict)
    estimated_gain: dict[int, float] = field(default_factory=dict)
    grants: Grants = field(default_factory=Grants)
    expected: Work = _NO_WORK
    gap: float | None = None


class Planner:
    def __init__(self, options: Options, devices: Devices) -> None:
        self._options = options
        self._devices = devices
        self._last_solved: tuple[object, Allocation] | None = None

    def problem(self, task: Task, devices: Ints, work: Forecast | None = None) -> Problem:
        """The problem as the allocator sees it."""
        options, fleet = self._options, self._devices.fleet
        measured = self._gains(devices, options.estimate.measured_round(task.server_round))
        work = work or Forecast.of(task, self._devices, devices)
        return Problem(
            gain=options.estimate.distort(measured, devices, task.server_round, options.seed),
            # A device with no work still needs a grant.
            cycles=np.maximum(work.cycles, 1.0),
            payload_bits=np.maximum(work.payload_bits, 1.0),
            device_energy_weight=self._battery_weights(devices),
            energy_weight=options.energy_weight,
            deadline_s=task.deadline_s,
            **options.band,
            **problem_fields(fleet, devices),
        )

    def plan(self, task: Task, devices: Ints, is_eligible: Mask) -> Plan:
        if not devices.size:
            return Plan()
        work = Forecast.of(task, self._devices, devices)
        problem = self.problem(task, devices, work)
        plan = Plan(
            gain=dict(zip(devices.tolist(), self._gains(devices, task.server_round).tolist(), strict=True)),
            estimated_gain=dict(zip(devices.tolist(), problem.gain.tolist(), strict=True)),
        )
        is_admitted, work, problem = self._admission(task, devices, is_eligible, work, problem)
        while (admitted := np.flatnonzero(is_admitted)).size:
            cohort = problem if is_admitted.all() else self.problem(task, devices[admitted], work[admitted])
            try:
                self._grant(plan, task, devices[admitted], work[admitted], self._solve(task, cohort))
                break
            except InfeasibleError as error:
                # A method short of the optimum may serve fewer devices than the band could.
                is_slowest = np.arange(len(devices)) == admitted[error.device]
                if (is_slowest & work.can_be_lowered).any():
                    work = work.lowered(is_slowest, _upload_takes_longer(problem))
                    problem = self.problem(task, devices, work)
                else:
                    is_admitted &= ~is_slowest
        return plan

    def listeners(self, task: Task, devices: Ints, has_model: Mask, time_share: float) -> Mask:
        """Who can do the task in this share of the time that a broadcast leaves.

        Leaving out the weakest shortens the broadcast, and may let more in.
        """
        if task.deadline_s is None or not devices.size:
            return np.ones(len(devices), bool)
        work = Forecast.of(task, self._devices, devices)
        download_s = self._download_s(task, self.problem(task, devices, work).gain) * ~has_model
        lengths_s = np.unique(download_s[download_s < task.deadline_s])[::-1]
        best = np.zeros(len(devices), bool)
        tried = np.linspace(0, len(lengths_s) - 1, min(len(lengths_s), _MAX_BROADCASTS)).round().astype(int)
        for length_s in lengths_s[tried].tolist():
            if (is_reached := download_s <= length_s).sum() <= best.sum():
                break
            rest = replace(task, deadline_s=(task.deadline_s - length_s) * time_share)
            problem = self.problem(rest, devices, work)
            is_admitted, _, _ = self._admission(rest, devices, is_reached, work, problem)
            best = max(best, is_admitted, key=np.count_nonzero)
        return best

    def broadcast_s(self, task: Task, listeners: Ints) -> float:
        """The model goes once to all, on the whole band, at the weakest's rate. A deadline cuts it off."""
        time_s = float(self._download_s(task, self._gains(listeners, task.server_round)).max())
        return min(time_s, task.deadline_s or math.inf)

    def _download_s(self, task: Task, gain: Floats) -> Floats:
        options = self._options
        download_s: Floats = task.broadcast_bits / _cost.real_rate_bits_per_s(
            gain, options.downlink_power_w, **options.band
        )
        return download_s

    def _admission(
        self, task: Task, devices: Ints, is_eligible: Mask, work: Forecast, problem: Problem
    ) -> tuple[Mask, Forecast, Problem]:
        """Who can meet the deadline, with the work and the problem on which that rests.

        A guess must not shut a device out, or its true work would never be learnt. Nor may it take another's
        place, so a lowered guess gets only the band that is left.
        """
        is_guessed = work.is_payload_guessed | work.is_work_guessed
        is_admitted = _admit(problem, np.zeros(len(devices), bool), is_eligible & ~is_guessed)
        is_admitted = _admit(problem, is_admitted, is_eligible & is_guessed)
        while (is_stuck := is_eligible & ~is_admitted & work.can_be_lowered).any():
            work = work.lowered(is_stuck, _upload_takes_longer(problem))
            problem = self.problem(task, devices, work)
            is_admitted = _admit(problem, is_admitted, is_stuck)
        return is_admitted, work, problem

    def why_deadline_is_hopeless(self, task: Task, devices: Ints) -> str | None:
        """In a cell that never changes, say so if no device could meet the deadline even alone."""
        channel, estimate = self._options.channel, self._options.estimate
        if (
            task.deadline_s is None
            or callable(self._options.deadline_s)
            or estimate.error_db
            or not (isinstance(channel, RadioChannel) and channel.is_static)
        ):
            return None
        work = Forecast.of(task, self._devices, devices)
        problem = self.problem(task, devices, work)
        compute_s, upload_s = _times_at_full_speed_s(problem, 1.0)
        alone_s = compute_s * ~work.is_work_guessed + upload_s * ~work.is_payload_guessed
        alone_s += self._download_s(task, problem.gain)
        if alone_s.min() <= task.deadline_s:
            return None
        best = alone_s.argmin()
        at_least = "at least " if work.is_work_guessed[best] or work.is_payload_guessed[best] else ""
        return (
            f"no device can meet the deadline of {task.deadline_s:.6g} s: the shortest possible round takes "
            f"{at_least}{alone_s[best]:.6g} s, with device {self._devices.label(int(devices[best]))} alone"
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
        posed = (
            problem.deadline_s,
            problem.cpu_levels,
            *(getattr(problem, name).tobytes() for name in DEVICE_FIELDS),
        )
        if self._last_solved is None or self._last_solved[0] != posed:
            self._last_solved = posed, solve(problem, options.method, **options.method_options)
        return self._last_solved[1]

    def _grant(
        self, plan: Plan, task: Task, devices: Ints, expected: Forecast, allocation: Allocation
    ) -> None:
        options, fleet = self._options, self._devices.fleet
        is_real = problem_fields(fleet, devices).keys() != set(LIMITS)
        plan.gap, plan.expected = allocation.gap, Work(*(getattr(expected, name) for name in Work._fields))
        plan.grants = Grants(
            devices,
            server_round=task.server_round,
            frequency_hz=allocation.frequency_hz,
            power_w=allocation.power_w,
            bandwidth_hz=allocation.bandwidth_hz,
            gain=[plan.gain[device] for device in devices.tolist()],
            noise_w_per_hz=options.noise_w_per_hz,
            kappa=fleet.kappa[devices],
            cycles_per_sample=fleet.cycles_per_sample[devices],
            deadline_s=math.inf if task.deadline_s is None else task.deadline_s,
            battery_j=self._devices.battery_left_j[devices],
            rate_efficiency=options.rate_efficiency,
            max_bits_per_hz=options.max_bits_per_hz,
            **(_real_costs(fleet, devices, allocation.frequency_hz) if is_real else {}),
        )


def _real_costs(fleet: Fleet, devices: Ints, frequency_hz: Floats) -> dict[str, Floats]:
    """The fields of a grant that the paper's devices do not have."""
    costs = {name: getattr(fleet, name)[devices] for name in _GRANTED_DRAWS}
    if fleet.cpu_levels is not None:
        splits = [
            split_cycles(levels, hz) if (levels := fleet.cpu_levels[device]) else (math.nan,) * len(_SPLIT)
            for device, hz in zip(devices.tolist(), frequency_hz.tolist(), strict=True)
        ]
        costs.update(zip(_SPLIT, np.array(splits).T, strict=True))
    return costs


def _times_at_full_speed_s(problem: Problem, band_share: float) -> tuple[Floats, Floats]:
    """Each device's time to compute, and to upload on this share of the band."""
    upload_s = upload_times_s(problem, problem.p_max_w, band_share * problem.bandwidth_hz)
    return _cost.compute_time_s(problem.cycles, problem.f_max_hz), upload_s


def _upload_takes_longer(problem: Problem) -> Mask:
    compute_s, upload_s = _times_at_full_speed_s(problem, 1.0 / len(problem))
    return upload_s > compute_s


def _admit(problem: Problem, is_admitted: Mask, is_waiting: Mask) -> Mask:
    """Add as many waiting devices as can meet the deadline with the admitted: those that need least band."""
    if problem.deadline_s is None or not is_waiting.any():
        return is_admitted | is_waiting
    from allocator._internal import least_bandwidth_hz

    need_hz, waiting = least_bandwidth_hz(problem, problem.deadline_s), np.flatnonzero(is_waiting)
    free_hz = problem.bandwidth_hz * (1.0 + TOLERANCE) - need_hz[is_admitted].sum()
    order = waiting[np.argsort(need_hz[waiting], kind="stable")]
    is_admitted = is_admitted.copy()
    is_admitted[order[np.cumsum(need_hz[order]) <= free_hz]] = True
    return is_admitted
