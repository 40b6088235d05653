"""Check and price the answer of a user's own method."""

import math
import reprlib
from dataclasses import replace
from typing import Any

import numpy as np

from allocator._model._allocation import Allocation, priced
from allocator._model._checks import as_column
from allocator._model._problem import Problem
from allocator._model._units import TOLERANCE, Floats


def audited(problem: Problem, answer: Any, method: str) -> Allocation:
    """Keep the choice and the history. Costs are recomputed, and an unproven bound or price is dropped."""
    history = None
    if isinstance(answer, Allocation):
        answer, history = (answer.frequency_hz, answer.power_w, answer.bandwidth_hz), answer.history
    if not isinstance(answer, tuple | list) or len(answer) != 3:
        raise ValueError(
            f"Method {method!r} returned {reprlib.repr(answer)}. "
            "Return an Allocation, or the three arrays (frequency_hz, power_w, bandwidth_hz)."
        )
    band_hz = np.full(len(problem), problem.bandwidth_hz)
    try:
        frequency_hz = _within("frequency_hz", answer[0], problem.f_min_hz, problem.f_max_hz)
        power_w = _within("power_w", answer[1], problem.p_min_w, problem.p_max_w)
        bandwidth_hz = _within("bandwidth_hz", answer[2], np.zeros(len(problem)), band_hz)
        if bandwidth_hz.sum() > problem.bandwidth_hz * (1.0 + TOLERANCE):
            raise ValueError(
                f"bandwidth_hz sums to {bandwidth_hz.sum():.12g}, but the band has "
                f"{problem.bandwidth_hz:.12g}. Scale the shares down."
            )
    except ValueError as error:
        raise ValueError(f"Method {method!r} gave an allocation that cannot be used: {error}") from None
    with np.errstate(all="ignore"):
        allocation = priced(problem, frequency_hz, power_w, bandwidth_hz)
    if not math.isfinite(allocation.objective):
        raise ValueError(
            f"Method {method!r} gave a device so little that its round never ends. Give it more."
        )
    return replace(allocation, history=history)


def _within(name: str, given: Any, low: Floats, high: Floats) -> Floats:
    """A copy of `given`, which may stray from its limits by rounding only."""
    column = np.asarray(as_column(name, given), dtype=float)
    if column.ndim and len(column) != len(low):
        raise ValueError(f"{name} has length {len(column)}, but there are {len(low)} devices.")
    column = np.broadcast_to(column, low.shape)
    valid = (column > 0.0) & (column >= low * (1.0 - TOLERANCE)) & (column <= high * (1.0 + TOLERANCE))
    if not valid.all():
        device = valid.argmin()
        least = f"at least {low[device]:.12g}" if low[device] else "above 0"
        raise ValueError(
            f"{name} of device {device} is {column[device]:.12g}, but must be {least} "
            f"and at most {high[device]:.12g}."
        )
    clipped: Floats = np.clip(column, low, high)
    return clipped
