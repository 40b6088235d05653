"""Read each device's log from a long table, a wide table, or a folder with a file per device."""

import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from allocator._internal import Floats, Ints
from strategies._files._column_names import letters
from strategies._files._formats._archives import TABLE_SUFFIXES
from strategies._files._formats._tables import read_tables
from strategies._files._numbers import readings
from strategies._files._signal import CONVERSION, GAIN_COLUMNS, POWER_COLUMNS, gains_in, readings_only
from strategies._files._table import Table, listed, warn_of_unread
from strategies._files._text import FilePath, quoted

MAX_TRACE_ROWS = 5_000_000
_COLUMNS = ("round", "device", *GAIN_COLUMNS, *POWER_COLUMNS)
# What a wide table's title may say beside the device's name.
_QUANTITY_WORD = re.compile(r"(?<![^\W_])(rsrp|rssi|gain|path[ _]?loss|dbm|db)(?![^\W_])", re.IGNORECASE)
# These show that a table is one device's log, whose columns are other measurements and not other devices.
_OTHER_MEASUREMENTS = re.compile(r"rsrq|snr|sinr|cqi|noise|cellid|rscp|ecio")
_NOT_DEVICES = re.compile(
    r"(time(stamp)?|date|t|index|step|slot|lat|latitude|lon|lng|longitude|x|y|speed)(s|ms|m|deg)?"
)
_HIGHEST_USUAL_DB = -15.0


@dataclass(frozen=True, eq=False)
class Log:
    """A device's linear gains, with NaN for no reading. `rounds` count from 0, and `rows` are in its file."""

    label: str
    place: str
    gain: Floats
    rounds: Ints
    rows: Ints


def read_logs(path: FilePath, reference_power_dbm: float | None, column: str | None) -> list[Log]:
    """In the order of a wide table's columns, or else of the devices' names."""
    logs: list[Log] = []
    unread: dict[str, None] = {}
    first_with: dict[str, Table] = {}
    for name, table in read_tables(path, _COLUMNS, MAX_TRACE_ROWS):
        signal, kind = _signal_column(table, column)
        if signal is None and name is None and "device" not in table.cells:
            return _of_wide_table(table, reference_power_dbm)
        table.refuse_near_misses()
        if signal is None:
            raise _no_signal(table)
        first_with.setdefault(kind, table)
        if first_with.keys() >= set(POWER_COLUMNS):
            raise ValueError(
                f"{first_with['rsrp_dbm'].path} gives RSRP and {first_with['rssi_dbm'].path} only RSSI, and "
                "one reference power cannot fit both. Set radio.signal-column, or take a file out."
            )
        unread |= dict.fromkeys(
            title for title in (*table.unread, *table.cells) if title not in (signal, "round", "device")
        )
        logs += _of_long_table(table, gains_in(table, signal, reference_power_dbm, kind), name)
    warn_of_unread(path, unread, f"The signal is from {quoted(signal)}.")
    if len({log.label for log in logs}) < len(logs):
        twice = next(log.label for log in logs if sum(other.label == log.label for other in logs) > 1)
        raise ValueError(f"{path} has two logs of device {quoted(twice)}. Keep one, or join them.")
    return sorted(logs, key=lambda log: _natural(log.label))


def _signal_column(table: Table, chosen: str | None) -> tuple[str | None, str]:
    """Its key in the table's cells, and the known column that it stands for."""
    if chosen is None or table.known.column(chosen) in table.cells:
        found = table.known.column(chosen) if chosen else table.one_of(*GAIN_COLUMNS)
        found = found or next((name for name in POWER_COLUMNS if name in table.cells), None)
        return found, found or ""
    exact = [title for title in table.unread if letters(title) == letters(chosen)]
    without_unit = [
        title for title in table.unread if letters(re.split(r"[(\[]", title)[0]) == letters(chosen)
    ]
    for title in exact + without_unit:
        table.cells[title] = table.unread.pop(title)
        table.near_misses.pop(title, None)
        return title, POWER_COLUMNS[0]
    titles = listed([*table.cells, *map(quoted, table.unread)])
    raise ValueError(
        f"{table.path} has no column {quoted(chosen)}. Set radio.signal-column to one of {titles}."
    )


def _no_signal(table: Table) -> ValueError:
    return ValueError(
        f"{table.path} has the columns {listed([*table.cells, *map(quoted, table.unread)])}, and none is "
        "known as a signal. A trace needs rsrp, rssi, path_loss_db, gain_db or gain, or a column for each "
        "device. If one of these is a received power in dBm, name it as radio.signal-column."
    )


def _rounds(table: Table) -> Ints | None:
    if "round" not in table.cells:
        return None
    rounds = table.numbers("round", may_be_thousands=True)
    is_whole = (rounds >= 0) & (rounds <= 1e9) & (rounds == np.floor(rounds))
    table.refuse("round", ~is_whole, "Rounds are whole numbers that count from 0 or from 1.")
    return np.asarray(rounds - min(rounds.min(), 1), dtype=np.int64)


def _of_long_table(table: Table, gain: Floats, file_name: str | None) -> list[Log]:
    """Without a column of rounds, a device's rows are its rounds."""
    rounds, groups = _rounds(table), dict[str, list[int]]()
    for index, label in enumerate(table.names("device") if "device" in table.cells else ()):
        groups.setdefault(label, []).append(index)
    if not groups or (file_name and len(groups) == 1):
        label = file_name or Path(table.path).name
        while label.lower().endswith(TABLE_SUFFIXES) and Path(label).suffix:
            label = Path(label).stem
        # A lone log's name is lost when a run keeps its copy.
        groups = {unicodedata.normalize("NFC", label) if file_name else "0": list(range(len(table)))}
    place = f"{table.path}, {table.row_word}"
    return [
        Log(label, place, gain[own], np.arange(len(own)) if rounds is None else rounds[own], table.rows[own])
        for label, own in groups.items()
    ]


def _of_wide_table(table: Table, reference_power_dbm: float | None) -> list[Log]:
    wide = replace(table, cells=table.unread)
    titles = [title for title in table.unread if _holds_signal(wide, title)]
    if not titles or any(_OTHER_MEASUREMENTS.match(letters(title)) for title in table.unread):
        table.refuse_near_misses()
        raise _no_signal(table)
    if len(titles) * len(table) > MAX_TRACE_ROWS:
        raise ValueError(f"{table.path} has more readings than the limit of {MAX_TRACE_ROWS:,}. Shorten it.")
    for title in table.near_misses.keys() - titles:
        raise ValueError(table.near_misses[title])
    rounds, logs = _rounds(table), []
    for title in titles:
        gain = gains_in(wide, title, reference_power_dbm, _wide_kind(wide, title, reference_power_dbm))
        # Empty cells below the last reading are the end of a shorter log.
        end = np.flatnonzero(wide.cells[title] != "")[-1] + 1
        label = re.sub(r"^[\s_:-]+|[\s_:()\[\]-]+$", "", _QUANTITY_WORD.sub("", title))
        label = unicodedata.normalize("NFC", label if _QUANTITY_WORD.search(title) and label else title)
        own_rounds = np.arange(end) if rounds is None else rounds[:end]
        place = f"{table.path}, column {quoted(title)}, {table.row_word}"
        logs.append(Log(label, place, gain[:end], own_rounds, table.rows[:end]))
    if len({log.label for log in logs}) < len(logs):
        raise ValueError(f"{table.path} has two columns for one device. Keep one signal for each.")
    unread = [title for title in table.unread if title not in titles]
    warn_of_unread(table.path, unread, "Each of the other columns is taken as a device.")
    return logs


def _holds_signal(wide: Table, title: str) -> bool:
    if _NOT_DEVICES.fullmatch(letters(title)):
        return False
    if _QUANTITY_WORD.search(title):
        return True
    cells = readings_only(wide.cells[title])
    numbers = np.array(
        [float(next(filter(None, readings(cell)), "nan")) for cell in cells[cells != ""][:200].tolist()]
    )
    is_usual = (numbers <= _HIGHEST_USUAL_DB) | ((numbers > 0.0) & (numbers < 1e-2))
    # A column with nothing but signs for no reading is a device too, which is refused if the fleet needs it.
    return bool(2 * is_usual.sum() >= np.count_nonzero(numbers))


def _wide_kind(wide: Table, title: str, reference_power_dbm: float | None) -> str:
    words = {letters(word) for word in _QUANTITY_WORD.findall(title)}
    if "pathloss" in words:
        return "path_loss_db"
    if words & {"rsrp", "rssi", "dbm"}:
        return POWER_COLUMNS[0]
    values = replace(wide, cells={title: readings_only(wide.cells[title])}).numbers(title)
    if not (values < 0.0).any():
        return "gain"
    if "gain" in words or (reference_power_dbm == 0.0):
        return "gain_db"
    if reference_power_dbm is None:
        raise ValueError(
            f"{wide.path} does not say what its column {quoted(title)} holds. If these are gains in dB, set "
            f"radio.reference-power-dbm=0. {CONVERSION}"
        )
    return POWER_COLUMNS[0]


def _natural(label: str) -> list[tuple[int, str]]:
    """So that ue2 comes before ue10."""
    parts = re.split(r"([0-9]+)", label)
    return [
        (len(part.lstrip("0")), part) if place % 2 else (0, part.casefold())
        for place, part in enumerate(parts)
    ]
