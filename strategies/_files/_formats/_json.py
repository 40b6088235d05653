"""Read a table from JSON, in the layouts that people and pandas write."""

import itertools
import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from strategies._files._column_names import ColumnNames
from strategies._files._formats._records import check_cells, csv_text
from strategies._files._text import MEGABYTE, FilePath, quoted, too_large

Record = dict[str, Any]

# Parsed, JSON takes about ten times its size.
MAX_JSON_BYTES = 64 * MEGABYTE
_WRAPPERS = ("devices", "fleet", "clients", "nodes", "data")
_SPACE = re.compile(r"\s*")


def json_text(text: str, path: FilePath, columns: Collection[str]) -> str:
    """As CSV, with a line for each record."""
    if len(text) > MAX_JSON_BYTES:
        raise too_large(f"As JSON, {path}", MAX_JSON_BYTES)
    try:
        values = list(_values(text))
        content = values[0] if len(values) == 1 else values
        records = [dict(_flattened(record)) for record in _records(content, ColumnNames(columns))]
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f'{path} is not JSON records: {error}. Give a list of objects, such as [{{"distance_m": 120}}].'
        ) from None
    titles = list(dict.fromkeys(title for record in records for title in record))
    check_cells(len(titles) * len(records), path)
    return csv_text(itertools.chain([titles], (_row(record, titles) for record in records)), path)


def _values(text: str) -> Iterator[Any]:
    """One, or one per line."""
    decoder, end = json.JSONDecoder(object_pairs_hook=_without_doubles), 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        value, end = decoder.raw_decode(text, space.end())
        yield value


def _without_doubles(pairs: list[tuple[str, Any]]) -> Record:
    content: Record = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"an object has the key {quoted(key)} twice")
        content[key] = value
    return content


def _records(content: Any, known: ColumnNames) -> list[Record]:
    if isinstance(content, dict):
        content = _of_object(content, known)
    if not (isinstance(content, list) and all(isinstance(record, dict) for record in content)):
        raise ValueError("it holds something other than objects")
    return content


def _of_object(content: Record, known: ColumnNames) -> list[Any]:
    values = list(content.values())
    lists = [value for value in values if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(lists) == 1:
        return lists[0]
    for wrapped in (content[key] for key in _WRAPPERS if _are_all(content.get(key), dict)):
        return _of_object(wrapped, known)
    if isinstance(content.get("columns"), list) and isinstance(content.get("data"), list):
        raise ValueError("it keeps its columns' names apart from its data, as orient='split' does in pandas")
    if _are_all(content, list):
        return list(_by_row({title: dict(enumerate(cells)) for title, cells in content.items()}).values())
    if not _are_all(content, dict):
        return [content]
    keys = {key for value in values for key in value}
    if all(map(str.isdecimal, keys)):  # the row numbers of pandas
        if all(map(str.isdecimal, content)):
            raise ValueError("numbers name both its rows and its columns, so they could be swapped")
        rows = _by_row(content)
        return [rows[key] for key in sorted(rows, key=int)]
    if any(map(known.column, content)) and not any(map(known.column, keys)):
        content = _by_row(content)
    return [
        record if "device" in map(known.column, record) else {"device": name} | record
        for name, record in content.items()
    ]


def _are_all(content: Any, kind: type) -> bool:
    return isinstance(content, dict) and bool(content) and all(isinstance(v, kind) for v in content.values())


def _by_row(columns: dict[str, dict[Any, Any]]) -> dict[Any, Record]:
    rows: dict[Any, Record] = {}
    for title, cells in columns.items():
        for key, value in cells.items():
            rows.setdefault(key, {})[title] = value
    return rows


def _flattened(record: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}_")
        else:
            yield prefix + key, value


def _row(record: Record, titles: list[str]) -> list[Any]:
    """A record of nothing but nulls is a round with no reading, which an empty line would lose."""
    if all(value in (None, "") or value != value for value in record.values()):
        record = dict.fromkeys(record, "null")
    return [record.get(title) for title in titles]
