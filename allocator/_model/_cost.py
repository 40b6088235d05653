"""The cost model of Zhou et al. (ICDCS 2022), equations (1) to (7), and what real devices add to it.

Each function takes floats, or arrays with one entry per device.
"""

import math
from typing import Any

import numpy as np

LN2 = math.log(2.0)

# A float or a float array. The functions broadcast, which a type checker cannot follow.
Value = Any


def path_gain(distance_m: Value) -> Value:
    """Linear gain under a path loss of 128.1 + 37.6 log10(distance in km) dB."""
    return 10.0**-12.81 * (distance_m / 1e3) ** -3.76


def round_cycles(local_iterations: Value, cycles_per_sample: Value, samples: Value) -> Value:
    """C = R_l c D."""
    return local_iterations * cycles_per_sample * samples


def rate_bits_per_s(gain: Value, power_w: Value, bandwidth_hz: Value, noise_w_per_hz: Value) -> Value:
    """r = B log2(1 + g p / (N0 B)), equation (1)."""
    return bandwidth_hz * np.log1p(gain * power_w / (noise_w_per_hz * bandwidth_hz)) / LN2


def upload_time_s(
    payload_bits: Value, gain: Value, power_w: Value, bandwidth_hz: Value, noise_w_per_hz: Value
) -> Value:
    """d / r, equation (2)."""
    return payload_bits / rate_bits_per_s(gain, power_w, bandwidth_hz, noise_w_per_hz)


def upload_energy_j(power_w: Value, upload_s: Value) -> Value:
    """p t, equation (3)."""
    return power_w * upload_s


def compute_energy_j(kappa: Value, cycles: Value, frequency_hz: Value) -> Value:
    """kappa C f^2, equation (5)."""
    return kappa * cycles * frequency_hz * frequency_hz


def compute_time_s(cycles: Value, frequency_hz: Value) -> Value:
    """C / f, equation (7)."""
    return cycles / frequency_hz


def real_rate_bits_per_s(
    gain: Value,
    power_w: Value,
    bandwidth_hz: Value,
    noise_w_per_hz: Value,
    rate_efficiency: Value,
    max_bits_per_hz: Value,
) -> Value:
    """B min(alpha log2(1 + g p / (N0 B)), m). With no cap, m is None or infinite."""
    rate = rate_efficiency * rate_bits_per_s(gain, power_w, bandwidth_hz, noise_w_per_hz)
    return rate if max_bits_per_hz is None else np.minimum(rate, max_bits_per_hz * bandwidth_hz)


def radio_draw_w(power_w: Value, amplifier_efficiency: Value, radio_circuit_w: Value) -> Value:
    """p / eta + Pc: what the radio draws while it radiates p."""
    return power_w / amplifier_efficiency + radio_circuit_w
