"""Turn devices' logs into a trace: a gain for each device of a fleet in each round."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Literal, NamedTuple

import numpy as np

from allocator._internal import Floats
from strategies._files._csv_text import escape
from strategies._files._signal_logs import Log
from strategies._files._table import listed
from strategies._files._text import FilePath, quoted

MissingReadings = Literal["hold", "interpolate", "skip", "error"]

_TREATMENTS = {
    "hold": "Each takes the reading before it, or else the first one.",
    "interpolate": "Each is interpolated in dB between its neighbours.",
    "skip": "Each is left out, so the device's later readings come a round earlier.",
    "error": "Fill them in.",
}
_MAX_NAMES_COMPARED = 10_000
_MOST_SHOWN = 8


class Trace(NamedTuple):
    """`gain` has one row per round, up to the end of the shortest log, which is that of `shortest`."""

    gain: Floats
    shortest: str


def trace_of(
    path: FilePath, logs: Sequence[Log], fleet_size: int, names: Sequence[str], missing: str, repeat: bool
) -> Trace:
    """`names` may be empty."""
    if missing not in _TREATMENTS:
        raise ValueError(f"missing_readings is {missing!r}. Choose from {', '.join(_TREATMENTS)}.")
    chosen = [_in_order(log) for log in _of_fleet(path, logs, fleet_size, names)]
    _report_missing(chosen, missing)
    gains = [_filled(log, missing) for log in chosen]
    lengths = [len(gain) for gain in gains]
    shortest = quoted(chosen[int(np.argmin(lengths))].label)
    if repeat and min(lengths) < max(lengths):
        message = (
            f"{path} starts again after round {min(lengths):,}, where the log of device {shortest} ends."
        )
        warnings.warn(message, stacklevel=1)
    return Trace(np.column_stack([gain[: min(lengths)] for gain in gains]), shortest)


def _of_fleet(path: FilePath, logs: Sequence[Log], fleet_size: int, names: Sequence[str]) -> list[Log]:
    # A run's devices.csv escapes the names that a spreadsheet would take for formulas.
    index = {escape(name): n for n, name in enumerate(names)} | {name: n for n, name in enumerate(names)}
    # Where names are numbers themselves, a number can only be a name.
    takes_numbers = not any(name.isdecimal() for name in names)
    own: dict[int, list[Log]] = {}
    for log in logs:
        is_number = takes_numbers and log.label.isdecimal() and len(log.label) < 10
        own.setdefault(int(log.label) if is_number else index.get(log.label, fleet_size), []).append(log)
    spare = [log for device, found in own.items() if device >= fleet_size for log in found]
    lacking = next((device for device in range(fleet_size) if device not in own), None)
    if lacking is None:
        chosen = [_joined(own[device]) for device in range(fleet_size)]
    elif not names and 0 not in own and len(logs) >= fleet_size:
        chosen, spare = list(logs[:fleet_size]), list(logs[fleet_size:])
        labels = listed([quoted(log.label) for log in chosen], _MOST_SHOWN)
        warnings.warn(
            f"The fleet has no names, so its devices take these logs of {path}: {labels}.", stacklevel=1
        )
    else:
        advice = f"It has {listed([quoted(log.label) for log in logs], _MOST_SHOWN)}."
        if names:
            others = [log.label for log in spare[:_MAX_NAMES_COMPARED]]
            near = get_close_matches(names[lacking][:100], others, n=1, cutoff=0.6)
            advice = f"Is {quoted(near[0])} meant to be it?" if near else advice
        ways = ["by name"] * bool(names) + [f"by number, from 0 to {fleet_size - 1}"] * takes_numbers
        raise ValueError(
            f"{path} has no log of device {quoted(names[lacking]) if names else lacking}. {advice} Give all "
            f"{fleet_size:,} devices of the fleet, {' or '.join(ways)}."
        )
    if spare:
        labels = listed([quoted(log.label) for log in spare], _MOST_SHOWN)
        warnings.warn(f"{path} has logs that the fleet does not use: {labels}.", stacklevel=1)
    return chosen


def _joined(logs: list[Log]) -> Log:
    """A table may give a device by its name in one row and by its number in another."""
    if len(logs) == 1:
        return logs[0]
    gain, rounds, rows = (
        np.concatenate([getattr(log, name) for log in logs]) for name in ("gain", "rounds", "rows")
    )
    return replace(logs[-1], gain=gain, rounds=rounds, rows=rows)


def _in_order(log: Log) -> Log:
    order = np.lexsort((log.rows, log.rounds))
    rounds, rows = log.rounds[order], log.rows[order]
    for place in np.flatnonzero(rounds != np.arange(len(rounds)))[:1]:
        device = f"device {quoted(log.label)}"
        if rounds[place] < place:
            raise ValueError(
                f"{log.place}s {rows[place - 1]} and {rows[place]} both give {device} in round "
                f"{rounds[place] + log.first_round}. Keep one."
            )
        raise ValueError(
            f"{log.place} {rows[place]} comes after a gap: there is no gain for {device} in round "
            f"{place + log.first_round}. Give every round up to the log's last, with an empty cell for no "
            "reading."
        )
    return replace(log, gain=log.gain[order], rounds=rounds, rows=rows)


def _report_missing(logs: Sequence[Log], missing: str) -> None:
    places, count = [], 0
    for log in logs:
        rows = log.rows[np.isnan(log.gain)].tolist()
        if len(rows) == len(log.rows):
            raise ValueError(
                f"{log.place} {rows[0]} and all others of device {quoted(log.label)} have no reading."
            )
        if rows:
            places.append(f"{log.place}{'s' * (len(rows) > 1)} {listed(rows, _MOST_SHOWN)}")
            count += len(rows)
    if places:
        more = (
            f"; and those of {len(places) - _MOST_SHOWN:,} more devices" if len(places) > _MOST_SHOWN else ""
        )
        message = (
            f"{count:,} of {sum(len(log.rows) for log in logs):,} readings are missing: "
            f"{'; '.join(places[:_MOST_SHOWN])}{more}. {_TREATMENTS[missing]} The rule is set by "
            f"radio.missing-readings (in Python, missing_readings): {', '.join(_TREATMENTS)}."
        )
        if missing == "error":
            raise ValueError(message)
        warnings.warn(message, stacklevel=1)


def _filled(log: Log, missing: str) -> Floats:
    is_missing = np.isnan(log.gain)
    if not is_missing.any():
        return log.gain
    known = np.flatnonzero(~is_missing)
    if missing == "skip":
        return log.gain[known]
    if missing == "interpolate":
        return np.where(is_missing, np.exp(np.interp(log.rounds, known, np.log(log.gain[known]))), log.gain)
    return log.gain[known[np.maximum(np.searchsorted(known, log.rounds, side="right") - 1, 0)]]
