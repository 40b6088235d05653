"""Newton's method on the logarithm of a positive unknown, kept safe by a bracket, and accurate sums."""

import math
from typing import NamedTuple

from allocator._numerics._jit import compiled

LONGEST_STEP = 8.0


class Bracket(NamedTuple):
    """Where the root lies, and the lengths of the last two steps."""

    low: float
    high: float
    last_step: float
    earlier_step: float


@compiled
def open_bracket() -> Bracket:
    return Bracket(0.0, math.inf, math.inf, math.inf)


@compiled
def is_closed(bracket: Bracket) -> bool:
    """Whether rounding leaves no room between the ends."""
    return bracket.high <= bracket.low * (1.0 + 1e-15)


@compiled
def log_ratio(top: float, bottom: float) -> float:
    """log(top / bottom), by a cheaper third-order approximation near 1."""
    if 0.5 * bottom < top < 2.0 * bottom:
        return 2.0 * (top - bottom) / (top + bottom)
    return math.log(top / bottom)


@compiled
def growth(step: float) -> float:
    """exp(step), as the inverse of `log_ratio`."""
    return (2.0 + step) / (2.0 - step) if abs(step) < 2.0 / 3.0 else math.exp(step)


@compiled
def limited(step: float, longest: float) -> float:
    return max(-longest, min(step, longest))


@compiled
def advance(value: float, step: float, bracket: Bracket) -> tuple[float, Bracket]:
    """Take a step whose sign points to the root, or bisect if it leaves the bracket or gains too little."""
    low, high = (value, bracket.high) if step > 0.0 else (bracket.low, value)
    length = max(1e-15, min(abs(step), LONGEST_STEP))
    value *= growth(length if step > 0.0 else -length)
    if low > 0.0 and high < math.inf and not (low < value < high and length < 0.5 * bracket.earlier_step):
        value, length = low * math.sqrt(high / low), 0.5 * log_ratio(high, low)
    return value, Bracket(low, high, length, bracket.last_step)


@compiled
def add(total: float, lost: float, term: float) -> tuple[float, float]:
    """Kahan's summation, whose error does not grow with the number of devices."""
    term -= lost
    new_total = total + term
    return new_total, (new_total - total) - term
