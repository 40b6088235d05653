"""Rounds that are allocated and booked as under a wrapper, for the whole cohort at once and with no messages.

It is for the simulator, which knows each device's work before the device has done it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Floats, Ints, _cost
from strategies._ledger._account import RoundAccount
from strategies._ledger._ledger import last_account
from strategies._round import _protocol
from strategies._round._coordinator import Coordinator
from strategies._round._forecast import Mask
from strategies._round._grant import Grants, Work, spend, spend_all
from strategies._round._options import Options
from strategies._round._protocol import Instruction, Report, Reports, Response
from strategies._round._work._measure import computation


class Trained(NamedTuple):
    """Each device's training loss, and the devices whose upload arrived and has diverged."""

    losses: Sequence[float | None]
    diverged: Collection[int] = ()


# Takes each polled device's status, and gives each one's loss.
PolledLosses = Callable[[Mapping[int, str]], Mapping[int, float]]
# Takes the devices that have a grant, and whether each one's upload will arrive.
Training = Callable[[Ints, Mask], Trained]


class DirectRounds:
    """The coordinator's options have `local_iterations`, and a fleet that has `samples`.

    Each device uploads `upload_bits` after its `local_iterations`, until `set_work` says otherwise.
    """

    def __init__(self, coordinator: Coordinator, upload_bits: float, local_iterations: Floats) -> None:
        fleet = coordinator.options.fleet
        assert fleet is not None and fleet.samples is not None
        self._coordinator, self._samples = coordinator, fleet.samples.astype(float)
        self._passes, self._upload_bits = (
            local_iterations.astype(float),
            np.full(len(fleet), float(upload_bits)),
        )
        self._nodes = list(range(len(fleet)))
        coordinator.registry.register({n: _protocol.PROBE | {"partition-id": n} for n in self._nodes})

    @classmethod
    def alone(
        cls, options: Mapping[str, Any], upload_bits: float, local_iterations: Floats
    ) -> "DirectRounds":
        """With no wrapper, from the options that one would take."""
        coordinator = Coordinator(Options(**options))
        coordinator.expect_work(upload_bits, local_iterations)
        return cls(coordinator, upload_bits, local_iterations)

    @property
    def stop_reason(self) -> str | None:
        return self._coordinator.stop_reason

    def label(self, device: int) -> int | str:
        return self._coordinator.devices.label(device)

    def has_charge(self, device: int) -> bool:
        return bool(self._coordinator.devices.battery_left_j[device] > 0.0)

    def set_work(self, device: int, local_iterations: float | None, upload_bits: float | None) -> None:
        """None leaves a figure as it was."""
        if local_iterations is not None:
            self._passes[device] = local_iterations
        if upload_bits is not None:
            self._upload_bits[device] = upload_bits

    def play(
        self, server_round: int, model: Mapping[str, NDArray[Any]], train: Training, poll: PolledLosses
    ) -> RoundAccount:
        coordinator = self._coordinator
        selected = coordinator.select(
            server_round, self._nodes, model, lambda sent: self._answers(sent, poll)
        )
        coordinator.book(self._reports(coordinator.grant(selected), train), lambda: self._nodes)
        coordinator.close_round()
        return last_account(coordinator.options.ledger)

    def _reports(self, grants: Grants, train: Training) -> Reports:
        known, devices = self._coordinator.devices, grants.device
        samples, passes, bits = self._samples[devices], self._passes[devices], self._upload_bits[devices]
        if fixed_bits := self._coordinator.options.payload_bits:
            bits[:] = fixed_bits
        work = Work(samples, passes, bits, _cost.round_cycles(passes, grants.cycles_per_sample, samples))
        spending = spend_all(grants, work)
        losses, diverged = train(devices, spending.status == "ok") if grants else Trained(())
        has_diverged = np.isin(devices, list(diverged))
        spending.status[has_diverged] = "diverged"
        is_counted = known.has_default_cycles(devices) & ~known.is_to_be_counted(devices)
        remarks = [_protocol.DIVERGED if has else "" for has in has_diverged.tolist()]
        sources = [_protocol.COUNTED if counted else _protocol.ASSUMED for counted in is_counted.tolist()]
        return Reports(work, spending, losses, remarks, sources)

    def _answers(self, instructions: Mapping[int, Instruction], poll: PolledLosses) -> dict[int, Response]:
        reports = {}
        for device, instruction in instructions.items():
            done = computation(instruction, {}, self._samples[device].item(), None, 0)
            work = Work(done.samples, done.local_iterations, instruction["payload_bits"], done.cycles)
            reports[device] = Report(work, spend(_protocol.grant_in(instruction), work), source=done.source)
        losses = poll({device: report.spending.status for device, report in reports.items()})
        return {
            d: _protocol.response_of(report._replace(loss=losses.get(d))) for d, report in reports.items()
        }
