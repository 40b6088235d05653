"""Rows of values, from a workbook or from JSON, as the text of a CSV file."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

from strategies._files._formats._archives import MAX_TABLE_BYTES
from strategies._files._header import MAX_CELLS
from strategies._files._text import FilePath, too_large


def csv_text(rows: Iterable[Sequence[Any]], path: FilePath) -> str:
    """One line for each row, so that messages give its number."""
    lines, widths, size, count = [], [], 0, 0
    for row in rows:
        check_cells(count := count + len(row), path)
        cells = ["" if value is None else _cell_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if (size := size + sum(map(len, cells))) > MAX_TABLE_BYTES:
            raise too_large(f"As text, {path}", MAX_TABLE_BYTES)
        csv.writer(line := io.StringIO(), lineterminator="").writerow(cells)
        lines.append(line.getvalue())
        widths.append(len(cells))
    # A sheet leaves out its last empty cells, and in a CSV file that would be a row cut short.
    most = max(widths, default=0)
    check_cells(most * (len(widths) - widths.count(0)), path)
    padded = (line + "," * (most - width) if width else "" for line, width in zip(lines, widths, strict=True))
    return "\n".join(padded).encode(errors="replace").decode()


def check_cells(count: int, path: FilePath) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"{path} has more cells, empty ones included, than the limit of {MAX_CELLS:,}. Delete what lies "
            "outside the table, or shorten it."
        )


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        # With a fourth decimal, 1.234 cannot be taken for a thousand.
        return repr(value) + "0" * (repr(value)[-4:-3] == "." and "e" not in repr(value))
    return " ".join(str(value).replace("\0", "").split())
