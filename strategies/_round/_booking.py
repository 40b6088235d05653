"""Add up what devices spend in a round's phases: the broadcast, any poll, and the training."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from allocator import Problem, solve
from strategies._cell._fleet_devices import problem_fields
from strategies._ledger._account import Row
from strategies._round._devices import Devices
from strategies._round._grant import Grant
from strategies._round._options import Options
from strategies._round._planner import Plan
from strategies._round._protocol import Report

# What is left of a battery below this share is rounding.
_EMPTY = 1e-12


@dataclass
class _Earlier:
    """A device's part in the phases before training. Its base power is paid up to `awake_s`."""

    was_polled: bool = False
    listening_s: float = 0.0
    downlink_j: float = 0.0
    poll_j: float = 0.0
    base_j: float = 0.0
    awake_s: float = 0.0
    remark: str = ""


_NO_PART = _Earlier()


class RoundBook:
    """Each phase takes its energy from the batteries before the next is planned."""

    def __init__(self, server_round: int, devices: Devices, options: Options) -> None:
        self._round, self._devices, self._options = server_round, devices, options
        self._earlier: dict[int, _Earlier] = {}
        self._downlink_s = self._poll_s = 0.0

    @property
    def elapsed_s(self) -> float:
        return self._downlink_s + self._poll_s

    def has_model(self, device: int) -> bool:
        return self._earlier.get(device, _NO_PART).listening_s > 0.0

    def add_broadcast(self, listeners: list[int], time_s: float) -> None:
        self._downlink_s += time_s
        for device in listeners:
            part = self._part(device)
            part.listening_s = time_s
            part.downlink_j += self._draw(device, self._devices.fleet.radio_receive_w[device] * time_s)
        self.keep_awake(listeners)

    def add_poll(self, grants: Mapping[int, Grant], reports: Mapping[int, Report]) -> None:
        self._poll_s += _longest_s(reports.values())
        for device, report in reports.items():
            part = self._part(device)
            part.was_polled = True
            part.poll_j += self._draw(device, _work_energy_j(grants[device], report))
        self.keep_awake(reports)

    def remark(self, device: int, text: str) -> None:
        self._part(device).remark = text

    def keep_awake(self, devices: Iterable[int]) -> None:
        """Charge their base power from the start of the round until now."""
        for device in devices if self.elapsed_s else ():
            if base_w := self._devices.fleet.base_w[device]:
                part = self._part(device)
                part.base_j += self._draw(device, base_w * (self.elapsed_s - part.awake_s))
                part.awake_s = self.elapsed_s

    def training_rows(self, plan: Plan, reports: Mapping[int, Report]) -> dict[int, Row]:
        training_s = _longest_s(reports.values())
        return {
            d: self._training_row(plan, plan.grants[d], report, training_s) for d, report in reports.items()
        }

    def idle_rows(self, plan: Plan) -> list[Row]:
        """Of the devices that were considered or had a part, and did not train."""
        battery_left_j = self._devices.battery_left_j
        statuses = {d: "polled" if part.was_polled else "excluded" for d, part in self._earlier.items()}
        statuses |= {device: "excluded" if battery_left_j[device] > 0.0 else "empty" for device in plan.gain}
        return [self.idle_row(d, status, plan) for d, status in statuses.items() if d not in plan.grants]

    def idle_row(self, device: int, status: str, plan: Plan) -> Row:
        part = self._earlier.get(device, _NO_PART)
        downlink_s, poll_s = self._downlink_s * self.has_model(device), self._poll_s * part.was_polled
        return Row(
            self._round,
            self._devices.label(device),
            status,
            gain=plan.gain.get(device),
            estimated_gain=plan.estimated_gain.get(device),
            energy_j=part.poll_j + part.downlink_j + part.base_j,
            poll_energy_j=part.poll_j,
            downlink_energy_j=part.downlink_j,
            base_energy_j=part.base_j,
            time_s=downlink_s + poll_s,
            poll_time_s=poll_s,
            downlink_time_s=downlink_s,
            battery_j=_finite(float(self._devices.battery_left_j[device])),
            device_index=device,
            note=part.remark,
        )

    def full_speed_cost(self, rows: list[Row]) -> tuple[float, float]:
        """The energy and time of these participants' whole work at full speed, after the same broadcast."""
        if not rows:
            return 0.0, 0.0
        fleet, devices = self._devices.fleet, np.array([row.device_index for row in rows])
        work = Problem(
            gain=[row.gain or 0.0 for row in rows],
            cycles=[max(row.cycles, 1.0) for row in rows],
            payload_bits=[max(row.payload_bits, 1.0) for row in rows],
            **self._options.band,
            **problem_fields(fleet, devices),
        )
        cost = solve(work, "full-speed")
        if not self._downlink_s:
            return cost.energy_j, cost.time_s
        # After a poll there may be a second broadcast. Each device hears one, and waits for both.
        listening_s = [self._earlier[device].listening_s for device in devices.tolist()]
        downlink_j = fleet.radio_receive_w[devices] * listening_s + fleet.base_w[devices] * self._downlink_s
        return cost.energy_j + float(downlink_j.sum()), cost.time_s + self._downlink_s

    def _training_row(self, plan: Plan, grant: Grant, report: Report, training_s: float) -> Row:
        spending, part = report.spending, self._earlier.get(grant.device, _NO_PART)
        work_j = _work_energy_j(grant, report)
        left_j, base_j = grant.battery_j - work_j, grant.base_w * training_s
        if base_j and left_j - base_j < _EMPTY * grant.battery_j:
            base_j = left_j
        return Row(
            round=self._round,
            device=self._devices.label(grant.device),
            gain=grant.gain,
            frequency_hz=grant.frequency_hz,
            power_w=grant.power_w,
            bandwidth_hz=grant.bandwidth_hz,
            energy_j=part.poll_j + work_j + part.downlink_j + (part.base_j + base_j),
            time_s=self.elapsed_s + spending.compute_time_s + spending.upload_time_s,
            poll_energy_j=part.poll_j,
            poll_time_s=self._poll_s,
            downlink_energy_j=part.downlink_j,
            downlink_time_s=self._downlink_s,
            base_energy_j=part.base_j + base_j,
            cpu_static_energy_j=grant.cpu_static_w * spending.compute_time_s,
            radio_circuit_energy_j=grant.radio_circuit_w * spending.upload_time_s,
            low_level_hz=grant.low_level_hz,
            high_level_hz=grant.high_level_hz,
            high_level_share=grant.high_level_share,
            estimated_gain=plan.estimated_gain[grant.device],
            battery_j=_finite(left_j - base_j),
            train_loss=report.loss,
            device_index=grant.device,
            note=report.remark or part.remark,
            work_source=report.source,
            **report.work._asdict(),
            **spending._asdict(),
        )

    def _part(self, device: int) -> _Earlier:
        return self._earlier.setdefault(device, _Earlier())

    def _draw(self, device: int, energy_j: float) -> float:
        """Take it from the battery, and give as much as that held."""
        left_j = float(self._devices.battery_left_j[device])
        drawn_j = left_j if energy_j >= left_j * (1.0 - _EMPTY) else float(energy_j)
        self._devices.battery_left_j[device] = left_j - drawn_j
        return drawn_j


def _longest_s(reports: Iterable[Report]) -> float:
    return max((r.spending.compute_time_s + r.spending.upload_time_s for r in reports), default=0.0)


def _work_energy_j(grant: Grant, report: Report) -> float:
    """Never more than the battery held, and all of it if it ran out, whatever the rounding."""
    energy_j = report.spending.compute_energy_j + report.spending.upload_energy_j
    return grant.battery_j if energy_j >= grant.battery_j * (1.0 - _EMPTY) else energy_j


def _finite(value: float) -> float | None:
    return None if math.isinf(value) else value
