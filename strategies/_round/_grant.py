"""What a client may use in a round, and what using it costs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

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
    """Compute, then upload, until done (`ok`), out of time (`late`) or out of charge (`drained`).

    Base power drains the battery too, but the server books it, since it lasts for the whole round.
    """
    compute_s = _cost.compute_time_s(work.cycles, grant.frequency_hz)
    if grant.cpu_j_per_cycle is None:
        compute_j = _cost.compute_energy_j(grant.kappa, work.cycles, grant.frequency_hz)
    else:
        compute_j = grant.cpu_j_per_cycle * work.cycles
    compute_j += grant.cpu_static_w * compute_s
    link = grant.gain, grant.power_w, grant.bandwidth_hz, grant.noise_w_per_hz
    rate_bits_per_s = _cost.real_rate_bits_per_s(*link, grant.rate_efficiency, grant.max_bits_per_hz)
    upload_s = float(work.payload_bits / rate_bits_per_s)
    status = "ok"
    # An optimal round ends on the deadline itself, so rounding must not make it late.
    if compute_s + upload_s > grant.deadline_s * (1.0 + 2.0 * TOLERANCE):
        status = "late"
        if compute_s > grant.deadline_s:
            compute_j, compute_s = compute_j * grant.deadline_s / compute_s, grant.deadline_s
        upload_s = grant.deadline_s - compute_s
    radio_w = _cost.radio_draw_w(grant.power_w, grant.amplifier_efficiency, grant.radio_circuit_w)
    upload_j, before_upload_j = radio_w * upload_s, compute_j + grant.base_w * compute_s
    if before_upload_j + upload_j + grant.base_w * upload_s > grant.battery_j:
        status = "drained"
        if before_upload_j > grant.battery_j:
            compute_j = grant.battery_j * (compute_j / before_upload_j)
            compute_s = compute_s * grant.battery_j / before_upload_j
        left_j = max(grant.battery_j - before_upload_j, 0.0)
        upload_j, upload_s = left_j * (radio_w / (radio_w + grant.base_w)), left_j / (radio_w + grant.base_w)
    return Spending(status, compute_j, upload_j, compute_s, upload_s)
