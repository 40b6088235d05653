"""Read a table as spreadsheets and people save it. Every message names the file, the row and the column."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Floats, Ints
from strategies._files._column_names import ColumnNames, is_unit
from strategies._files._header import MAX_CELLS, Header, find_header, is_number
from strategies._files._numbers import readings
from strategies._files._text import FilePath, quoted

Cells = NDArray[Any]  # of NumPy's variable-width strings
Mask = NDArray[np.bool_]

# Rows are packed into arrays this many at a time, since Python's strings take several times the memory.
_CHUNK_ROWS = 2_000
# Empty lines are not rows, but they too take time to read.
_MAX_LINES_A_ROW = 3
_FILLED_LINE = re.compile(r'^[ \t,;|"]*+[^\n]', re.MULTILINE)
_PLAIN_NUMBERS = re.compile(r"[0-9eE+\-.,\n]*")
_MAY_BE_THOUSANDS = re.compile(r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$", re.MULTILINE)
# A device may be called #3, and a failed formula leaves #N/A or #DIV/0!.
_REMARK = re.compile(r"#(?! ?\d+$|N/?[AVD]$|[^\sa-z]+[!?]$)")
_INDEX_TITLES = ("", "#", "Unnamed: 0")
_TEXT_COLUMNS = ("device", "hardware")
_MOST_TITLES_SHOWN = 30
SUMMARY_NAMES = ("total", "totals", "grand total", "sum", "mean", "average")
_INFINITY = ("inf", "infinity", "\N{INFINITY}")


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed cells by column name. `rows` holds each row's line in the file, from 1.

    `unread` has the other columns by their titles, and `near_misses` an error for each that looks misspelt.
    `unremarkable` names those of them that need no notice, since they are empty or hold notes.
    """

    path: FilePath
    separator: str
    cells: dict[str, Cells]
    rows: Ints
    known: ColumnNames
    unread: dict[str, Cells] = field(default_factory=dict)
    near_misses: dict[str, str] = field(default_factory=dict)
    unremarkable: set[str] = field(default_factory=set)
    row_word: str = "row"

    def __len__(self) -> int:
        return len(self.rows)

    def describe(self, column: str, index: int) -> str:
        cell = self.cells[column][index]
        where = f"{self.path}, {self.row_word} {self.rows[index]}"
        return f"{where}, column {column} is {quoted(cell) if cell else 'empty'}"

    def refuse_near_misses(self) -> None:
        for message in self.near_misses.values():
            raise ValueError(message)

    def report_unread(self) -> None:
        self.refuse_near_misses()
        titles = [title for title in self.unread if title not in self.unremarkable]
        hints = [
            f"If {quoted(title)} is {' or '.join(columns)}, give it that name."
            for title in titles
            if (columns := [name for name in self.known.related_to(title) if name not in self.cells])
        ]
        if "device" in self.known.columns and "device" not in self.cells:
            hints.append("A column that names the devices must be called 'device'.")
        warn_of_unread(self.path, titles, " ".join(hints[-3:]))

    def refuse_summary_row(self, labels: Cells) -> None:
        if labels[-1].lower().rstrip(":") in SUMMARY_NAMES:
            raise ValueError(
                f"{self.path}, {self.row_word} {self.rows[-1]} is called {quoted(labels[-1])}, which looks "
                "like a summary of the rows above. Delete the row, or rename it."
            )

    def refuse(self, column: str, is_wrong: Mask, advice: str) -> None:
        if is_wrong.any():
            raise ValueError(f"{self.describe(column, int(is_wrong.argmax()))}. {advice}")

    def warn(self, column: str, is_odd: Mask, advice: str) -> None:
        if count := np.count_nonzero(is_odd):
            others = f" ({count:,} rows are like it)" if count > 1 else ""
            warnings.warn(f"{self.describe(column, int(is_odd.argmax()))}{others}. {advice}", stacklevel=1)

    def one_of(self, *columns: str) -> str | None:
        """Which of these spellings of one quantity the file has."""
        given = [column for column in columns if column in self.cells]
        if len(given) > 1:
            raise ValueError(f"{self.path} has both {given[0]} and {given[1]}. Keep one of the two columns.")
        return given[0] if given else None

    def names(self, column: str) -> list[str]:
        self.refuse(column, self.cells[column] == "", "Give the device's name or number.")
        return [unicodedata.normalize("NFC", cell) for cell in self.cells[column].tolist()]

    def numbers(self, column: str, *, may_be_thousands: bool = False) -> Floats:
        """NaN stands for an empty cell. 1,234 is a fraction, unless the quantity `may_be_thousands`."""
        values = np.empty(len(self))
        for start in range(0, len(self), _CHUNK_ROWS):
            cells = self.cells[column][start : start + _CHUNK_ROWS].tolist()
            values[start : start + len(cells)] = self._plain_numbers(cells, may_be_thousands) or [
                self._number(column, index, may_be_thousands) for index in range(start, start + len(cells))
            ]
        return values

    def counts(self, column: str, advice: str) -> Floats:
        """Whole numbers from 1."""
        values = self.numbers(column, may_be_thousands=True)
        self.refuse(column, ~((values >= 1) & (values <= 1e9) & (values == np.floor(values))), advice)
        return values

    def _plain_numbers(self, cells: list[str], may_be_thousands: bool) -> list[float] | None:
        """The quick way, for cells that need no thought."""
        joined = "\n".join(cells)
        if not _PLAIN_NUMBERS.fullmatch(joined) or joined.count("\n") >= len(cells):
            return None
        if may_be_thousands and _MAY_BE_THOUSANDS.search(joined):
            mark = self._decimal_mark
            if mark is None or ("," if mark == "." else ".") in joined:
                return None
        try:
            return list(map(float, joined.replace(",", ".").split("\n")))
        except ValueError:
            return None

    def _number(self, column: str, index: int, may_be_thousands: bool) -> float:
        cell = self.cells[column][index]
        if not cell or cell.lower() in _INFINITY:
            return np.inf if cell else np.nan
        point, comma = readings(cell)
        if point is None or comma is None or point == comma:
            if (only := point or comma) is None:
                advice = "Give one such as 12.5 or 1e-10, with no unit."
                if index == 0 and is_unit(cell):
                    advice = "Move the units into the header, and delete their row."
                elif cell.startswith("="):
                    advice = "Open the file in a spreadsheet program and save it, to calculate its formulas."
                raise ValueError(f"{self.describe(column, index)}, which is not a number. {advice}")
            return float(only)
        fraction, thousands = sorted((float(point), float(comma)), key=abs)
        if not may_be_thousands:
            return fraction
        if self._decimal_mark is None:
            raise ValueError(
                f"{self.describe(column, index)}, which could mean {thousands:.0f} or {fraction:g}. Write "
                f"{thousands:.0f} for the first, or add a 0 at the end for the second."
            )
        return float(point if self._decimal_mark == "." else comma)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the file's unmistakable numbers use, if they agree."""
        marks = set()
        for column, cells in self.cells.items():
            for mark in ".," if column not in _TEXT_COLUMNS else "":
                marked = cells[np.strings.find(cells, mark) >= 0].tolist()
                for cell in itertools.filterfalse(_MAY_BE_THOUSANDS.match, marked):
                    point, comma = readings(cell)
                    if (point is None) != (comma is None):
                        marks.add("." if comma is None else ",")
                        break
        if marks:
            return marks.pop() if len(marks) == 1 else None
        # Spreadsheets separate by semicolons where the decimal mark is a comma, and by tabs anywhere.
        has_commas = any(
            (np.strings.find(c, ",") >= 0).any() for n, c in self.cells.items() if n not in _TEXT_COLUMNS
        )
        has_dotted_counts = any(
            (np.strings.find(self.cells[name], ".") >= 0).any()
            for name in self.cells.keys() & {"samples", "cycles_per_sample", "round"}
        )
        is_unclear = self.separator == ";" or has_commas or (self.separator == "\t" and has_dotted_counts)
        return None if is_unclear else "."


def warn_of_unread(path: FilePath, titles: Collection[str], advice: str = "") -> None:
    if titles:
        verb = "is" if len(titles) == 1 else "are"
        warnings.warn(
            f"{path}: {listed(list(map(quoted, titles)))} {verb} not read. {advice}".strip(), stacklevel=1
        )


def listed(items: Sequence[object], most: int = _MOST_TITLES_SHOWN) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def parse_table(path: FilePath, text: str, columns: Collection[str], max_rows: int) -> Table:
    """The table in a text whose header names some of `columns`. The caller deals with its other columns."""
    known = ColumnNames(columns)
    header = find_header(path, text, known)
    width = len(header.columns)
    limit = f"{max_rows:,}" if max_rows * width <= MAX_CELLS else f"{MAX_CELLS:,} cells allows"
    max_rows = min(max_rows, MAX_CELLS // width)
    if (lines := text.count("\n", header.end)) >= max_rows:
        filled = _FILLED_LINE.finditer(text, header.end)
        if lines > _MAX_LINES_A_ROW * max_rows or next(itertools.islice(filled, max_rows, None), None):
            raise ValueError(f"{path} has more rows than the limit of {limit}. Shorten it.")
    records = _records(path, text[header.end :].encode(), header)
    del text
    chunks = list(_packed(records))
    if not chunks:
        raise ValueError(f"{path} has no rows below its header in row {header.row}. Add them.")
    table = Table(path, header.separator, {}, np.concatenate([rows for rows, _ in chunks]), known)
    for place, name in enumerate(header.columns):
        cells = np.concatenate([chunk[:, place] for _, chunk in chunks])
        if name:
            table.cells[name] = cells
        else:
            _keep_unknown(table, header, place, cells)
    return table


def _packed(records: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[Ints, Cells]]:
    while True:
        rows, flat = [], []
        for row, cells in itertools.islice(records, _CHUNK_ROWS):
            rows.append(row)
            flat += cells
        if not rows:
            return
        yield np.array(rows), np.array(flat, dtype=np.dtypes.StringDType()).reshape(len(rows), -1)


def _records(path: FilePath, body: bytes, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row of data, with as many cells as the header."""
    lines = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
    # Not strict, which would refuse a space after a closing quote. A quote left open is found below.
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True)
    width, row = len(header.columns), header.row + 1
    try:
        for record in reader:
            next_row = header.row + reader.line_num + 1
            if next_row > row + 1 and any(_holds_rows(cell, header) for cell in record):
                raise csv.Error
            cells = list(map(str.strip, record))
            if any(cells) and cells[:width] != header.cells and not _is_remark(cells):
                yield row, cells if len(cells) == width else _fitted(f"{path}, row {row}", cells, header)
            row = next_row
    except csv.Error:
        raise ValueError(
            f"{path}, row {row} has a cell that runs on, as after a quote that is never closed. "
            "Close the quote, or shorten the cell."
        ) from None


def _is_remark(cells: list[str]) -> bool:
    return cells[0][:1] == "#" and bool(_REMARK.match(cells[0])) and not any(map(is_number, cells[1:]))


def _holds_rows(cell: str, header: Header) -> bool:
    """Whether a cell of several lines has taken in cells that follow it."""
    lines = (line for line in cell.split("\n") if header.separator in line)
    return "\n" in cell and any(is_number(part) for line in lines for part in line.split(header.separator))


def _fitted(where: str, cells: list[str], header: Header) -> list[str]:
    width = len(header.columns)
    if any(cells[width:]):
        advice = "Name every column, and put quotes around a cell that holds the separator"
        if header.separator == ",":
            advice += ", as a number with a decimal comma does"
        raise ValueError(f"{where} has {len(cells)} cells, and the header has {width}. {advice}.")
    lacking = header.columns[len(cells) :]
    if header.separator == " ":  # an empty cell leaves no trace, so any of them may be the one
        lacking = [name if name != "" else quoted(header.cells[-1]) for name in lacking]
    if missing := next(filter(None, lacking), None):
        raise ValueError(
            f"{where} ends before column {missing}: {quoted(header.separator.join(cells))}. Complete the row "
            f"with {header.separator!r} between its cells, or begin it with # if it is a remark."
        )
    return (cells + [""] * width)[:width]


def _keep_unknown(table: Table, header: Header, place: int, cells: Cells) -> None:
    """Unless it is the row numbers that pandas and R write first."""
    title, filled = header.cells[place], np.flatnonzero(cells != "")
    if place == 0 and title in _INDEX_TITLES and np.strings.isdecimal(cells).all():
        return
    if not title:
        if filled.size:
            raise ValueError(
                f"{table.path}, {table.row_word} {table.rows[filled[0]]}, column {place + 1} is "
                f"{quoted(cells[filled[0]])}, but that column has no name. Name it in the header, which must "
                "be one row, or delete it."
            )
        return
    key = title if title not in table.unread else f"{title} (column {place + 1})"
    table.unread[key] = cells
    if header.columns[place] is None or not filled.size:
        table.unremarkable.add(key)
    elif near_miss := table.known.near_miss(title):
        table.near_misses[title] = f"{table.path}, row {header.row}, column {place + 1}: {near_miss}"
