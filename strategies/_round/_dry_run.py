"""Rounds that are allocated and booked as under a wrapper, with no messages and no training."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import NDArray

from allocator._internal import Floats
from strategies._ledger._account import RoundAccount
from strategies._ledger._ledger import last_account
from strategies._round import _protocol
from strategies._round._coordinator import Coordinator
from strategies._round._grant import Work, spend
from strategies._round._options import Options
from strategies._round._protocol import Instruction, Report, Response
from strategies._round._work._measure import computation

# Takes each polled device's status, and gives each one's loss.
PolledLosses = Callable[[Mapping[int, str]], Mapping[int, float]]


class DryRun:
    """`options` are a wrapper's, with `local_iterations` and a fleet that has `samples`.

    Each device uploads `upload_bits` after its `local_iterations`, until `set_work` says otherwise.
    """

    def __init__(
        self,
        model: Mapping[str, NDArray[Any]],
        options: Mapping[str, Any],
        upload_bits: float,
        local_iterations: Floats,
    ) -> None:
        chosen = Options(**options)
        assert chosen.fleet is not None and chosen.fleet.samples is not None
        self._samples: list[float] = chosen.fleet.samples.tolist()
        self._nodes = list(range(len(chosen.fleet)))
        self._model = model
        self._work = [(passes, upload_bits) for passes in local_iterations.tolist()]
        self._coordinator = Coordinator(chosen)
        self._coordinator.expect_upload(upload_bits)
        self._coordinator.devices.local_iterations[:] = local_iterations
        self._coordinator.registry.register({n: _protocol.PROBE | {"partition-id": n} for n in self._nodes})

    @property
    def stop_reason(self) -> str | None:
        return self._coordinator.stop_reason

    def label(self, device: int) -> int | str:
        return self._coordinator.devices.label(device)

    def has_charge(self, device: int) -> bool:
        return bool(self._coordinator.devices.battery_left_j[device] > 0.0)

    def set_work(self, device: int, local_iterations: float | None, upload_bits: float | None) -> None:
        """None leaves a figure as it was."""
        passes, bits = self._work[device]
        self._work[device] = (
            passes if local_iterations is None else local_iterations,
            bits if upload_bits is None else upload_bits,
        )

    def play(
        self, server_round: int, train_losses: Mapping[int, float | None], polled_losses: PolledLosses
    ) -> RoundAccount:
        def poll(instructions: Mapping[int, Instruction]) -> dict[int, Response]:
            reports = self._reports(instructions)
            losses = polled_losses({device: report.spending.status for device, report in reports.items()})
            return _responses(reports, losses)

        coordinator = self._coordinator
        selected = coordinator.select(server_round, self._nodes, self._model, poll)
        reports = self._reports(coordinator.allocate(selected))
        coordinator.record_replies(_responses(reports, train_losses), lambda: self._nodes)
        coordinator.close_round()
        return last_account(coordinator.options.ledger)

    def _reports(self, instructions: Mapping[int, Instruction]) -> dict[int, Report]:
        reports = {}
        for device, instruction in instructions.items():
            passes, upload_bits = self._work[device]
            payload_bits = instruction.get("payload_bits") or upload_bits
            done = computation(instruction, {"local-iterations": passes}, self._samples[device], None, 0)
            work = Work(done.samples, done.local_iterations, payload_bits, done.cycles)
            reports[device] = Report(work, spend(_protocol.grant_in(instruction), work), source=done.source)
        return reports


def _responses(reports: Mapping[int, Report], losses: Mapping[int, float | None]) -> dict[int, Response]:
    return {d: _protocol.response_of(report._replace(loss=losses.get(d))) for d, report in reports.items()}
