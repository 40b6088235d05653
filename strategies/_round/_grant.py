"""What a client may use in a round, and what using it costs."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from allocator._internal import TOLERANCE, _cost


@dataclass(frozen=True, kw_only=True)
class Grant:
    """A device's share of one round, with the facts that price it. `current_grant` gives it to a handler.

    Attributes:
        server_round: The round, as the ledger counts it.
        device: The device's number in the fleet.
        frequency_hz: The CPU's frequency: its cycles over its computing time.
        low_level_hz, high_level_hz, high_level_share: On a CPU with measured levels, run that share of the
            cycles at the high level and the rest at the low one. Otherwise None.
        power_w, bandwidth_hz: The radiated power and the share of the band.
        gain: The true linear channel gain.
        noise_w_per_hz, rate_efficiency, max_bits_per_hz: The cell's, as in `allocator.Problem`.
        kappa, cycles_per_sample, cpu_static_w, radio_circuit_w, amplifier_efficiency, base_w: The device's,
            as in `Fleet`.
        cpu_j_per_cycle: The mean energy of a cycle on those two levels, in place of kappa f^2, or None.
        deadline_s: The time that is left for computing and uploading. Infinite if unset.
        battery_j: The charge that is left. Infinite on mains power.

    Example:
        >>> from flwr.clientapp import ClientApp
        >>> from strategies import accounting_mod, current_grant
        >>> app = ClientApp(mods=[accounting_mod])
        >>> @app.train()
        ... def train(message, context):
        ...     grant = current_grant(context)
        ...     print(f"Train at {grant.frequency_hz / 1e9:.2f} GHz within {grant.deadline_s} s")
    """

    server_round: int
    device: int
    frequency_hz: float
    power_w: float
    bandwidth_hz: float
    gain: float
    noise_w_per_hz: float
    kappa: float
    cycles_per_sample: float
    deadline_s: float = math.inf
    battery_j: float = math.inf
    low_level_hz: float | None = None
    high_level_hz: float | None = None
    high_level_share: float | None = None
    cpu_j_per_cycle: float | None = None
    cpu_static_w: float = 0.0
    radio_circuit_w: float = 0.0
    amplifier_efficiency: float = 1.0
    base_w: float = 0.0
    rate_efficiency: float = 1.0
    max_bits_per_hz: float | None = None


GRANT_DEFAULTS: dict[str, Any] = {field.name: field.default for field in fields(Grant)}


class Grants:
    """A cohort's grants, with an array for each field of `Grant`. NaN stands for None.

    A field that is given once, or left at its default, holds for every device.
    """

    def __init__(self, device: ArrayLike = (), **given: Any) -> None:
        self.device = np.array(device, np.int64, ndmin=1)
        self._given = given

    def __len__(self) -> int:
        return len(self.device)

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name not in GRANT_DEFAULTS:
            raise AttributeError(name)
        column = np.empty(len(self), np.int64 if name == "server_round" else float)
        if len(self):
            column[:] = self._given.get(name, GRANT_DEFAULTS[name])
        setattr(self, name, column)
        return column

    def each(self) -> list[Grant]:
        columns = {name: with_none(getattr(self, name)) for name in ("device", *self._given)}
        return [Grant(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]


def with_none(column: NDArray[Any]) -> list[Any]:
    """As a list, with None for each value that is NaN."""
    is_missing = np.isnan(column)
    values: list[Any] = (
        np.where(is_missing, np.array(None), column) if is_missing.any() else column
    ).tolist()
    return values


class Work(NamedTuple):
    """What a device does in a round. For a cohort, each is an array."""

    samples: _cost.Value
    local_iterations: _cost.Value
    payload_bits: _cost.Value
    cycles: _cost.Value


class Spending(NamedTuple):
    """For a cohort, each is an array."""

    status: Any
    compute_energy_j: _cost.Value
    upload_energy_j: _cost.Value
    compute_time_s: _cost.Value
    upload_time_s: _cost.Value


def spend(grant: Grant, work: Work) -> Spending:
    return Spending(*(column.item() for column in spend_all(Grants(**vars(grant)), work)))


# Each case is computed for all devices, and then taken only where it applies.
@np.errstate(divide="ignore", invalid="ignore")
def spend_all(grants: Grants, work: Work) -> Spending:
    """Compute, then upload, until done (`ok`), out of time (`late`) or out of charge (`drained`).

    Base power drains the battery too, but the server books it, since it lasts for the whole round.
    """
    deadline_s, battery_j, base_w = grants.deadline_s, grants.battery_j, grants.base_w
    compute_s = _cost.compute_time_s(work.cycles, grants.frequency_hz)
    compute_j = np.where(
        np.isnan(grants.cpu_j_per_cycle),
        _cost.compute_energy_j(grants.kappa, work.cycles, grants.frequency_hz),
        grants.cpu_j_per_cycle * work.cycles,
    )
    compute_j += grants.cpu_static_w * compute_s
    link = grants.gain, grants.power_w, grants.bandwidth_hz, grants.noise_w_per_hz
    cap = np.fmin(grants.max_bits_per_hz, math.inf)
    upload_s = work.payload_bits / _cost.real_rate_bits_per_s(*link, grants.rate_efficiency, cap)
    status = np.full(len(grants), "ok", object)
    # An optimal round ends on the deadline itself, so rounding must not make it late.
    if (is_late := compute_s + upload_s > deadline_s * (1.0 + 2.0 * TOLERANCE)).any():
        status[is_late] = "late"
        is_cut_off = is_late & (compute_s > deadline_s)
        compute_j = np.where(is_cut_off, compute_j * deadline_s / compute_s, compute_j)
        compute_s = np.where(is_cut_off, deadline_s, compute_s)
        upload_s = np.where(is_late, deadline_s - compute_s, upload_s)
    radio_w = _cost.radio_draw_w(grants.power_w, grants.amplifier_efficiency, grants.radio_circuit_w)
    upload_j, before_upload_j = radio_w * upload_s, compute_j + base_w * compute_s
    if (is_drained := before_upload_j + upload_j + base_w * upload_s > battery_j).any():
        status[is_drained] = "drained"
        is_cut_off = before_upload_j > battery_j
        compute_j = np.where(is_cut_off, battery_j * (compute_j / before_upload_j), compute_j)
        compute_s = np.where(is_cut_off, compute_s * battery_j / before_upload_j, compute_s)
        left_j = np.maximum(battery_j - before_upload_j, 0.0)
        upload_j = np.where(is_drained, left_j * (radio_w / (radio_w + base_w)), upload_j)
        upload_s = np.where(is_drained, left_j / (radio_w + base_w), upload_s)
    return Spending(status, compute_j, upload_j, compute_s, upload_s)
