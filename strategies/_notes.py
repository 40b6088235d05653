"""What the wrapper and the mod tell each other, as flat notes that travel beside an app's own records.

A probe asks who a node is. An order carries a grant. A report says what the node did and spent.
"""

import dataclasses
from collections.abc import MutableMapping
from typing import Any, NamedTuple

from strategies._checks import is_number
from strategies._grant import Grant, Spending, Work

Note = dict[str, Any]

# With Messages, a note is a ConfigRecord of this name. In the legacy API its keys take this prefix.
RECORD = "fl-sim"
PREFIX = "fl-sim."
PROBE: Note = {"probe": True}
# No device holds more samples or makes more passes. A larger figure would wreck the next allocation.
MOST_COUNT = 1e12
# The keys of a node's configuration that it passes on when probed.
NODE_FACTS = {
    "gain": "gain",
    "cycles-per-sample": "cycles_per_sample",
    "f-min-hz": "f_min_hz",
    "f-max-hz": "f_max_hz",
    "p-min-w": "p_min_w",
    "p-max-w": "p_max_w",
    "kappa": "kappa",
    "battery-j": "battery_j",
    "num-examples": "samples",
}
# Not "device", which apps already set to "cpu" or "cuda".
NAME_KEY = "device-name"
NODE_KEYS = ("partition-id", NAME_KEY, "gain-db", "p-min-dbm", "p-max-dbm", *NODE_FACTS)

_GRANT_FIELDS = tuple(field.name for field in dataclasses.fields(Grant))
_FIGURES = (*Work._fields, *Spending._fields[1:])
# The server turns `ok` into `rejected` where a reply does not fit the others.
REPORTED_STATUSES = ("ok", "late", "drained", "diverged", "rejected")


class Failure(NamedTuple):
    """Why a node gave no usable note. `status` is for the ledger."""

    status: str
    reason: str


Answer = Note | Failure


class Report(NamedTuple):
    work: Work
    spending: Spending
    loss: float | None = None
    remark: str = ""


def grant_in(order: Note) -> Grant:
    return Grant(**{name: order[name] for name in _GRANT_FIELDS if name in order})


def report_note(report: Report) -> Note:
    note = report.work._asdict() | report.spending._asdict()
    if report.remark:
        note["remark"] = report.remark
    return note if report.loss is None else note | {"loss": report.loss}


def read_report(note: Note) -> Report | Failure:
    if "fault" in note:
        return Failure("invalid", str(note["fault"]))
    figures = [note.get(name) for name in _FIGURES]
    numbers = []
    for name, figure in zip(_FIGURES, figures, strict=True):
        if not is_number(figure) or figure is None or figure < 0:
            return Failure("invalid", f"it reported {name} as {figure!r}")
        numbers.append(float(figure))
    if note.get("status") not in REPORTED_STATUSES:
        return Failure("invalid", f"it reported the status {note.get('status')!r}")
    loss = float(note["loss"]) if is_number(note.get("loss")) else None
    return Report(
        Work(*numbers[:3]), Spending(note["status"], *numbers[3:]), loss, str(note.get("remark", ""))
    )


def rejected(note: Note, reason: str) -> Note:
    """The report of a device that did its work, and whose reply cannot be aggregated."""
    return note | {"status": "rejected", "remark": reason}


def prefixed(note: Note) -> Note:
    return {PREFIX + key: value for key, value in note.items()}


def pop_prefixed(mapping: MutableMapping[str, Any]) -> Note:
    return {key.removeprefix(PREFIX): mapping.pop(key) for key in list(mapping) if key.startswith(PREFIX)}
