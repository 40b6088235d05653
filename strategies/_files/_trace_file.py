"""Read a channel trace: a row for each device in each round."""

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from allocator._internal import Floats, Ints
from strategies._files._csv_text import escape
from strategies._files._quantities import column_of, required_values
from strategies._files._table import Table, read_table
from strategies._files._text import FilePath, quoted

MAX_TRACE_ROWS = 5_000_000
_MAX_NAMES_COMPARED = 10_000


def read_trace(path: FilePath, fleet_size: int, names: Sequence[str]) -> Floats:
    """Linear gains, with one row per round and one column per device. `names` may be empty."""
    table = read_table(path, ("round", "device", "gain", "gain_db"), MAX_TRACE_ROWS)
    gain_column = column_of(table, "gain")
    if gain_column is None or not table.cells.keys() >= {"round", "device"}:
        raise ValueError(
            f"{path} has the columns {', '.join(table.cells) or 'of no trace'}. "
            "A trace needs round, device, and gain or gain_db."
        )
    rounds = table.counts("round", "Rounds are whole numbers that count from 1.").astype(np.int64)
    gain = required_values(table, gain_column)
    # Checked as a sorted list, since a mistyped round would make the full grid enormous.
    places = (rounds - 1) * fleet_size + _devices(table, fleet_size, names)
    order = np.argsort(places, kind="stable")
    places = places[order]
    for double in np.flatnonzero(places[1:] == places[:-1]):
        first, second = table.rows[order[double : double + 2]]
        slot = _slot(places[double], fleet_size, names)
        raise ValueError(f"{path}, rows {first} and {second} both give {slot}. Keep one of them.")
    if len(places) < rounds.max() * fleet_size:
        missing = np.count_nonzero(places == np.arange(len(places)))
        raise ValueError(
            f"{path} has no gain for {_slot(int(missing), fleet_size, names)}. Give a row for each of "
            f"the fleet's {fleet_size} devices in every round from 1 to {rounds.max()}."
        )
    return gain[order].reshape(-1, fleet_size)


def _slot(place: int, fleet_size: int, names: Sequence[str]) -> str:
    earlier_rounds, device = divmod(place, fleet_size)
    return f"device {quoted(names[device]) if names else device} in round {earlier_rounds + 1}"


def _devices(table: Table, fleet_size: int, names: Sequence[str]) -> Ints:
    labels = table.names("device")
    # A run's devices.csv escapes the names that a spreadsheet would take for formulas.
    index = {escape(name): n for n, name in enumerate(names)} | {name: n for n, name in enumerate(names)}
    # Where names are numbers themselves, a number can only be a name.
    takes_numbers = not any(name.isdecimal() for name in names)
    if takes_numbers:
        numbers = (label for label in set(labels) if label.isdecimal() and len(label) < 10)
        index |= {label: int(label) for label in numbers if int(label) < fleet_size}
    devices = np.array([index.get(label, -1) for label in labels], dtype=np.int64)
    if devices.min() < 0:
        advice = "The fleet has no such device."
        label = labels[devices.argmin()][:100]
        for nearest in get_close_matches(label, names[:_MAX_NAMES_COMPARED], n=1, cutoff=0.4):
            advice += f" Did you mean {quoted(nearest)}?"
        ways = ["by name"] * bool(names) + [f"by number, from 0 to {fleet_size - 1}"] * takes_numbers
        table.refuse("device", devices < 0, f"{advice} Give devices {' or '.join(ways)}.")
    return devices
