"""Read a run's CSV files in pieces, at full precision, leaving out a last row that was cut short."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from fl_sim._base._errors import UserError

CHUNK_BYTES = 2 << 20
# From pandas 3.1 the default is exact, and this argument is deprecated.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def csv_chunks(
    path: Path, types: Mapping[str, str], *, only_typed: bool = False, may_be_absent: bool = False
) -> Iterator[pd.DataFrame]:
    """At least one frame. The file must have every column of `types`, and no text counts as missing."""
    is_empty = True
    try:
        if not may_be_absent or path.exists():
            for block in _blocks(path):
                frame = pd.read_csv(
                    io.BytesIO(block),
                    usecols=list(types) if only_typed else None,
                    dtype=dict(types),
                    keep_default_na=False,
                    na_values={column: ["", "nan"] for column, kind in types.items() if kind == "float64"},
                    **_EXACT_FLOATS,
                )
                if missing := types.keys() - set(frame.columns):
                    raise ValueError(f"it has no column {min(missing)}")
                is_empty = False
                yield frame
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else str(error).strip()
        raise UserError(f"Cannot read {path} ({cause}). Restore it, or repeat the run.") from error
    if is_empty:
        yield pd.DataFrame({column: pd.Series(dtype=kind) for column, kind in types.items()})


def _blocks(path: Path) -> Iterator[bytes]:
    """The header and some whole rows."""
    with path.open("rb") as file:
        header, rest = file.readline(), b""
        if not header.endswith(b"\n"):
            return
        is_first = True
        while block := file.read(CHUNK_BYTES):
            rest += block
            if end := _end_of_whole_rows(rest):
                yield header + rest[:end]
                rest, is_first = rest[end:], False
        if is_first:
            yield header


def _end_of_whole_rows(content: bytes) -> int:
    """A line break after an odd number of quotes lies inside a field."""
    end = content.rfind(b"\n") + 1
    quotes = content.count(b'"', 0, end)
    while quotes % 2:
        earlier = content.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - content.count(b'"', earlier, end), earlier
    return end
