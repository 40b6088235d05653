"""Find a table's header, its separator and the columns that it names."""

import csv
import itertools
import re
from dataclasses import dataclass

from strategies._files._column_names import ColumnNames, letters
from strategies._files._numbers import NO_READING, readings
from strategies._files._text import FilePath, quoted

MAX_COLUMNS = 2_000
MAX_CELLS = 30_000_000
_MAX_TITLE_LINES = 100
_LONGEST_HEADER = 100_000
# A lone column counts as separated by tabs, which leaves its decimal commas whole.
_SEPARATORS = ("\t", ",", ";", "|", " ")
_LINE = re.compile(r"^.+$", re.MULTILINE)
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


def find_header(path: FilePath, text: str, known: ColumnNames) -> Header:
    """The header is the line near the top that names most columns. What stands above it is a title."""
    lines = list(itertools.islice(_LINE.finditer(text), _MAX_TITLE_LINES))
    if not any(line[0].strip() for line in lines):
        raise ValueError(f"{path} is empty. Give a header and a row below it.")

    def merit(choice: tuple[re.Match[str], str]) -> tuple[int, bool, int]:
        cells = _split(choice[0][0], choice[1])
        return len(set(map(known.column, cells[:MAX_COLUMNS])) - {None}), choice[1] != " ", len(cells)

    choices = list(itertools.product(lines, _SEPARATORS))
    line, separator = max(filter(lambda choice: _may_be_header(choice, known), choices), key=merit)
    is_known = bool(merit((line, separator))[0])
    if not is_known:
        line, separator = _above_numbers(lines) or max(choices[: len(_SEPARATORS) - 1], key=merit)
    cells, row = _split(line[0], separator), text.count("\n", 0, line.start()) + 1
    if not is_known and (not any(cells) or (any(map(is_number, cells)) and not _numbers_columns(cells))):
        names = ", ".join(known.columns[:8])
        raise ValueError(f"{path} has no header. Add a first row with names such as {names}.")
    if len(cells) > MAX_COLUMNS or len(line[0]) > _LONGEST_HEADER:
        raise ValueError(
            f"{path} has a header above the limit of {MAX_COLUMNS:,} columns and {_LONGEST_HEADER:,} "
            "characters. Delete some columns."
        )
    for above in lines[: lines.index(line)]:
        title = _split(above[0], separator)
        if len(title) == len(cells) and sum(map(is_number, title)) >= max(len(cells) - 1, 1):
            raise ValueError(
                f"{path} has a row of numbers, {quoted(above[0])}, above its header in row {row}. "
                "Move the header to the top."
            )
    return Header(cells, _columns(f"{path}, row {row}", cells, known), separator, row, line.end() + 1)


def _above_numbers(lines: list[re.Match[str]]) -> tuple[re.Match[str], str] | None:
    """Where no name is known, as in a wide table: the line with most titles that have a number below them."""
    best, most = None, 0
    for separator in _SEPARATORS:
        titles: list[str] = []
        for line in lines:
            cells = _split(line[0], separator)[: MAX_COLUMNS + 1]
            numbers = list(map(is_number, cells))
            count = sum(bool(title) and is_one for title, is_one in zip(titles, numbers, strict=False))
            if count > most and (separator != " " or len(titles) == len(cells)):
                # A header may be repeated.
                first = next(other for other in lines if _split(other[0], separator)[: len(titles)] == titles)
                best, most = (first, separator), count
            if _are_titles(cells, any(numbers)):
                titles = cells
            elif any(numbers):
                titles = []
    return best


def _are_titles(cells: list[str], has_numbers: bool) -> bool:
    if has_numbers:
        return _numbers_columns(cells)
    has_gap = any(cell.lower() in NO_READING or (cell and not letters(cell)) for cell in cells[1:])
    is_unit_row = any(letters(cell) in ("db", "dbm") for cell in cells)
    return any(cells) and not has_gap and not is_unit_row


def _numbers_columns(cells: list[str]) -> bool:
    """As a table with a column per device may: 0, 1, 2 or 1, 2, 3, after any other titles."""
    numbers = [cell for cell in cells if is_number(cell)]
    return len(numbers) > 1 and any(
        numbers == [str(first + n) for n in range(len(numbers))] for first in (0, 1)
    )


def is_number(cell: str) -> bool:
    return any(readings(cell))


def _may_be_header(choice: tuple[re.Match[str], str], known: ColumnNames) -> bool:
    """Spaces separate only a line of column names, since a title has spaces too."""
    line, separator = choice
    if separator != " ":
        return True
    cells = [cell for cell in _split(line[0], separator) if cell.strip("#")]
    if all(map(known.column, cells)):
        return True
    # With names that we do not know, the next line must be as many cells, and mostly numbers.
    below = _LINE.search(line.string, line.end())
    values = _split(below[0].rstrip(), separator) if below and not re.search(r"[\t,;|]", line[0]) else []
    return len(values) == len(cells) and 2 * sum(map(is_number, values)) > len(values)


def _split(line: str, separator: str) -> list[str]:
    line = line[:_LONGEST_HEADER]
    if separator == " ":
        line = line.lstrip("# ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _columns(where: str, cells: list[str], known: ColumnNames) -> list[str | None]:
    columns: list[str | None] = []
    for place, cell in enumerate(cells, 1):
        name = known.column(cell)
        if name and name in columns:
            raise ValueError(f"{where}, column {place} is a second {name}. Keep one of the two.")
        columns.append(name or (None if letters(cell).startswith(_NOT_READ) else ""))
    return columns
