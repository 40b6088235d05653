"""Checks of the options that users pass."""

import math
from numbers import Integral, Real


def is_number(value: object) -> bool:
    """Whether a value is a finite number. A bool is not."""
    if type(value) is float or type(value) is int:  # the usual case, and far quicker than the ABC
        return math.isfinite(value)
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_range(name: str, value: float, low: float, high: float = math.inf) -> None:
    if not (is_number(value) and low <= value <= high):
        allowed = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} is {value!r}. Give a number {allowed}.")


def check_positive(name: str, value: float) -> None:
    if not (is_number(value) and value > 0):
        raise ValueError(f"{name} is {value!r}. Give a number above 0.")


def check_count(name: str, value: int, low: int, high: float = math.inf) -> None:
    check_range(name, value, low, high)
    if not isinstance(value, Integral):
        raise ValueError(f"{name} is {value!r}. Give a whole number.")
