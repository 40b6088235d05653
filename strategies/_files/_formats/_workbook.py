"""Read the first visible sheet of an .xlsx workbook."""

import io
import re
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

from strategies._files._formats._records import csv_text
from strategies._files._text import FilePath, quoted

_MAX_SHEET_ROWS = 1_048_576
# The library's streaming reader tells of neither, and gives an empty cell for both.
_MERGED_DOWN = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d+):\1(\d+)"')
_NOT_CALCULATED = re.compile(
    rb'<c r="([A-Z]{1,3})(\d+)"(?![^<>]*t="str")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def workbook_text(data: bytes, path: FilePath) -> str:
    """As CSV, with the values that its formulas had when it was saved."""
    other_sheets: list[str] = []
    with (
        warnings.catch_warnings(action="ignore"),  # of styles and extensions that the library does not know
        closing(_rows(data, path, other_sheets)) as rows,
    ):
        text = csv_text(rows, path)
    if other_sheets:
        warnings.warn(
            f"{path}: only the first sheet is read, and not {', '.join(map(quoted, other_sheets[:8]))}.",
            stacklevel=1,
        )
    return text


def _rows(data: bytes, path: FilePath, other_sheets: list[str]) -> Generator[Sequence[Any], None, None]:
    """It adds the titles of the other sheets that hold something to `other_sheets`."""
    import openpyxl  # it parses with defusedxml, which refuses entities

    try:
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            first, *others = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            for sheet in (first, *others):
                sheet.reset_dimensions()  # many programs state them wrongly
            other_sheets += [s.title for s in others if any(map(any, s.iter_rows(1, 20, values_only=True)))]
            yield from _as_shown(first)
    except Exception as error:  # the library raises many kinds
        raise ValueError(
            f"{path} is a workbook that cannot be read ({type(error).__name__}). Save it again, or as CSV."
        ) from None


def _as_shown(sheet: Any) -> Iterator[Sequence[Any]]:
    """A cell that is merged down a column counts in each of its rows."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:
        xml = source.read()
    # By first row: the column, the last row, and a text to take the place of the cell's value.
    spans: dict[int, list[tuple[bytes, int, str | None]]] = {}
    for column, top, bottom in _MERGED_DOWN.findall(xml):
        spans.setdefault(int(top), []).append((column, int(bottom), None))
    for column, top in _NOT_CALCULATED.findall(xml):
        spans.setdefault(int(top), []).insert(0, (column, int(top), "=a formula with no saved value"))
    del xml
    carried: dict[int, tuple[int, Any]] = {}
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _MAX_SHEET_ROWS:
            raise OverflowError
        if not carried and number not in spans:
            yield values
            continue
        row = dict(enumerate(values))
        for column, bottom, text in spans.get(number, ()):
            place = column_index_from_string(column.decode()) - 1
            row[place] = text or row.get(place)
            carried[place] = (bottom, row[place])
        if any(value is not None for value in row.values()):
            row |= {place: value for place, (_, value) in carried.items()}
        yield [row.get(place) for place in range(max(row, default=-1) + 1)]
        carried = {place: span for place, span in carried.items() if span[0] > number}
