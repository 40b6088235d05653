"""What the wrapper and the mod tell each other, as flat dicts that travel beside an app's own records.

An instruction is a probe, which asks who a node is, or it carries a grant. The response to a grant reports
what the node did and spent.
"""

from collections.abc import Collection, MutableMapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from strategies._files._checks import is_number
from strategies._round._grant import GRANT_DEFAULTS, Grant, Spending, Work

Instruction = dict[str, Any]
Response = dict[str, Any]

# With Messages, each is a ConfigRecord of this name. In the legacy API its keys take this prefix.
RECORD = "fl-sim"
PREFIX = "fl-sim."
PROBE: Instruction = {"probe": True}
# No device holds more samples or makes more passes. A larger figure would wreck the next allocation.
MAX_COUNT = 1e12
# The keys of a node's configuration that it passes on when probed.
NODE_FACTS = {
    "gain": "gain",
    "cycles-per-sample": "cycles_per_sample",
    "f-min-hz": "f_min_hz",
    "f-max-hz": "f_max_hz",
    "p-min-w": "p_min_w",
    "p-max-w": "p_max_w",
    "kappa": "kappa",
    "cpu-static-w": "cpu_static_w",
    "radio-circuit-w": "radio_circuit_w",
    "amplifier-efficiency": "amplifier_efficiency",
    "base-w": "base_w",
    "radio-receive-w": "radio_receive_w",
    "battery-j": "battery_j",
    "num-examples": "samples",
}
# Not "device", which apps already set to "cpu" or "cuda".
NAME_KEY = "device-name"
# The node reads its own file, and answers with the content as JSON.
HARDWARE_KEY = "hardware"
NODE_KEYS = ("partition-id", NAME_KEY, "gain-db", "p-min-dbm", "p-max-dbm", *NODE_FACTS)

_FIGURES = (*Work._fields, *Spending._fields[1:])
# The server turns `ok` into `rejected` where a reply does not fit the others.
REPORTED_STATUSES = ("ok", "late", "drained", "diverged", "rejected")
DIVERGED = "its model holds NaN or infinity"
# How a device's cycles are known.
COUNTED, REPORTED, ASSUMED = WORK_SOURCES = ("counted", "reported", "assumed")
_TEXTS = ("remark", "source", "epochs_lookalike", "count_failure")


class InvalidReplyError(Exception):
    """The handler's reply cannot be priced."""


class Failure(NamedTuple):
    """Why a node gave no usable response. `status` is for the ledger."""

    status: str
    reason: str


Answer = Response | Failure


class Report(NamedTuple):
    work: Work
    spending: Spending
    loss: float | None = None
    remark: str = ""
    source: str = ASSUMED
    epochs_lookalike: str = ""
    count_failure: str = ""


class Reports(NamedTuple):
    """What the ledger takes from a cohort's reports, with one entry per device."""

    work: Work
    spending: Spending
    loss: Sequence[float | None]
    remark: Sequence[str]
    source: Sequence[str]

    @classmethod
    def of(cls, reports: Collection[Report]) -> "Reports":
        figures = np.array([(*r.work, *r.spending[1:]) for r in reports], float).reshape(-1, len(_FIGURES)).T
        statuses = np.array([report.spending.status for report in reports], object)
        return cls(
            Work(*figures[: len(Work._fields)]),
            Spending(statuses, *figures[len(Work._fields) :]),
            *([getattr(report, name) for report in reports] for name in cls._fields[2:]),
        )


def instruction_of(grant: Grant) -> Instruction:
    return {name: value for name, value in vars(grant).items() if value != GRANT_DEFAULTS[name]}


def grant_in(instruction: Instruction) -> Grant:
    return Grant(**{name: value for name, value in instruction.items() if name in GRANT_DEFAULTS})


def response_of(report: Report) -> Response:
    response = report.work._asdict() | report.spending._asdict()
    response |= {name: text for name in _TEXTS if (text := getattr(report, name))}
    return response if report.loss is None else response | {"loss": report.loss}


def read_report(response: Response) -> Report | Failure:
    if "fault" in response:
        return Failure("invalid", str(response["fault"]))
    figures = [response.get(name) for name in _FIGURES]
    numbers = []
    for name, figure in zip(_FIGURES, figures, strict=True):
        if not is_number(figure) or figure is None or figure < 0:
            return Failure("invalid", f"it reported {name} as {figure!r}")
        numbers.append(float(figure))
    if response.get("status") not in REPORTED_STATUSES:
        return Failure("invalid", f"it reported the status {response.get('status')!r}")
    loss = float(response["loss"]) if is_number(response.get("loss")) else None
    if response.get("source") not in WORK_SOURCES:
        return Failure("invalid", f"it reported the source of its work as {response.get('source')!r}")
    work, spent = numbers[: len(Work._fields)], numbers[len(Work._fields) :]
    texts = {name: str(response.get(name, "")) for name in _TEXTS}
    return Report(Work(*work), Spending(response["status"], *spent), loss, **texts)


def rejected(response: Response, reason: str) -> Response:
    """The report of a device that did its work, and whose reply cannot be aggregated."""
    return response | {"status": "rejected", "remark": reason}


def prefixed(fields: dict[str, Any]) -> dict[str, Any]:
    return {PREFIX + key: value for key, value in fields.items()}


def pop_prefixed(mapping: MutableMapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(PREFIX): mapping.pop(key) for key in list(mapping) if key.startswith(PREFIX)}
