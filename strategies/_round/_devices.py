"""What the server knows of each device. It learns from ledger rows, which can restore it."""

import dataclasses
import json
import warnings
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Floats, Ints, _cost, _paper, db_to_ratio, dbm_to_w
from strategies._cell._fleet import MAX_DEVICES, Fleet
from strategies._cell._fleet_devices import copy_first_devices, update_device
from strategies._cell._node_hardware import hardware_from_flat
from strategies._files._checks import check_range, is_number
from strategies._files._hardware._measured import Hardware
from strategies._ledger._account import UNKNOWN_DEVICE, Row
from strategies._round._protocol import HARDWARE_KEY, MAX_COUNT, NODE_FACTS, REPORTED_STATUSES, Response

_DECIBEL_FACTS = {
    "gain-db": ("gain", db_to_ratio),
    "p-min-dbm": ("p-min-w", dbm_to_w),
    "p-max-dbm": ("p-max-w", dbm_to_w),
}
_LEARNED = ("battery_left_j", "samples", "local_iterations", "payload_bits", "cycles", "loss", "last_round")


class Devices:
    """Arrays indexed by device. NaN stands for what no client has told yet."""

    def __init__(self, fleet: Fleet | None, seed: int) -> None:
        self._most = MAX_DEVICES if fleet is None else len(fleet)
        self._seed = seed
        self._has_scaled_work = False
        self.names: dict[int, str] = dict(enumerate(fleet.names)) if fleet and fleet.names else {}
        # A copy, since nodes may report their own gain and limits.
        self._start(Fleet.random(seed=seed) if fleet is None else dataclasses.replace(fleet))

    def _start(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.battery_left_j = fleet.battery_j.copy()
        self.samples = np.full(len(fleet), np.nan) if fleet.samples is None else fleet.samples.copy()
        self.local_iterations = np.full(len(fleet), np.nan)
        self.payload_bits = np.full(len(fleet), np.nan)
        self.cycles = np.full(len(fleet), np.nan)
        self.loss = np.full(len(fleet), np.nan)
        self.last_round = np.zeros(len(fleet), dtype=np.int64)
        self._update_largest_battery()

    def _update_largest_battery(self) -> None:
        capacities_j = self.fleet.battery_j[np.isfinite(self.fleet.battery_j)]
        self.largest_battery_j = float(capacities_j.max()) if capacities_j.size else None

    def make_room(self, device: int) -> None:
        """Extend the default fleet, which keeps its first devices as it grows."""
        size = len(self.fleet)
        if device < size:
            return
        if device >= self._most:
            raise ValueError(f"There is no device {device} in a fleet of {self._most}. Give a larger fleet.")
        old_fleet, old_learned = self.fleet, {name: getattr(self, name) for name in _LEARNED}
        self._start(Fleet.random(min(2 * device, MAX_DEVICES), seed=self._seed))
        copy_first_devices(old_fleet, self.fleet)
        for name, values in old_learned.items():
            getattr(self, name)[:size] = values
        self._update_largest_battery()

    def label(self, device: int) -> int | str:
        return self.names.get(device, device)

    def adopt(self, device: int, node_facts: Response) -> None:
        """Take over what a node's own configuration says. Raises ValueError if that is invalid."""
        told: dict[str, Any] = dict(node_facts)
        for key, (si_key, to_si) in _DECIBEL_FACTS.items():
            if key in told:
                check_range(key, told[key], -300.0, 0.0 if key == "gain-db" else 100.0)
                told[si_key] = to_si(float(told[key]))
        facts = {field: told[key] for key, field in NODE_FACTS.items() if key in told}
        hardware = self._hardware_in(node_facts, device)
        if not facts and hardware is None:
            return
        for key in told.keys() & NODE_FACTS.keys():
            if not is_number(told[key]):
                raise ValueError(f"{key} is {told[key]!r}. Give a number.")
        check_range("num-examples", facts.get("samples", 1.0), 1.0, MAX_COUNT)
        is_unused = self.battery_left_j[device] == self.fleet.battery_j[device]
        checked = update_device(self.fleet, device, facts, hardware)
        # A node that comes back does not get a fresh battery.
        if is_unused:
            self.battery_left_j[device] = checked.battery_j[0]
        if checked.samples is not None and (self.last_round[device] == 0 or np.isnan(self.samples[device])):
            self.samples[device] = checked.samples[0]
        self._update_largest_battery()

    def _hardware_in(self, node_facts: Response, device: int) -> Hardware | None:
        if "fault" in node_facts:
            raise ValueError(node_facts["fault"])
        for notice in filter(None, str(node_facts.get("warnings", "")).split("\n")):
            warnings.warn(notice, stacklevel=1)
        flat = json.loads(str(node_facts.get(HARDWARE_KEY, "{}")))
        return hardware_from_flat(flat if isinstance(flat, dict) else {}, device, self._seed)

    def learn(self, rows: Sequence[Row]) -> None:
        """From the rows of one round."""
        known = [row for row in rows if row.device_index != UNKNOWN_DEVICE]
        reported = [row for row in known if row.status in REPORTED_STATUSES]
        _take(self.battery_left_j, "battery_j", [row for row in known if row.battery_j is not None])
        _take(self.last_round, "round", [row for row in known if row.had_grant])
        _take(self.payload_bits, "payload_bits", reported)
        _take(self.loss, "train_loss", [r for r in reported if r.status == "ok" and r.train_loss is not None])
        # Planning for no work would grant a frequency at which any real work takes for ever.
        working = [row for row in reported if row.cycles > 0.0]
        devices = _take(self.cycles, "cycles", working)
        self.samples[devices] = [row.samples or 1.0 for row in working]
        self.local_iterations[devices] = [row.local_iterations or 1.0 for row in working]
        nominal = _cost.round_cycles(
            self.local_iterations[devices], self.fleet.cycles_per_sample[devices], self.samples[devices]
        )
        self._has_scaled_work |= bool((self.cycles[devices] != nominal).any())

    def with_charge(self, devices: Ints) -> Ints:
        return devices if self.largest_battery_j is None else devices[self.battery_left_j[devices] > 0.0]

    def has_default_cycles(self, devices: Ints | slice) -> NDArray[np.bool_]:
        """Whether their cycles follow the FLOPs that they perform."""
        cycles_per_sample, basis = self.fleet.cycles_per_sample[devices], self.fleet._cycles_basis
        is_default: NDArray[np.bool_] = cycles_per_sample == (
            np.nan if basis is None else basis.cycles_per_sample[devices]
        )
        return is_default

    def is_to_be_counted(self, devices: Ints) -> NDArray[np.bool_]:
        basis = self.fleet._cycles_basis
        return self.has_default_cycles(devices) & (basis is not None and not basis.is_counted)

    def work_scales(self) -> Floats:
        """The cycles that each device really needed, over what its samples and iterations would suggest."""
        nominal = _cost.round_cycles(self.local_iterations, self.fleet.cycles_per_sample, self.samples)
        return np.where(self.has_default_cycles(slice(None)), self.cycles / nominal, np.nan)

    def expected_work_scale(self, devices: Ints) -> Floats:
        if not self._has_scaled_work:
            return np.ones(len(devices))
        return np.where(
            self.has_default_cycles(devices), known_or_typical(self.work_scales(), devices, 1.0), 1.0
        )

    def expected_samples(self, devices: Ints) -> Floats:
        return known_or_typical(self.samples, devices, _paper.SAMPLES)


def _take(column: NDArray[Any], name: str, rows: list[Row]) -> Ints:
    """Copy a field of each row into its device's place, and give those devices."""
    devices = np.array([row.device_index for row in rows], np.int64)
    column[devices] = list(map(attrgetter(name), rows))
    return devices


def known_or_typical(column: Floats, devices: Ints, default: float) -> Floats:
    """A column at `devices`. What is unknown becomes the mean of the fleet's known values, or `default`."""
    values = column[devices]
    if (unknown := np.isnan(values)).any():
        known = column[~np.isnan(column)]
        values[unknown] = known.mean() if known.size else default
    return values
