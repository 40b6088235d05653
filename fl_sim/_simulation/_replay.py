"""Play a trained run's rounds again under other prices, and check that the same training would follow."""

import csv
import itertools
from collections.abc import Generator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from allocator._internal import Ints
from fl_sim._base._errors import UserError
from fl_sim._settings._cell import wrapper_options
from fl_sim._settings._fleet import ModelWork
from fl_sim._settings._local_work import Workload
from fl_sim._settings._own_cell import OwnCell, has_own_cell_parts
from fl_sim._settings._settings import Settings
from fl_sim._store._run_folder import DEVICES, ROUNDS
from strategies import Fleet
from strategies._internal import DirectRounds, RoundAccount, Row, Trained, row_of_text, upload_bits

# What happens to a device that trained, as far as the cost model alone decides it.
_OUTCOMES = {"ok": "be aggregated", "late": "miss the deadline", "drained": "run out of battery"}
_PAST_OUTCOMES = {"ok": "was aggregated", "late": "missed the deadline", "drained": "ran out of battery"}
_ABSENCES = {"excluded": "be shut out by the deadline", "empty": "have an empty battery"}


class NeedsTrainingError(UserError):
    """The change alters the training, or may do so."""


class Turn(NamedTuple):
    """A device's part in a recorded round."""

    status: str
    has_trained: bool
    was_polled: bool
    train_loss: float | None
    has_trouble: bool
    local_iterations: float
    payload_bits: float


class RecordedRound(NamedTuple):
    number: int
    accuracy: float
    loss: float
    turns: dict[int, Turn]


def recorded_rounds(folder: Path, count: int) -> Generator[RecordedRound, None, None]:
    """The first `count` rounds, one in memory at a time."""
    with (
        (folder / ROUNDS).open(encoding="utf-8", newline="") as rounds,
        (folder / DEVICES).open(encoding="utf-8", newline="") as devices,
    ):
        by_round = itertools.groupby(map(row_of_text, csv.DictReader(devices)), lambda row: row.round)
        ahead, rows = next(by_round, (0, iter(())))
        for number, scores in zip(range(1, count + 1), csv.DictReader(rounds), strict=False):
            turns = {}
            # A round in which nobody was chosen has no rows.
            if ahead == number:
                turns = {row.device_index: _turn(row) for row in rows}
                ahead, rows = next(by_round, (0, iter(())))
            yield RecordedRound(number, float(scores["accuracy"]), float(scores["loss"]), turns)


def _turn(row: Row) -> Turn:
    # A poll that succeeds leaves no note. One whose battery is then empty hides whether it was chosen.
    is_emptied = row.status == "polled" and row.battery_j is not None and row.battery_j <= 0.0
    has_trouble = bool(row.note) or is_emptied
    work = row.local_iterations, row.payload_bits
    return Turn(row.status, row.had_grant, row.poll_energy_j > 0, row.train_loss, has_trouble, *work)


class Replay:
    """The plug-in's own rounds, with devices that answer from the record.

    By induction, the model stays the recorded one while the same devices train and the same uploads arrive.
    So do the losses that selection sees, the error feedback and the server's optimiser.
    """

    def __init__(
        self,
        settings: Settings,
        fleet: Fleet,
        sizes: Ints,
        work: ModelWork,
        workload: Workload,
        model: Mapping[str, Any],
        is_same_selection: bool,
    ) -> None:
        if has_own_cell_parts(settings):
            import_module("torch")  # so that it is seeded, even for a part that imports it while it runs
        self.cell = OwnCell(settings)
        options = wrapper_options(settings, fleet, sizes, work, self.cell)
        bits = workload.upload_bits or upload_bits(model, options["compression"])
        self._model = model
        self._rounds = DirectRounds.alone(options, bits, workload.passes(settings.train, sizes))
        self._fleet, self._is_same_selection = options["fleet"], is_same_selection
        # A user's own code does what it did, since it never learns the prices.
        self._has_own_work = settings.train.function is not None
        self._has_own_uploads = workload.upload_bits is not None

    @property
    def stop_reason(self) -> str | None:
        return self._rounds.stop_reason

    def play(self, recorded: RecordedRound) -> RoundAccount:
        """Raises NeedsTrainingError if the round would not train as it did."""
        losses = {device: turn.train_loss for device, turn in recorded.turns.items()}
        for device, turn in recorded.turns.items():
            if turn.has_trained and (self._has_own_work or self._has_own_uploads):
                passes = turn.local_iterations if self._has_own_work else None
                self._rounds.set_work(device, passes, turn.payload_bits if self._has_own_uploads else None)
        self.cell.begin_round(recorded.number, self._fleet)
        account = self._rounds.play(
            recorded.number,
            self._model,
            lambda devices, _: Trained(list(map(losses.get, devices.tolist()))),
            lambda statuses: self._poll(recorded, statuses),
        )
        self._compare(recorded, account)
        return account

    def _poll(self, recorded: RecordedRound, statuses: Mapping[int, str]) -> dict[int, float]:
        """Polled losses are not recorded, only who won. That is enough if the same devices all answer."""
        polled = {device: turn for device, turn in recorded.turns.items() if turn.was_polled}
        is_decided = (
            self._is_same_selection
            and polled.keys() == statuses.keys()
            and not any(turn.has_trouble for turn in polled.values())
            and all(status == "ok" for status in statuses.values())
        )
        if not is_decided:
            raise NeedsTrainingError(
                f"in round {recorded.number} the choice of devices could rest on polled losses that the run "
                "did not record"
            )
        return {device: float(turn.status != "polled") for device, turn in polled.items()}

    def _compare(self, recorded: RecordedRound, account: RoundAccount) -> None:
        before = {device: turn.status for device, turn in recorded.turns.items() if turn.has_trained}
        now = {row.device_index: row.status for row in account.rows if row.had_grant}
        if before == now:
            return
        for device in sorted(before.keys() | now.keys()):
            old, new = before.get(device, ""), now.get(device, "")
            # An upload that never arrives has no effect, whether the deadline or the battery ended it.
            if old == new or {old, new} == {"late", "drained"}:
                continue
            label = self._rounds.label(device)
            past = _PAST_OUTCOMES.get(old, f"had the status {old!r}" if old else "did not train")
            raise NeedsTrainingError(
                f"in round {recorded.number} device {label} would "
                f"{_OUTCOMES.get(new) or self._absence(device, account)}, and in the run it {past}"
            )

    def _absence(self, device: int, account: RoundAccount) -> str:
        if not self._rounds.has_charge(device):
            return _ABSENCES["empty"]
        status = next((row.status for row in account.rows if row.device_index == device), "")
        return _ABSENCES.get(status, "not be selected")
