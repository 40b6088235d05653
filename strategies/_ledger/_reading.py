"""Read a ledger's rows back, from its CSV file or its data frame."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from strategies._files._csv_text import unescape
from strategies._ledger._account import LATER_COLUMNS, Row

if TYPE_CHECKING:
    import pandas as pd

_TEXTS = ("device", "status", "note", "work_source")
_WHOLE_NUMBERS = ("round", "device_index")


def rows_of(source: "pd.DataFrame | str | PathLike[str]") -> Iterator[Row]:
    if isinstance(source, str | PathLike):
        return _rows_of_file(Path(source))
    if not hasattr(source, "columns"):
        raise TypeError(f"rows is a {type(source).__name__}. Give a ledger's CSV file or its data frame.")
    names = _columns_among(source.columns)
    cells = source[names].astype(object).where(source[names].notna(), None)
    return (Row(**dict(zip(names, row, strict=True))) for row in cells.itertuples(index=False, name=None))


def row_of_text(cells: Mapping[str, str]) -> Row:
    """A line of a ledger's CSV file, by column."""
    return Row(**{name: _value(name, text) for name, text in cells.items() if name in Row._fields})


def _rows_of_file(path: Path) -> Iterator[Row]:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            lines = csv.DictReader(file)
            _columns_among(lines.fieldnames or ())
            try:
                yield from map(row_of_text, lines)
            except (ValueError, TypeError, AttributeError, csv.Error):
                raise ValueError(f"{path}, line {lines.line_num} is damaged. Restore the file.") from None
    except (OSError, UnicodeError) as error:
        raise ValueError(f"Cannot read {path} ({error}). Give a file that Ledger.to_csv wrote.") from None


def _columns_among(columns: Iterable[str]) -> list[str]:
    given = set(columns)
    if missing := [name for name in Row._fields if name not in given and name not in LATER_COLUMNS]:
        raise ValueError(f"The rows lack {', '.join(missing)}. Give those of Ledger.to_dataframe().")
    return [name for name in Row._fields if name in given]


def _value(name: str, text: str) -> Any:
    if name in _TEXTS:
        return unescape(text)
    if name in _WHOLE_NUMBERS:
        return int(text)
    return None if text == "" and Row._field_defaults[name] is None else float(text)
