"""Read the tables of a file or a folder, whatever their form. The content decides, not the name."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from strategies._files._formats import _archives
from strategies._files._formats._archives import MAX_TABLE_BYTES, TABLE_SUFFIXES
from strategies._files._formats._json import json_text
from strategies._files._formats._workbook import workbook_text
from strategies._files._table import Table, parse_table, warn_of_unread
from strategies._files._text import FilePath, text_of, too_large

_BEGINS_AS_JSON = re.compile(r"\s*(\{|\[\s*[\[\]{])")


def read_table(path: FilePath, columns: Collection[str], max_rows: int) -> Table:
    tables = read_tables(path, columns, max_rows)
    _, table = next(tables)
    if Path(path).is_dir() or next(tables, None):
        raise ValueError(f"{path} is a folder, or an archive of several tables. Give one file.")
    return table


def read_tables(
    path: FilePath, columns: Collection[str], max_rows: int
) -> Iterator[tuple[str | None, Table]]:
    """Each table of a folder or a zip archive with its file's name, or a file's one table with None.

    The limits hold for all of them together.
    """
    data = _archives.input_bytes(path)
    if not _archives.is_zip(data) or _archives.is_workbook(data, path):
        yield None, _table(_archives.gunzipped(data, path), path, columns, max_rows)
        return
    rows = size_bytes = 0
    for name, packed in _archives.tables_in(data, path):
        file = Path(path, name)
        content = _archives.gunzipped(packed, file)
        size_bytes += _archives.unpacked_size(content, file) if _archives.is_zip(content) else len(content)
        if size_bytes > MAX_TABLE_BYTES:
            raise too_large(f"Unpacked, {path}", MAX_TABLE_BYTES)
        table = _table(content, file, columns, max_rows)
        if (rows := rows + len(table)) > max_rows:
            raise ValueError(
                f"{path} has more rows in all than the limit of {max_rows:,}. Shorten its files."
            )
        yield name, table
    advice = (
        f"A table's name must end in one of {', '.join(TABLE_SUFFIXES)}, and folders inside a folder are not "
        "searched."
    )
    if not rows:
        raise ValueError(f"{path} holds no table. {advice}")
    warn_of_unread(path, _archives.left_out(data, path), advice)


def _table(data: bytes, path: FilePath, columns: Collection[str], max_rows: int) -> Table:
    if _archives.is_workbook(data, path):
        return parse_table(path, workbook_text(data, path), columns, max_rows)
    text = text_of(data, path)
    if not (_BEGINS_AS_JSON.match(text) or (str(path).lower().endswith(".json") and "{" in text)):
        return parse_table(path, text, columns, max_rows)
    table = parse_table(path, json_text(text, path, columns), columns, max_rows)
    return replace(table, rows=table.rows - 1, row_word="record")
