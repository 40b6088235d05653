"""The rows of a workbook or of JSON records, as the text of a CSV file."""

import csv
import io
import itertools
import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from strategies._files._formats._archives import MAX_TABLE_BYTES
from strategies._files._header import MAX_COLUMNS
from strategies._files._text import MEGABYTE, FilePath, quoted, too_large

# Parsed, JSON takes about ten times its size.
MAX_JSON_BYTES = 64 * MEGABYTE


def workbook_text(data: bytes, path: FilePath) -> str:
    """Its first visible sheet, with the values that its formulas had when it was saved."""
    import openpyxl  # it parses with defusedxml, which refuses entities

    try:
        with (
            warnings.catch_warnings(action="ignore"),  # of styles and extensions that it does not know
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book,
        ):
            sheet, *others = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            sheet.reset_dimensions()  # many programs state them wrongly
            text = _csv_text(sheet.iter_rows(values_only=True), path)
            unread = [
                other.title for other in others if any(map(any, other.iter_rows(1, 20, values_only=True)))
            ]
    except _LimitError as error:
        raise error.args[0] from None
    except Exception as error:  # the library raises many kinds
        raise ValueError(
            f"{path} is a workbook that cannot be read ({type(error).__name__}). Save it again, or as CSV."
        ) from None
    if unread:
        warnings.warn(f"{path}: only the first sheet, {quoted(sheet.title)}, is read.", stacklevel=1)
    return text


def json_text(text: str, path: FilePath) -> str:
    """From a list of objects, one object per line, objects by device name, or lists by column."""
    if len(text) > MAX_JSON_BYTES:
        raise too_large(f"As JSON, {path}", MAX_JSON_BYTES)
    try:
        try:
            content = json.loads(text, object_pairs_hook=_without_doubles)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [
                json.loads(line, object_pairs_hook=_without_doubles)
                for line in text.split("\n")
                if line.strip()
            ]
        records = [dict(_flattened(record)) for record in _records(content)]
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f'{path} is not JSON records: {error}. Give a list of objects, such as [{{"distance_m": 120}}].'
        ) from None
    titles = list(dict.fromkeys(title for record in records for title in record))[: MAX_COLUMNS + 1]
    rows = ([record.get(title) for title in titles] for record in records)
    try:
        return _csv_text(itertools.chain([titles], rows), path)
    except _LimitError as error:
        raise error.args[0] from None


class _LimitError(Exception):
    """Carries its error past the handlers of a library's own."""


def _without_doubles(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"an object has the key {quoted(key)} twice")
        content[key] = value
    return content


def _records(content: Any) -> list[dict[str, Any]]:
    if isinstance(content, dict):
        values = list(content.values())
        lists = [
            value for value in values if isinstance(value, list) and value and isinstance(value[0], dict)
        ]
        if len(lists) == 1:
            content = lists[0]
        elif values and all(isinstance(value, dict) for value in values):
            content = [
                value if value.keys() & {"device", "name"} else {"device": key} | value
                for key, value in content.items()
            ]
        elif values and all(isinstance(value, list) for value in values):
            longest = max(map(len, values))
            content = [{k: v[row] for k, v in content.items() if row < len(v)} for row in range(longest)]
        else:
            content = [content]
    if not (isinstance(content, list) and all(isinstance(record, dict) for record in content)):
        raise ValueError("it holds something other than objects")
    return content


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}_")
        else:
            yield prefix + key, value


def _csv_text(rows: Iterable[Iterable[Any]], path: FilePath) -> str:
    """One line for each row, so that messages give its number."""
    text, width = io.StringIO(), 0
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = list(map(_cell_text, row))
        while cells and not cells[-1]:
            cells.pop()
        # A sheet leaves out its last empty cells, and in a CSV file that would be a row cut short.
        width = max(width, len(cells))
        if text.tell() + sum(map(len, cells)) + width > MAX_TABLE_BYTES:
            raise _LimitError(too_large(f"As text, {path}", MAX_TABLE_BYTES))
        writer.writerow(cells + [""] * (width - len(cells)) if cells else ())
    return text.getvalue()


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        # With a fourth decimal, 1.234 cannot be taken for a thousand.
        return repr(value) + "0" * (repr(value)[-4:-3] == "." and "e" not in repr(value))
    return "" if value is None else " ".join(str(value).replace("\0", "").split())
