"""Tell which columns of a wide table are devices, and what they hold."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from allocator._internal import Floats
from strategies._files._column_names import letters
from strategies._files._numbers import readings
from strategies._files._signal import CONVERSION, GAIN_COLUMNS, POWER_COLUMNS, readings_only
from strategies._files._table import SUMMARY_NAMES, Cells, Mask, Table
from strategies._files._text import quoted

# What a title may say beside the device's name.
_QUANTITY_WORD = re.compile(r"(?<![^\W_])(rsrp|rssi|gain|path[ _]?loss|dbm|db)(?![^\W_])", re.IGNORECASE)
_KIND_OF_WORD = {"pathloss": "path_loss_db", "rsrp": "rsrp_dbm", "rssi": "rssi_dbm", "gain": "gain"}
_OTHER_MEASUREMENT = re.compile(r"(?<![a-z])(rsrq|snr|sinr|cqi|rscp|ecio)", re.IGNORECASE)
# These show that a table is one device's log, whose columns are other measurements and not other devices.
_OF_ONE_DEVICE = re.compile(
    r"(rsrq|snr|sinr|cqi|cellid|rscp|ecio).*"
    r"|(noise(floor|power|level)?|(rx|signal)?lev(el)?|signal(strength)?|qual|(rx|received)?power)(dbm?)?"
)
_NOT_DEVICES = re.compile(
    r"(time(stamp)?|date|t|index|step|slot|speed|temp(erature)?|txpower|threshold"
    r"|(gps|pos|utm)?(lat|latitude|lon|long|lng|longitude|x|y|z))(s|ms|m|deg|c|dbm)?"
)
_STATISTICS = (*SUMMARY_NAMES, "avg", "median", "min", "max", "std")
_SENTINELS = (0.0, -1.0, 99.0, 255.0, 2147483647.0)
_HIGHEST_USUAL_DB, _HIGHEST_USUAL_GAIN = -15.0, 1e-2
_VALUES_SAMPLED = 200


class DeviceColumn(NamedTuple):
    """`kind` is the known column that it stands for."""

    title: str
    label: str
    kind: str


def device_columns(table: Table, reference_power_dbm: float | None) -> list[DeviceColumn]:
    """In the table's order. There are none if it is not a wide table."""
    if any(_OF_ONE_DEVICE.fullmatch(letters(title)) for title in table.unread):
        return []
    values = {title: _sample(cells) for title, cells in table.unread.items() if _may_be_device(title)}
    titles = (
        [title for title in values if stated_kind(title)]
        or [title for title in values if _is_mostly(values[title] <= _HIGHEST_USUAL_DB)]
        or [t for t in values if _is_mostly((values[t] > 0.0) & (values[t] < _HIGHEST_USUAL_GAIN))]
    )
    kinds = {title: _kind(table, title, values[title], reference_power_dbm) for title in titles}
    columns: dict[str, DeviceColumn] = {}
    for title in sorted(titles, key=lambda title: (*GAIN_COLUMNS, *POWER_COLUMNS).index(kinds[title])):
        best = columns.setdefault(_label(title), DeviceColumn(title, _label(title), kinds[title]))
        if best.title != title and best.kind == kinds[title]:
            raise ValueError(f"{table.path} has two columns for device {quoted(best.label)}. Keep one.")
    return sorted(columns.values(), key=lambda column: titles.index(column.title))


def _may_be_device(title: str) -> bool:
    is_other = _NOT_DEVICES.fullmatch(letters(title)) or _OTHER_MEASUREMENT.search(title)
    return not is_other and _label(title).lower() not in _STATISTICS


def _label(title: str) -> str:
    title = re.sub(r" \(column \d+\)$", "", title)
    rest = re.sub(r"^[\s_:()\[\]-]+|[\s_:()\[\]-]+$", "", _QUANTITY_WORD.sub("", title))
    return unicodedata.normalize("NFC", rest if _QUANTITY_WORD.search(title) and rest else title)


def _sample(cells: Cells) -> Floats:
    """Different values from all over the column, without those that stand for no reading."""
    distinct = np.array(list(dict.fromkeys(cells.tolist())), dtype=cells.dtype)
    spread = distinct[:: 1 + len(distinct) // _VALUES_SAMPLED]
    texts = filter(None, readings_only(readings_only(spread, "dbm"), "db").tolist())
    values = np.array([float(next(filter(None, readings(text)), "nan")) for text in texts])
    return values[~np.isin(values, _SENTINELS)]


def _is_mostly(is_usual: Mask) -> bool:
    return bool(is_usual.any() and 2 * is_usual.sum() >= len(is_usual))


def stated_kind(title: str) -> str | None:
    words = set(map(letters, _QUANTITY_WORD.findall(title)))
    return next((kind for word, kind in _KIND_OF_WORD.items() if word in words), None)


def _kind(table: Table, title: str, values: Floats, reference_power_dbm: float | None) -> str:
    stated, is_in_dbm = stated_kind(title), letters(title).endswith("dbm")
    if stated not in (None, "gain"):
        return str(stated)
    if is_in_dbm:
        return POWER_COLUMNS[0]
    if not (values < 0.0).any():
        return "gain"
    if stated or reference_power_dbm == 0.0:
        return "gain_db"
    if reference_power_dbm is None:
        raise ValueError(
            f"{table.path} does not say what its column {quoted(title)} holds. If these are gains in dB, set "
            f"radio.reference-power-dbm=0. {CONVERSION}"
        )
    return POWER_COLUMNS[0]
