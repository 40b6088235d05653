"""Tell which known column a title names, or comes near to. A hint never changes the quantity or the unit."""

import re
import unicodedata
from collections.abc import Collection
from difflib import SequenceMatcher

from strategies._files._text import quoted

_BRACKET = re.compile(r"(.*)[(\[]([^(\[]*)[)\]]")
_LAST_WORD = re.compile(r"(.+)[\s_./-]([^\s_./-]+)")
_NO_UNIT = ("", "linear", "count")
# Units by what they measure, including some that no column takes.
_UNITS = {
    "length": ("m", "km", "cm", "mm", "mi", "miles", "ft", "feet"),
    "frequency": ("hz", "khz", "mhz", "ghz"),
    "power": ("w", "mw", "uw", "kw", "dbm", "dbw"),
    "ratio": ("db", "dbi", "pct", "percent", "asu"),
    "energy": ("j", "mj", "kj", "wh", "mwh", "kwh", "mah", "ah"),
    "voltage": ("v", "mv"),
    "current": ("a", "ma"),
    "time": ("s", "ms"),
}
_KIND_OF = {unit: kind for kind, units in _UNITS.items() for unit in units}
_UNIT_WORDS = {
    "meters": "m",
    "metres": "m",
    "kilometers": "km",
    "kilometres": "km",
    "watts": "w",
    "volts": "v",
}
# Other words for the part of a column's name that stands before its unit.
_OTHER_NAMES = {
    "device": ("name", "devicename", "deviceid"),
    "frequency": ("f", "freq", "clock", "speed", "cpufreq", "cpufrequency"),
    "power": ("p", "cpupower"),
    "gain": ("channelgain", "pathgain"),
    "distance": ("dist",),
    "battery": ("batterycapacity",),
    "voltage": ("batteryvoltage",),
}
# Loggers give these in dBm without saying so, or loosely as dB.
_USUAL_UNITS = {"rsrp_dbm": ("", "db"), "rssi_dbm": ("", "db")}
# A title with one of these words may be the quantity. Its unit alone says little: snr_db is no gain.
_RELATED_WORDS = {
    "distance": r"dist|range|^d$",
    "pathloss": r"pathloss|attenuation|coupling|^(pl|loss)$",
    "gain": r"channel|^[gh]$",
    "fmin": r"min.*(cpu|freq|clock)|(cpu|freq|clock).*min",
    "fmax": r"^(?!.*min)(max)?(cpu|processor|clock)|^maxfreq",
    "pmin": r"min.*(tx|transmit)|(tx|transmit).*min",
    "pmax": r"^(?!.*min)(max)?(tx|transmit)",
    "rsrp": r"rsrp",
    "rssi": r"rssi|^(signal(strength)?|rxpower|receivedpower)$",
    "battery": r"batt|capacity|budget",
    "frequency": r"freq|clock",
    "power": r"power|draw",
    "current": r"current|draw",
    "voltage": r"volt",
}
_LEAST_LIKENESS = 0.8


class ColumnNames:
    """A column's name is a quantity, then any unit, as in `f_max_ghz`."""

    def __init__(self, columns: Collection[str]) -> None:
        self.columns = list(columns)
        self._known: dict[str, str] = {}
        self._by_quantity: dict[str, dict[str, str]] = {}
        for column in columns:
            quantity, unit = _parts(column)
            for word in (quantity, *_OTHER_NAMES.get(quantity, ())):
                self._by_quantity.setdefault(word, {})[unit] = column
                spellings = (
                    unit,
                    *_USUAL_UNITS.get(column, ()),
                    *(w for w, u in _UNIT_WORDS.items() if u == unit),
                )
                self._known |= {word + spelling: column for spelling in spellings}

    def column(self, title: str) -> str | None:
        if (plain := letters(title)) in self._known and "%" not in title:
            return self._known[plain]
        # A unit in brackets may repeat the one in the name, but never contradict it.
        if title[-1:] in (")", "]") and (match := _BRACKET.fullmatch(title[:100])):
            name, unit = self._known.get(letters(match[1])), letters(match[2].replace("%", "percent"))
            if name and (
                name.endswith(f"_{unit}") or (unit in _NO_UNIT and not name.endswith(("_db", "_dbm")))
            ):
                return name
        return None

    def near_miss(self, title: str) -> str | None:
        """What to say of a title that was probably meant as one of the columns."""
        quantity, unit = _parts(title[:100])
        if any(map(str.isdigit, quantity)):
            return None
        # One letter tells f_max from p_max, so the unit decides between equals.
        word = max(self._by_quantity, key=lambda w: (_likeness(quantity, w), unit in self._by_quantity[w]))
        columns, likeness = self._by_quantity[word], _likeness(quantity, word)
        # A log often has several, such as nr_rsrp beside rsrp.
        is_other_signal = word in ("rsrp", "rssi") and word in quantity and len(quantity) > len(word) + 1
        if likeness < _LEAST_LIKENESS or is_other_signal:
            return None
        unknown, choices = f"there is no column {quoted(title)}.", _either(list(columns.values()))
        if unit in columns and (unit or len(columns) == 1):
            return f"{unknown} Did you mean {columns[unit]!r}?"
        if not unit:
            return f"{unknown} If you mean {choices}, take the name with the unit that its values are in."
        if likeness < 1.0 and _KIND_OF.get(unit) not in map(_KIND_OF.get, columns):
            return None
        return f"{unknown} Convert its values to the unit of {choices}, and only then change its name."

    def related_to(self, title: str) -> list[str]:
        """The columns in the title's own unit that it may stand for."""
        quantity, unit = _parts(title[:100])
        return [
            self._by_quantity[word][unit]
            for word, pattern in _RELATED_WORDS.items()
            if unit and unit in self._by_quantity.get(word, ()) and re.search(pattern, quantity)
        ]


def is_unit(cell: str) -> bool:
    return _UNIT_WORDS.get(letters(cell), letters(cell)) in _KIND_OF


def letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def _either(names: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _parts(title: str) -> tuple[str, str]:
    """The letters of its quantity, and its unit or ""."""
    if (match := _BRACKET.fullmatch(title)) and letters(match[1]):
        unit = letters(match[2].replace("%", "percent"))
        quantity, inner_unit = _parts(match[1].strip())
        unit = _UNIT_WORDS.get(unit, unit)
        # Two units that differ are one that no column has.
        return quantity, inner_unit if unit in _NO_UNIT else unit if inner_unit in ("", unit) else "?"
    match = _LAST_WORD.fullmatch(title)
    if match and (unit := _UNIT_WORDS.get(letters(match[2]), letters(match[2]))) in _KIND_OF:
        return letters(match[1]), unit
    return letters(title), ""


def _likeness(given: str, known: str) -> float:
    is_shuffled = len(known) > 3 and given[:1] == known[0] and sorted(given) == sorted(known)
    return max(SequenceMatcher(None, given, known).ratio(), _LEAST_LIKENESS * is_shuffled)
