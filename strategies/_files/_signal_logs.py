"""Read each device's log from a long table, a wide table, or a folder with a file per device."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from allocator._internal import Floats, Ints
from strategies._files._column_names import letters
from strategies._files._formats._archives import without_suffixes
from strategies._files._formats._tables import read_tables
from strategies._files._signal import GAIN_COLUMNS, POWER_COLUMNS, gains_in
from strategies._files._table import Table, listed, warn_of_unread
from strategies._files._text import FilePath, quoted
from strategies._files._wide_table import device_columns, stated_kind

MAX_TRACE_ROWS = 5_000_000
_COLUMNS = ("round", "device", *GAIN_COLUMNS, *POWER_COLUMNS)
_NAMES_DEVICES = re.compile(r"(ue|client|user|node|phone|sensor|vehicle|imei|imsi|devices?)(id|name|no)?")
_MOST_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Log:
    """A device's linear gains, with NaN for no reading. `rows` are those of its file.

    `rounds` count from 0, and `first_round` is what the file calls round 0.
    """

    label: str
    place: str
    gain: Floats
    rounds: Ints
    rows: Ints
    first_round: int


def read_logs(path: FilePath, reference_power_dbm: float | None, column: str | None) -> list[Log]:
    """In the order of a wide table's columns, or else of the devices' names."""
    logs: list[Log] = []
    unread: dict[str, None] = {}
    signals: dict[str, None] = {}
    first_with: dict[str, FilePath] = {}
    first_from: dict[int, FilePath] = {}
    tables = read_tables(path, _COLUMNS, MAX_TRACE_ROWS)
    for name, table in tables:
        signal, kind = _signal_column(table, column)
        for labels in list(table.unread.values())[:1]:
            table.refuse_summary_row(labels)
        if signal is None and "device" not in table.cells and not logs and next(tables, None) is None:
            return _of_wide_table(table, reference_power_dbm)
        table.refuse_near_misses()
        if signal is None:
            raise _no_signal(table)
        first_with.setdefault(kind, table.path)
        _refuse_mixed_powers(first_with)
        logs += _of_long_table(table, gains_in(table, signal, reference_power_dbm, kind), name)
        if "round" in table.cells:
            first_from.setdefault(logs[-1].first_round, table.path)
        used = {signal, "round", "device", *table.unremarkable}
        unread |= dict.fromkeys(title for title in (*table.unread, *table.cells) if title not in used)
        signals[quoted(signal)] = None
    if len(first_from) > 1:
        raise ValueError(
            f"{first_from[0]} has a round 0, and {first_from[1]} has none. Count the rounds of all logs from "
            "the same number."
        )
    advice = f"The signal is from {listed(list(signals))}."
    if name is None and "device" not in table.cells:
        advice += " With no column 'device', all rows are one device's log."
    warn_of_unread(path, unread, advice)
    if len({log.label for log in logs}) < len(logs):
        twice = Counter(log.label for log in logs).most_common(1)[0][0]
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
    advice = "If one of these is a received power in dBm, name it as radio.signal-column."
    if "device" in table.cells and sum(map(str.isdecimal, table.unread)) > 1:
        advice = "If each row is a device, transpose the table."
    return ValueError(
        f"{table.path} has the columns {listed([*table.cells, *map(quoted, table.unread)])}, and none is "
        "known as a signal. A trace needs rsrp, rssi, path_loss_db, gain_db or gain, or a column of numbers "
        f"such as -95.5 for each device. {advice}"
    )


def _refuse_mixed_powers(first_with: Mapping[str, object]) -> None:
    if first_with.keys() >= set(POWER_COLUMNS):
        raise ValueError(
            f"{first_with['rsrp_dbm']} gives RSRP and {first_with['rssi_dbm']} only RSSI, and one reference "
            "power cannot fit both. Give all devices the same signal, or set radio.signal-column."
        )


def _refuse_unread_names(table: Table, titles: Collection[str]) -> None:
    """Without them, the readings of all devices would pass for the rounds of one."""
    for title in titles:
        if _NAMES_DEVICES.fullmatch(letters(title)) and (table.unread[title] != table.unread[title][0]).any():
            raise ValueError(
                f"{table.path} has a column {quoted(title)}, which seems to name devices. If it does, call "
                "it 'device'. If not, begin its name with 'note'."
            )


def _rounds(table: Table) -> tuple[Ints | None, int]:
    """Counted from 0, and the number that the file gives to the first."""
    if "round" not in table.cells:
        return None, 1
    rounds = table.numbers("round", may_be_thousands=True)
    is_whole = (rounds >= 0) & (rounds <= 1e9) & (rounds == np.floor(rounds))
    table.refuse("round", ~is_whole, "Rounds are whole numbers that count from 0 or from 1.")
    first = min(int(rounds.min()), 1)
    return rounds.astype(np.int64) - first, first


def _warn_of_blank_rows(table: Table) -> None:
    """In a table of nothing but readings, a round without any looks like an empty line."""
    if blank := (table.rows[:-1][np.diff(table.rows) > 1] + 1).tolist():
        warnings.warn(
            f"{table.path} has no round in {table.row_word}{'s' * (len(blank) > 1)} "
            f"{listed(blank, _MOST_SHOWN)}, so later readings come earlier. Write '-' for no reading.",
            stacklevel=1,
        )


def _of_long_table(table: Table, gain: Floats, file_name: str | None) -> list[Log]:
    """Without a column of rounds, a device's rows are its rounds."""
    (rounds, first), groups = _rounds(table), dict[str, list[int]]()
    if "device" in table.cells:
        for index, label in enumerate(table.names("device")):
            groups.setdefault(label, []).append(index)
    elif file_name is None:
        _refuse_unread_names(table, table.unread)
    if rounds is None:
        _refuse_two_spellings(table, groups)
    if len(table.cells) == 1 and not table.unread:
        _warn_of_blank_rows(table)
    if not groups or (file_name and len(groups) == 1):
        # A lone log's name is lost when a run keeps its copy.
        label = unicodedata.normalize("NFC", without_suffixes(file_name)) if file_name else "0"
        groups = {label: list(range(len(table)))}
    place, logs = f"{table.path}, {table.row_word}", []
    for label, indices in groups.items():
        own = np.array(indices)
        own_rounds = np.arange(len(own)) if rounds is None else rounds[own]
        logs.append(Log(label, place, gain[own], own_rounds, table.rows[own], first))
    return logs


def _refuse_two_spellings(table: Table, groups: Mapping[str, list[int]]) -> None:
    spelt: dict[str, str] = {}
    for label, own in groups.items():
        other = spelt.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if other != label:
            raise ValueError(
                f"{table.describe('device', own[0])}, and an earlier row has {quoted(other)}. Spell a "
                "device's name in one way."
            )


def _of_wide_table(table: Table, reference_power_dbm: float | None) -> list[Log]:
    columns = device_columns(table, reference_power_dbm)
    titles = {column.title for column in columns}
    for title in titles:
        table.near_misses.pop(title, None)
    table.refuse_near_misses()
    unread = [title for title in table.unread if title not in titles]
    _refuse_unread_names(table, unread)
    if not columns:
        raise _no_signal(table)
    if len(columns) * len(table) > MAX_TRACE_ROWS:
        raise ValueError(f"{table.path} has more readings than the limit of {MAX_TRACE_ROWS:,}. Shorten it.")
    _refuse_mixed_powers({column.kind: f"{table.path}, column {quoted(column.title)}" for column in columns})
    if not unread and not table.cells:
        _warn_of_blank_rows(table)
    (rounds, first), logs = _rounds(table), []
    rounds = np.arange(len(table)) if rounds is None else rounds
    wide = replace(table, cells=table.unread)
    for title, label, kind in columns:
        gain = gains_in(wide, title, reference_power_dbm, kind)
        # Empty cells after the last reading are the end of a shorter log.
        own = rounds <= rounds[wide.cells[title] != ""].max(initial=0)
        place = f"{table.path}, column {quoted(title)}, {table.row_word}"
        logs.append(Log(label, place, gain[own], rounds[own], table.rows[own], first))
    devices = listed([quoted(column.label) for column in columns])
    notice = f"{table.path} is read as one column for each of the devices {devices}."
    if unread:
        notice += f" It leaves out {listed(list(map(quoted, unread)))}."
    if unread or not all(map(stated_kind, titles)):
        advice = "If that is wrong, add rsrp, rssi, gain or path_loss to the title of each device."
        warnings.warn(f"{notice} {advice}", stacklevel=1)
    return logs


def _natural(label: str) -> list[tuple[int, str]]:
    """So that ue2 comes before ue10."""
    parts = re.split(r"([0-9]+)", label)
    return [
        (len(part.lstrip("0")), part) if place % 2 else (0, part.casefold())
        for place, part in enumerate(parts)
    ]
