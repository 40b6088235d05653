"""Read a column of signal readings, some of which may be missing, as channel gains."""

from dataclasses import replace

import numpy as np

from allocator._internal import Floats, db_to_ratio
from strategies._files._numbers import MINUS_SIGNS, NO_READING
from strategies._files._quantities import in_si_units
from strategies._files._table import Cells, Table

GAIN_COLUMNS = ("gain_db", "gain", "path_loss_db")
# In order of preference, since RSSI includes interference and noise.
POWER_COLUMNS = ("rsrp_dbm", "rssi_dbm")
CONVERSION = (
    "A received power is not a gain: the gain in dB is the RSRP or RSSI minus the transmit power. Give that "
    "power as radio.reference-power-dbm (in Python, reference_power_dbm). For RSRP it is the base station's "
    "reference signal power per resource element, such as 15. For RSSI it is the whole transmit power."
)

_NO_READING = {*NO_READING, *map(chr, MINUS_SIGNS)}
# Receivers report from -156 dBm upwards. Loggers write 0, -1, 99, -200 and the like for no reading.
_LEAST_DBM, _MOST_DBM = -160.0, -5.0
_LEAST_GAIN_DB = -200.0


def readings_only(cells: Cells, unit: str) -> Cells:
    """Signs and words for no reading become empty cells, and the `unit` after a number goes."""
    odd = np.flatnonzero(np.strings.rstrip(cells, "0123456789") == cells)
    cleaned = cells.copy()
    cleaned[odd] = [_reading(cell, unit) for cell in cells[odd].tolist()]
    return cleaned


def _reading(cell: str, unit: str) -> str:
    lower = cell.lower()
    number = lower.removesuffix(unit).rstrip()
    return "" if lower in _NO_READING else number if number != lower and number[-1:].isdigit() else cell


def gains_in(table: Table, column: str, reference_power_dbm: float | None, kind: str | None = None) -> Floats:
    """Linear, and NaN where there is no reading. `kind` is the known column that `column` stands for."""
    kind = kind or column
    unit = kind.rpartition("_")[2]
    table = replace(table, cells={column: readings_only(table.cells[column], unit)})
    values = table.numbers(column)
    if kind in GAIN_COLUMNS:
        in_db = {"gain_db": values, "path_loss_db": -np.abs(values), "gain": np.zeros_like(values)}[kind]
        values[(values == 0.0) | (in_db <= _LEAST_GAIN_DB)] = np.nan
        return in_si_units(table, column, kind, values)
    if reference_power_dbm is None:
        raise ValueError(f"{table.path} gives {column}. {CONVERSION}")
    is_reading = (values > _LEAST_DBM) & (values <= _MOST_DBM)
    if not is_reading.any():
        table.refuse(
            column, values > 0.0, "A received power in dBm is negative, such as -95. Convert the values."
        )
    gain_db = np.where(is_reading, values - reference_power_dbm, np.nan)
    table.refuse(
        column,
        gain_db > 0.0,
        f"That is more than the {reference_power_dbm:g} dBm sent. Raise the reference power.",
    )
    return np.asarray(db_to_ratio(gain_db))
