"""Numbers and lists as a reader wants them."""

import math
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Context

MISSING = "\N{EN DASH}"
COST_TITLES = {"energy_j": "Energy (J)", "time_s": "Time (s)", "rounds": "Rounds"}
_DIGITS = 3
_MAX_LISTED = 8


def number(value: float) -> str:
    """Three significant digits, and every digit before the point."""
    if not math.isfinite(value):
        return MISSING
    return format(value, _format_for(value))


def with_interval(mean: float, half_width: float) -> str:
    """Both to the same last digit."""
    if math.isnan(half_width):
        return number(mean)
    return f"{number(mean)} ± {half_width:{_format_for(mean)}}"


def lower_bound(value: float) -> str:
    """Rounded down, so that it stays a bound."""
    if value == 0:
        return MISSING
    return f"> {number(float(Context(_DIGITS, ROUND_FLOOR).create_decimal(repr(float(value)))))}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str]) -> str:
    more = f"; and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return "; ".join(items[:_MAX_LISTED]) + more


def printable(text: str) -> str:
    """Neither XML nor LaTeX can hold a control character."""
    return "".join(char if char.isprintable() else " " for char in text)


def _format_for(value: float) -> str:
    if value == 0:
        return ".3g"
    exponent = int(f"{value:.{_DIGITS - 1}e}".partition("e")[2])
    return f",.{max(0, _DIGITS - 1 - exponent)}f" if -5 <= exponent < 9 else f".{_DIGITS - 1}e"
