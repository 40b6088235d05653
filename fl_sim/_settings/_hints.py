"""Suggest a setting for a key that is none. A hint never changes the quantity, or the unit unnoticed."""

import re
from collections.abc import Collection
from difflib import SequenceMatcher

# Each unit's spelling, and its size in the SI unit of its kind.
_UNITS: dict[str, dict[str, float | None]] = {
    "length": {"m": 1.0, "km": 1e3, "cm": 0.01, "ft": 0.3048, "miles": 1609.344},
    "frequency": {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "power": {"W": 1.0, "mW": 1e-3, "dBm": None, "dBW": None},
    "time": {"s": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0},
    "energy": {"J": 1.0, "mJ": 1e-3, "kJ": 1e3, "Wh": 3600.0, "mWh": 3.6, "kWh": 3.6e6, "mAh": None},
    "size": {"bits": 1.0, "kbit": 1e3, "kbits": 1e3, "Mbit": 1e6, "Mbits": 1e6, "bytes": 8.0},
    "ratio": {"dB": None, "percent": None, "pct": None},
    "rate": {"kbps": 1e3, "Mbps": 1e6},
}
_KINDS = {unit.lower(): (kind, unit, size) for kind, units in _UNITS.items() for unit, size in units.items()}
# In cycles-per-sample-min, "min" is no unit.
_UNIT = re.compile(rf"(?<!sample)(?<!\.[fp])-({'|'.join(_KINDS)})(-per-\w+)?$")
_LEAST_LIKENESS = 0.75
_RECIPES = {
    ("w", "dbm"): "take 10 log10 of your value and add 30",
    ("mw", "dbm"): "take 10 log10 of your value",
    ("dbw", "dbm"): "add 30 to your value",
    ("db", ""): "raise 10 to a tenth of your value",
    ("percent", ""): "divide your value by 100",
    ("pct", ""): "divide your value by 100",
    ("mah", "j"): "multiply your value by 3.6 and by the voltage",
}


def hint(key: str, known: Collection[str]) -> str:
    """A sentence that ends in a space, or nothing."""
    section, name, unit = _parts(key[:100])

    def likeness(other: str) -> tuple[float, float]:
        other_section, other_name, other_unit = _parts(other)
        score = SequenceMatcher(None, name, other_name).ratio()
        # With a unit, a longer name is another quantity: path-loss-db is not path-loss-1km-db.
        if unit and other_name.count("-") > name.count("-"):
            score = 0.0
        elif other_name.startswith(f"{name}-") or other_name.endswith(f"-{name}"):
            score = max(score, _LEAST_LIKENESS)
        if unit and _kind(unit) != _kind(other_unit) and (score < 1.0 or (unit, other_unit) not in _RECIPES):
            score = 0.0
        return score, SequenceMatcher(None, section, other_section).ratio()

    nearest = max(known, key=likeness)
    score, its_unit = likeness(nearest)[0], _parts(nearest)[2]
    if score < _LEAST_LIKENESS:
        return ""
    if unit == its_unit:
        is_misplaced = score == 1.0 and section and "." not in nearest
        return f"Did you mean {nearest!r}? " + "In a file, it goes above the first [section]. " * bool(
            is_misplaced
        )
    if not unit:
        return f"If your value is in {_spelt(its_unit)}, call it {nearest}. "
    form = f"in {_spelt(its_unit)}" if its_unit else "as a plain ratio"
    return f"fl-sim takes this {form}: {_recipe(unit, its_unit)}, and give the result as {nearest}. "


def _parts(key: str) -> tuple[str, str, str]:
    found = _UNIT.search(key)
    section, _, name = key[: found.start() if found else None].rpartition(".")
    return section, name, found[0][1:] if found else ""


def _kind(unit: str) -> str:
    return _KINDS[unit.partition("-")[0]][0] if unit else ""


def _spelt(unit: str) -> str:
    first, *rest = unit.split("-")
    return " ".join(_KINDS[word][1] if word in _KINDS else word for word in (first, *rest))


def _recipe(given: str, wanted: str) -> str:
    sizes = [_KINDS[unit][2] if unit in _KINDS else None for unit in (given, wanted)]
    if sizes[0] and sizes[1] and _kind(given) == _kind(wanted):
        return f"multiply your value by {sizes[0] / sizes[1]:g}"
    return _RECIPES.get((given, wanted), "convert your value")
