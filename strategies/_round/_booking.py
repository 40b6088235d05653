"""Add up what devices spend in a round's phases: the broadcast, any poll, and the training."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from allocator import Problem, solve
from allocator._internal import Floats
from strategies._cell._fleet_devices import problem_fields
from strategies._ledger._account import Row
from strategies._round._devices import Devices
from strategies._round._grant import GRANT_DEFAULTS, Grants, Spending, Work, with_none
from strategies._round._options import Options
from strategies._round._planner import Plan
from strategies._round._protocol import Reports

# What is left of a battery below this share is rounding.
_EMPTY = 1e-12
_GRANTED_COLUMNS = [name for name in Row._fields if name in GRANT_DEFAULTS.keys() - {"device", "battery_j"}]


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

    def add_poll(self, grants: Grants, spending: Spending) -> None:
        self._poll_s += _longest_s(spending)
        devices = grants.device.tolist()
        for device, energy_j in zip(devices, _work_energy_j(grants, spending).tolist(), strict=True):
            part = self._part(device)
            part.was_polled = True
            part.poll_j += self._draw(device, energy_j)
        self.keep_awake(devices)

    def remark(self, device: int, text: str) -> None:
        self._part(device).remark = text

    def keep_awake(self, devices: Iterable[int]) -> None:
        """Charge their base power from the start of the round until now."""
        for device in devices if self.elapsed_s else ():
            if base_w := self._devices.fleet.base_w[device]:
                part = self._part(device)
                part.base_j += self._draw(device, base_w * (self.elapsed_s - part.awake_s))
                part.awake_s = self.elapsed_s

    def training_rows(self, plan: Plan, reports: Reports) -> list[Row]:
        grants, spending, devices = plan.grants, reports.spending, plan.grants.device.tolist()
        poll_j, downlink_j, earlier_base_j = (
            self._earlier_figures(name, devices) for name in ("poll_j", "downlink_j", "base_j")
        )
        work_j = _work_energy_j(grants, spending)
        left_j, base_j = grants.battery_j - work_j, grants.base_w * _longest_s(spending)
        base_j = np.where((base_j != 0.0) & (left_j - base_j < _EMPTY * grants.battery_j), left_j, base_j)
        arrays = {
            "energy_j": poll_j + work_j + downlink_j + (earlier_base_j + base_j),
            "time_s": self.elapsed_s + spending.compute_time_s + spending.upload_time_s,
            "poll_energy_j": poll_j,
            "downlink_energy_j": downlink_j,
            "base_energy_j": earlier_base_j + base_j,
            "cpu_static_energy_j": grants.cpu_static_w * spending.compute_time_s,
            "radio_circuit_energy_j": grants.radio_circuit_w * spending.upload_time_s,
            **reports.work._asdict(),
            **spending._asdict(),
        }
        columns = {
            **{name: array.tolist() for name, array in arrays.items()},
            **{name: with_none(getattr(grants, name)) for name in _GRANTED_COLUMNS},
            "round": [self._round] * len(devices),
            "poll_time_s": [self._poll_s] * len(devices),
            "downlink_time_s": [self._downlink_s] * len(devices),
            "device": map(self._devices.label, devices),
            "device_index": devices,
            "estimated_gain": map(plan.estimated_gain.get, devices),
            "battery_j": with_none(np.where(np.isinf(left_j), np.nan, left_j - base_j)),
            "train_loss": reports.loss,
            "note": [
                remark or self._earlier.get(device, _NO_PART).remark
                for device, remark in zip(devices, reports.remark, strict=True)
            ],
            "work_source": reports.source,
        }
        return list(map(Row._make, zip(*(columns[name] for name in Row._fields), strict=True)))

    def idle_rows(self, plan: Plan) -> list[Row]:
        """Of the devices that were considered or had a part, and did not train."""
        battery_left_j = self._devices.battery_left_j
        statuses = {d: "polled" if part.was_polled else "excluded" for d, part in self._earlier.items()}
        granted = set(plan.grants.device.tolist())
        statuses |= {
            d: "excluded" if battery_left_j[d] > 0.0 else "empty" for d in plan.gain.keys() - granted
        }
        return [self.idle_row(d, status, plan) for d, status in statuses.items() if d not in granted]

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

    def full_speed_cost(self, grants: Grants, work: Work) -> tuple[float, float]:
        """The energy and time of these participants' whole work at full speed, after the same broadcast."""
        if not grants:
            return 0.0, 0.0
        fleet, devices = self._devices.fleet, grants.device
        problem = Problem(
            gain=grants.gain,
            cycles=np.maximum(work.cycles, 1.0),
            payload_bits=np.maximum(work.payload_bits, 1.0),
            **self._options.band,
            **problem_fields(fleet, devices),
        )
        cost = solve(problem, "full-speed")
        if not self._downlink_s:
            return cost.energy_j, cost.time_s
        # After a poll there may be a second broadcast. Each device hears one, and waits for both.
        listening_s = self._earlier_figures("listening_s", devices.tolist())
        downlink_j = fleet.radio_receive_w[devices] * listening_s + fleet.base_w[devices] * self._downlink_s
        return cost.energy_j + float(downlink_j.sum()), cost.time_s + self._downlink_s

    def _earlier_figures(self, name: str, devices: list[int]) -> Floats:
        if not self._earlier:
            return np.zeros(len(devices))
        return np.array([getattr(self._earlier.get(device, _NO_PART), name) for device in devices])

    def _part(self, device: int) -> _Earlier:
        return self._earlier.setdefault(device, _Earlier())

    def _draw(self, device: int, energy_j: float) -> float:
        """Take it from the battery, and give as much as that held."""
        left_j = float(self._devices.battery_left_j[device])
        drawn_j = left_j if energy_j >= left_j * (1.0 - _EMPTY) else float(energy_j)
        self._devices.battery_left_j[device] = left_j - drawn_j
        return drawn_j


def _longest_s(spending: Spending) -> float:
    return float(np.max(spending.compute_time_s + spending.upload_time_s, initial=0.0))


def _work_energy_j(grants: Grants, spending: Spending) -> Floats:
    """Never more than the battery held, and all of it if it ran out, whatever the rounding."""
    energy_j = spending.compute_energy_j + spending.upload_energy_j
    return np.where(energy_j >= grants.battery_j * (1.0 - _EMPTY), grants.battery_j, energy_j)


def _finite(value: float) -> float | None:
    return None if math.isinf(value) else value
