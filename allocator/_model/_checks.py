"""Read numbers that a user gave, and say what is wrong with them."""

import math
import reprlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from allocator._model._units import Floats

_FIXES = {
    "gain": "Give the linear power gain, such as 1e-10, and leave out a device with no link.",
    "cycles": "Give the CPU cycles of one round, and leave out a device with no work.",
    "payload_bits": "Give the size of the upload in bits.",
    "f_min_hz": "Give it in hertz, or 0 for no limit.",
    "f_max_hz": "Give it in hertz, such as 2e9.",
    "p_min_w": "Give it in watts, or 0 for no limit.",
    "p_max_w": "Give it in watts, such as 0.0158 for 12 dBm.",
    "kappa": "Give the switched capacitance, such as 1e-28.",
    "device_energy_weight": "Give 1 for an ordinary device, and more for one to spare.",
    "cpu_static_w": "Give the watts drawn while computing, or 0.",
    "radio_circuit_w": "Give the watts drawn while uploading, such as 0.5, or 0.",
    "amplifier_efficiency": "Give radiated over drawn power, such as 0.25 for 25%.",
    "base_w": "Give the watts drawn for the whole round, or 0.",
    "rate_efficiency": "Give the share of Shannon's rate that is reached, such as 0.6 for 60%.",
    "max_bits_per_hz": "Give the best modulation's bits per second per hertz, such as 5.55, or None.",
    "noise_w_per_hz": "Give it in watts per hertz, such as 3.98e-21 for -174 dBm/Hz.",
    "bandwidth_hz": "Give it in hertz, such as 20e6.",
    "deadline_s": "Give it in seconds, or None for no deadline.",
}
_FIXES_IF_NEGATIVE = {
    "gain": "It looks like dB: convert it with 10 ** (dB / 10).",
    "p_min_w": "It looks like dBm: convert it with 10 ** (dBm / 10) / 1000.",
    "p_max_w": "It looks like dBm: convert it with 10 ** (dBm / 10) / 1000.",
    "noise_w_per_hz": "It looks like dBm/Hz: convert it with 10 ** (dBm / 10) / 1000.",
}


def as_number(name: str, value: Any) -> float:
    """One real number. Text and booleans are refused, though float() would take them."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} is {reprlib.repr(value)}, but must be one real number.")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def as_positive(name: str, value: Any) -> float:
    number = as_number(name, value)
    if not 0.0 < number < math.inf:
        raise out_of_range(name, number)
    return number


def as_efficiency(name: str, value: Any) -> float:
    number = as_positive(name, value)
    if number > 1.0:
        raise above_one(name, number)
    return number


def as_column(name: str, value: Any) -> float | Floats:
    """One number for all devices, or an array with one for each. The array may be the caller's own."""
    if type(value) is not np.ndarray:
        if np.ma.is_masked(value):
            device = np.ma.getmaskarray(value).argmax()
            raise ValueError(f"{name} of device {device} is masked. Give a number, or leave that device out.")
        try:
            array = np.asarray(value)
        except ValueError:  # ragged
            array = None
        # As objects, the entries keep their types, so that the one at fault can be named.
        value = array if array is not None and array.dtype.kind in "fiu" else np.asarray(value, dtype=object)
    if value.ndim == 0:
        return as_number(name, value)
    if value.ndim > 1:
        raise ValueError(
            f"{name} has shape {value.shape}. Give one number, or a flat list with one per device."
        )
    if not value.size:
        raise ValueError(f"{name} is empty. Give at least one device.")
    if value.dtype.kind not in "fiu":
        return np.array([as_number(f"{name} of device {n}", entry) for n, entry in enumerate(value.tolist())])
    column: Floats = value
    return column


def as_table(names: Sequence[str], values: Sequence[Any], devices: int = 1, counted: str = "") -> Floats:
    """A new array with a row for each name and a column for each device.

    `counted` names another field, if one has already fixed the number of `devices`.
    """
    numbers, columns = list(values), {}
    for row, value in enumerate(values):
        if type(value) is float:
            continue
        column = as_column(names[row], value)
        if isinstance(column, float):
            numbers[row] = column
            continue
        numbers[row], columns[row] = 0.0, column
        if counted and len(column) != devices:
            raise ValueError(
                f"{names[row]} has length {len(column)}, but {counted} has length {devices}. "
                "Give one entry per device, or one number for all."
            )
        devices, counted = len(column), counted or names[row]
    table = np.empty((len(names), devices))
    table.T[:] = numbers
    for row, column in columns.items():
        table[row] = column
    return table


def above_one(name: str, value: float, device: int | None = None) -> ValueError:
    subject = name if device is None else f"{name} of device {device}"
    return ValueError(f"{subject} is {value:.12g}, but must be at most 1. {_FIXES[name]}")


def out_of_range(
    name: str, value: float, device: int | None = None, *, zero_allowed: bool = False
) -> ValueError:
    subject = name if device is None else f"{name} of device {device}"
    rule = "at least 0" if zero_allowed else "above 0"
    fix = _FIXES_IF_NEGATIVE.get(name, _FIXES[name]) if -math.inf < value < 0.0 else _FIXES[name]
    shown = "NaN" if math.isnan(value) else f"{value:g}"
    return ValueError(f"{subject} is {shown}, but must be finite and {rule}. {fix}")
