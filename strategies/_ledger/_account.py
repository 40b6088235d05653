"""The record of one round: one row per device, and their totals."""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

from strategies._files._csv_text import escape

UNKNOWN_DEVICE = -1
# Ledgers and run folders of format 1 lack these, and read as if they held the defaults.
LATER_COLUMNS = (
    "work_source",
    "downlink_energy_j",
    "base_energy_j",
    "downlink_time_s",
    "cpu_static_energy_j",
    "radio_circuit_energy_j",
    "low_level_hz",
    "high_level_hz",
    "high_level_share",
)
# The parts that add up to `energy_j`, and two that lie within the first two.
ENERGY_PARTS = ("compute", "upload", "poll", "downlink", "base")
ENERGY_DETAILS = ("cpu_static", "radio_circuit")
_LATER_SUMS = [name for name in LATER_COLUMNS if name.endswith("_energy_j")]


class Row(NamedTuple):
    """One device in one round. docs/plugin-reference.md explains each column."""

    round: int
    device: int | str
    status: str
    gain: float | None = None
    cycles: float = 0.0
    payload_bits: float = 0.0
    frequency_hz: float = 0.0
    power_w: float = 0.0
    bandwidth_hz: float = 0.0
    energy_j: float = 0.0
    time_s: float = 0.0
    compute_energy_j: float = 0.0
    upload_energy_j: float = 0.0
    poll_energy_j: float = 0.0
    compute_time_s: float = 0.0
    upload_time_s: float = 0.0
    poll_time_s: float = 0.0
    samples: float = 0.0
    local_iterations: float = 0.0
    estimated_gain: float | None = None
    battery_j: float | None = None
    train_loss: float | None = None
    device_index: int = UNKNOWN_DEVICE
    note: str = ""
    work_source: str = ""
    downlink_energy_j: float = 0.0
    base_energy_j: float = 0.0
    downlink_time_s: float = 0.0
    cpu_static_energy_j: float = 0.0
    radio_circuit_energy_j: float = 0.0
    low_level_hz: float | None = None
    high_level_hz: float | None = None
    high_level_share: float | None = None

    @property
    def had_grant(self) -> bool:
        return self.bandwidth_hz > 0.0

    def cells(self) -> tuple[Any, ...]:
        """The row for a CSV file."""
        if isinstance(self.device, str) or self.note:
            return self._replace(device=escape(str(self.device)), note=escape(self.note))
        return self


@dataclass(frozen=True)
class RoundAccount:
    """`gap` is that of the allocation as planned. The full-speed figures price the same devices' work."""

    round: int
    rows: list[Row]
    gap: float | None = None
    full_speed_energy_j: float = 0.0
    full_speed_time_s: float = 0.0

    @cached_property
    def totals(self) -> dict[str, Any]:
        rows = self.rows
        slowest = max(rows, key=lambda row: row.time_s, default=Row(self.round, UNKNOWN_DEVICE, ""))
        return {
            "round": self.round,
            "energy_j": math.fsum(row.energy_j for row in rows),
            "time_s": slowest.time_s,
            "gap": self.gap,
            "compute_energy_j": math.fsum(row.compute_energy_j for row in rows),
            "upload_energy_j": math.fsum(row.upload_energy_j for row in rows),
            "poll_energy_j": math.fsum(row.poll_energy_j for row in rows),
            "participants": sum(row.had_grant for row in rows),
            "aggregated": sum(row.status == "ok" for row in rows),
            "full_speed_energy_j": self.full_speed_energy_j,
            "full_speed_time_s": self.full_speed_time_s,
            **{name: math.fsum(map(attrgetter(name), rows)) for name in _LATER_SUMS},
            "downlink_time_s": slowest.downlink_time_s,
        }
