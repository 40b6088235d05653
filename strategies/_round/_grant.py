"""What a client may use in a round, and what using it costs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from allocator._internal import TOLERANCE, _cost


@dataclass(frozen=True, kw_only=True)
class Grant:
    """A device's share of one round, with the facts that price it.

    `gain` is the true channel gain. `deadline_s` and `battery_j` (what is left) are infinite if unset.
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


class Work(NamedTuple):
    """What a device does in a round."""

    samples: float
    local_iterations: float
    payload_bits: float
    cycles: float


class Spending(NamedTuple):
    status: str
    compute_energy_j: float
    upload_energy_j: float
    compute_time_s: float
    upload_time_s: float


def spend(grant: Grant, work: Work) -> Spending:
    """Compute, then upload, until done (`ok`), out of time (`late`) or out of charge (`drained`)."""
    compute_s = _cost.compute_time_s(work.cycles, grant.frequency_hz)
    compute_j = _cost.compute_energy_j(grant.kappa, work.cycles, grant.frequency_hz)
    upload_s = float(
        _cost.upload_time_s(
            work.payload_bits, grant.gain, grant.power_w, grant.bandwidth_hz, grant.noise_w_per_hz
        )
    )
    status = "ok"
    # An optimal round ends on the deadline itself, so rounding must not make it late.
    if compute_s + upload_s > grant.deadline_s * (1.0 + 2.0 * TOLERANCE):
        status = "late"
        if compute_s > grant.deadline_s:
            compute_j, compute_s = compute_j * grant.deadline_s / compute_s, grant.deadline_s
        upload_s = grant.deadline_s - compute_s
    upload_j = _cost.upload_energy_j(grant.power_w, upload_s)
    if compute_j + upload_j > grant.battery_j:
        status = "drained"
        if compute_j > grant.battery_j:
            compute_j, compute_s = grant.battery_j, compute_s * grant.battery_j / compute_j
        upload_j = grant.battery_j - compute_j
        upload_s = upload_j / grant.power_w
    return Spending(status, compute_j, upload_j, compute_s, upload_s)
