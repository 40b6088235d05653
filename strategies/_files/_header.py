"""Find a table's header, its separator and the columns that it names."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches

from strategies._files._numbers import readings
from strategies._files._text import FilePath, quoted

MAX_COLUMNS = 100
_MAX_TITLE_LINES = 100
_LONGEST_HEADER = 20_000
# A lone column counts as separated by tabs, which leaves its decimal commas whole.
_SEPARATORS = ("\t", ",", ";", "|", " ")
_LINE = re.compile(r"^.+$", re.MULTILINE)
_BRACKET = re.compile(r"(.*)[(\[]([^(\[]*)[)\]]")
_NO_UNIT = ("", "linear", "count")
# Other words for the part of a column's name that stands before its unit.
_OTHER_NAMES = {
    "device": ("name", "devicename", "deviceid"),
    "frequency": ("f", "freq", "clock", "speed", "cpufreq", "cpufrequency"),
    "power": ("p", "cpupower"),
}
_NOT_READ = ("note", "comment", "remark")


@dataclass(frozen=True)
class Header:
    """`columns` holds each column's proper name: None for notes, and "" where it is unknown.

    `row` counts lines from 1, and `end` is where the text below the header begins.
    """

    cells: list[str]
    columns: list[str | None]
    separator: str
    row: int
    end: int


def find_header(path: FilePath, text: str, columns: Collection[str]) -> Header:
    """The header is the line near the top that names most columns. What stands above it is a title."""
    known = _known(columns)
    lines = list(itertools.islice(_LINE.finditer(text), _MAX_TITLE_LINES))
    if not any(line[0].strip() for line in lines):
        raise ValueError(f"{path} is empty. Give a header and a row below it.")

    def merit(choice: tuple[re.Match[str], str]) -> tuple[int, bool, int]:
        cells = _split(choice[0][0], choice[1])
        return len({_column(cell, known) for cell in cells} - {None}), choice[1] != " ", len(cells)

    choices = list(itertools.product(lines, _SEPARATORS))
    line, separator = max(filter(lambda choice: _may_be_header(choice, known), choices), key=merit)
    cells, row = _split(line[0], separator), text.count("\n", 0, line.start()) + 1
    if not merit((line, separator))[0]:
        line, separator = max(choices[: len(_SEPARATORS) - 1], key=merit)
        cells, row = _split(line[0], separator), text.count("\n", 0, line.start()) + 1
        if not any(cells) or any(map(is_number, cells)):
            raise ValueError(f"{path} has no header. Add a first row with names from: {', '.join(columns)}.")
    if len(cells) > MAX_COLUMNS:
        raise ValueError(f"{path} has {len(cells):,} columns, and the limit is {MAX_COLUMNS}. Delete some.")
    for above in lines[: lines.index(line)]:
        title = _split(above[0], separator)
        if len(title) == len(cells) and sum(map(is_number, title)) >= max(len(cells) - 1, 1):
            raise ValueError(
                f"{path} has a row of numbers, {quoted(above[0])}, above its header in row {row}. "
                "Move the header to the top."
            )
    return Header(cells, _columns(f"{path}, row {row}", cells, known), separator, row, line.end() + 1)


def unknown_column(where: str, cell: str, columns: Collection[str]) -> ValueError:
    known = _known(columns)
    nearest = known[get_close_matches(_letters(cell)[:100], known, n=1, cutoff=0.0)[0]]
    return ValueError(
        f"{where}: there is no column {quoted(cell)}. Did you mean {nearest!r}? The columns, with their "
        f"units, are {', '.join(columns)}. One whose name begins with 'note' is not read."
    )


def _known(columns: Collection[str]) -> dict[str, str]:
    known: dict[str, str] = {}
    for column in columns:
        name, _, unit = column.partition("_")
        known |= {_letters(other + unit): column for other in _OTHER_NAMES.get(name, ())}
    return known | {_letters(column): column for column in columns}


def is_number(cell: str) -> bool:
    return any(readings(cell))


def _may_be_header(choice: tuple[re.Match[str], str], known: dict[str, str]) -> bool:
    """Spaces separate only a line of nothing but column names, since a title has spaces too."""
    line, separator = choice
    if separator != " ":
        return True
    cells = _split(line[0], separator)
    return all(_column(cell, known) for cell in cells if cell.strip("#"))


def _split(line: str, separator: str) -> list[str]:
    line = line[:_LONGEST_HEADER]
    if separator == " ":
        line = line.lstrip("# ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def _column(cell: str, known: dict[str, str]) -> str | None:
    if _letters(cell) in known:
        return known[_letters(cell)]
    # A unit in brackets may repeat the one in the name, but never contradict it.
    if match := _BRACKET.fullmatch(cell[:100]):
        name, unit = known.get(_letters(match[1])), _letters(match[2])
        if name and (name.endswith(f"_{unit}") or (unit in _NO_UNIT and not name.endswith(("_db", "_dbm")))):
            return name
    return None


def _columns(where: str, cells: list[str], known: dict[str, str]) -> list[str | None]:
    columns: list[str | None] = []
    for place, cell in enumerate(cells, 1):
        name = _column(cell, known)
        if name and name in columns:
            raise ValueError(f"{where}, column {place} is a second {name}. Keep one of the two.")
        is_notes = _letters(cell).startswith(_NOT_READ)
        if not (name or is_notes) and get_close_matches(_letters(cell)[:100], known, n=1, cutoff=0.7):
            raise unknown_column(f"{where}, column {place}", cell, dict.fromkeys(known.values()))
        columns.append(None if is_notes else name or "")
    return columns
