"""Write each round to the CSV files and to TensorBoard."""

import csv
import io
import itertools
import operator
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from fl_sim._settings._settings import Settings
from fl_sim._store._run_folder import DEVICES, EVENTS, ROUNDS
from strategies._internal import (
    RoundAccount,
    Row,
    account_event,
    file_header,
    row_of_text,
    scalar_event,
    text_event,
)

_LEADING = ("round", "accuracy", "loss", "energy_j", "time_s", "total_energy_j", "total_time_s")
ROUND_COLUMNS = tuple(dict.fromkeys([*_LEADING, *RoundAccount(0, []).totals]))
_READ_BYTES = 1 << 20


@dataclass
class Progress:
    """How far a run has come. `files` has each growing file's length and CRC-32 at that point."""

    accuracy: float
    loss: float
    initial_accuracy: float
    initial_loss: float
    rounds: int = 0
    energy_j: float = 0.0
    time_s: float = 0.0
    full_speed_energy_j: float = 0.0
    full_speed_time_s: float = 0.0
    largest_gap: float | None = None
    files: dict[str, list[int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Every round's. It is no field, and so in no checkpoint, since rounds.csv has them.
        self.accuracies: list[float] = []

    def figures(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "files"}


class Recorder:
    """Appends after `progress`, which it keeps up to date. What the files hold past that is cut off."""

    def __init__(self, folder: Path, progress: Progress, settings: Settings) -> None:
        self.progress, self._metric = progress, settings.train.metric_label
        (folder / EVENTS).parent.mkdir(exist_ok=True)
        # Unbuffered, so that a full disk shows at the write that meets it.
        self._files = {name: (folder / name).open("ab", buffering=0) for name in (ROUNDS, DEVICES, EVENTS)}
        is_new = not progress.files
        if not is_new and not _is_intact(folder, EVENTS, progress):
            del progress.files[EVENTS]
        lacks_events = EVENTS not in progress.files
        for name, file in self._files.items():
            file.truncate(progress.files.setdefault(name, [0, 0])[0])
        if is_new:
            self._append(ROUNDS, _csv_lines([ROUND_COLUMNS]))
            self._append(DEVICES, _csv_lines([Row._fields]))
        # A run of an older format goes on with the columns that it began with.
        self._round_columns, device_columns = (_header(folder / name) for name in (ROUNDS, DEVICES))
        progress.accuracies = [row["accuracy"] for row in written_rounds(folder, progress.rounds)]
        self._device_cells = operator.itemgetter(*map(Row._fields.index, device_columns))
        if lacks_events:
            untrained = _model_events(
                self._metric, 0, progress.initial_accuracy, progress.initial_loss, 0.0, 0.0
            )
            self._append(EVENTS, file_header() + text_event("data", settings.data.name) + untrained)
            # The events hold nothing that the CSV files do not, so deleted or damaged ones are made again.
            for row, account in _written_accounts(folder, progress.rounds):
                self._append_events(account, row)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._files.values():
            file.close()

    def write_round(self, account: RoundAccount, accuracy: float, loss: float) -> dict[str, Any]:
        """Gives the round's row of rounds.csv."""
        progress, totals = self.progress, account.totals
        progress.rounds, progress.accuracy, progress.loss = account.round, accuracy, loss
        progress.accuracies.append(accuracy)
        for name in ("energy_j", "time_s", "full_speed_energy_j", "full_speed_time_s"):
            setattr(progress, name, getattr(progress, name) + totals[name])
        if account.gap is not None:
            progress.largest_gap = max(account.gap, progress.largest_gap or 0.0)
        row = totals | {"accuracy": accuracy, "loss": loss}
        row |= {"total_energy_j": progress.energy_j, "total_time_s": progress.time_s}
        self._append(DEVICES, _csv_lines(self._device_cells(device.cells()) for device in account.rows))
        self._append(ROUNDS, _csv_lines([[row[column] for column in self._round_columns]]))
        self._append_events(account, row)
        return row

    def sync(self) -> None:
        for file in self._files.values():
            os.fsync(file.fileno())

    def _append_events(self, account: RoundAccount, row: Mapping[str, Any]) -> None:
        totals = row["total_energy_j"], row["total_time_s"]
        model = _model_events(self._metric, account.round, row["accuracy"], row["loss"], *totals)
        self._append(EVENTS, account_event(account, *totals) + model)

    def _append(self, name: str, content: bytes) -> None:
        unwritten = memoryview(content)
        while unwritten:
            unwritten = unwritten[self._files[name].write(unwritten) :]
        length, crc = self.progress.files[name]
        self.progress.files[name] = [length + len(content), zlib.crc32(content, crc)]


def first_altered_file(folder: Path, progress: Progress) -> str | None:
    """A CSV file that no longer begins with what it held at `progress`."""
    return next((name for name in (ROUNDS, DEVICES) if not _is_intact(folder, name, progress)), None)


def written_rounds(folder: Path, last_round: int) -> Iterator[dict[str, float]]:
    with (folder / ROUNDS).open(newline="", encoding="utf-8") as file:
        for row in itertools.islice(csv.DictReader(file), last_round):
            yield {name: float(cell) for name, cell in row.items() if cell}


def _written_accounts(folder: Path, last_round: int) -> Iterator[tuple[dict[str, float], RoundAccount]]:
    """Each round with as much of its account as TensorBoard shows."""
    with (folder / DEVICES).open(newline="", encoding="utf-8") as file:
        lines = csv.DictReader(file)
        line = next(lines, None)
        for number, written in enumerate(written_rounds(folder, last_round), 1):
            rows = []
            while line is not None and int(line["round"]) == number:
                rows.append(row_of_text(line))
                line = next(lines, None)
            yield written, RoundAccount(number, rows)


def _header(path: Path) -> list[str]:
    with path.open(newline="", encoding="utf-8") as file:
        return next(csv.reader(file))


def _is_intact(folder: Path, name: str, progress: Progress) -> bool:
    left, expected_crc = progress.files[name]
    crc = 0
    if (folder / name).is_file():
        with (folder / name).open("rb") as file:
            while left and (block := file.read(min(left, _READ_BYTES))):
                left, crc = left - len(block), zlib.crc32(block, crc)
    return not left and crc == expected_crc


def _model_events(
    metric: str, number: int, accuracy: float, loss: float, energy_j: float, time_s: float
) -> bytes:
    """TensorBoard's x axis is a whole number, so energy and time go there in thousandths."""
    return (
        scalar_event(number, {f"model/{metric}": accuracy, "model/loss": loss})
        + scalar_event(_thousandths(energy_j), {f"{metric}_against/energy_mj": accuracy})
        + scalar_event(_thousandths(time_s), {f"{metric}_against/time_ms": accuracy})
    )


def _thousandths(value: float) -> int:
    return min(round(value * 1e3), 2**63 - 1)


def _csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
