"""Read CPU levels from a table of frequency and power, or from the results of freqbench."""

from collections.abc import Mapping

import numpy as np

from allocator._internal import Floats
from strategies._files._hardware._measured import MAX_LEVELS, Hardware, checked_levels, chosen_cluster
from strategies._files._table import Mask, Table, parse_table
from strategies._files._text import FilePath

VOLTAGE_RANGE_V = (0.3, 60.0)
# Each column, and its unit in SI.
_FREQUENCY = {"frequency_hz": 1.0, "frequency_khz": 1e3, "frequency_mhz": 1e6, "frequency_ghz": 1e9}
_POWER = {"power_w": 1.0, "power_mw": 1e-3}
_CURRENT = {"current_a": 1.0, "current_ma": 1e-3}
_VOLTAGE = {"voltage_v": 1.0, "voltage_mv": 1e-3}
_SCORE, _SCORE_PER_MHZ = "coremarks_iter_s", "coremarks_mhz"
_NEVER_THOUSANDS = ("frequency_ghz", "power_w", "current_a", "voltage_v", _SCORE_PER_MHZ)
_COLUMNS = (*_FREQUENCY, *_POWER, *_CURRENT, *_VOLTAGE, "cpu", "cluster")
_FREQBENCH_COLUMNS = (_SCORE, _SCORE_PER_MHZ, "energy_j", "energy_mj", "ulpmark_cm_iter_mj", "time_s")
# Sound measurements of one core agree within about 1% in their work per cycle.
_MOST_WORK_MISSING = 0.03


def read_level_table(path: FilePath, text: str, cluster: int | None, voltage_v: float | None) -> Hardware:
    columns = (*_COLUMNS, *_FREQBENCH_COLUMNS) if "coremark" in text.casefold() else _COLUMNS
    table = parse_table(path, text, columns, MAX_LEVELS)
    table.report_unread()
    is_used = _cluster_rows(table, cluster)
    if _SCORE_PER_MHZ in table.cells:
        is_used &= ~_stalled_rows(table, is_used)
    frequency_hz, power_w = _si_values(table, _FREQUENCY, is_used), _power_w(table, is_used, voltage_v)
    advice = "Correct the unit in the header."
    return Hardware(cpu_levels=checked_levels(str(path), frequency_hz, power_w, advice))


def _si_values(table: Table, units: Mapping[str, float], is_used: Mask) -> Floats:
    column = table.one_of(*units)
    if column is None:
        raise ValueError(
            f"{table.path} has the columns {', '.join(table.cells) or 'of no hardware file'}. Give a "
            "frequency and a power with their units in the header, as in 'Frequency (MHz),Power (mW)'."
        )
    values = table.numbers(column, may_be_thousands=column not in _NEVER_THOUSANDS)
    is_valid = (values > 0.0) & (values < 1e100)
    table.refuse(column, is_used & ~is_valid, "Give a number above 0, or delete the row.")
    return values[is_used] * units[column]


def _cluster_rows(table: Table, cluster: int | None) -> Mask:
    """Clusters count from 0 in the file's order. freqbench names each by the one core that it measured."""
    column = table.one_of("cpu", "cluster")
    labels = table.cells[column] if column else np.zeros(len(table))
    if column:
        table.refuse(column, labels == "", "Say in every row which cluster it is of.")
    clusters = [labels == label for label in dict.fromkeys(labels.tolist())]
    # A small core may have the higher clock, so a score decides where there is one.
    speed = {_SCORE: 1.0} if _SCORE in table.cells else _FREQUENCY
    speeds = [_si_values(table, speed, rows).max() for rows in clusters]
    rows: Mask = clusters[chosen_cluster(str(table.path), speeds, cluster)]
    return rows


def _stalled_rows(table: Table, is_used: Mask) -> Mask:
    """A core that was paused or throttled draws less, and that level would pass for the most efficient."""
    work = _si_values(table, {_SCORE_PER_MHZ: 1.0}, is_used)
    usual = np.median(work)
    is_stalled = is_used.copy()
    is_stalled[is_used] = work < (1.0 - _MOST_WORK_MISSING) * usual
    table.warn(
        _SCORE_PER_MHZ,
        is_stalled,
        f"This core usually scores {usual:.3g}, so it did not run at that frequency all the time. "
        "Such levels are left out. To use them, delete the column.",
    )
    return is_stalled


def _power_w(table: Table, is_used: Mask, voltage_v: float | None) -> Floats:
    has_current = not table.one_of(*_POWER) and table.one_of(*_CURRENT)
    voltage_column = table.one_of(*_VOLTAGE)
    if voltage_v is not None and (voltage_column or not has_current):
        raise ValueError(f"{table.path} needs no voltage, since it gives its own power. Remove #voltage.")
    if not has_current:
        return _si_values(table, _POWER, is_used)
    current_a = _si_values(table, _CURRENT, is_used)
    if voltage_v is not None:
        return current_a * voltage_v
    if voltage_column is None:
        raise ValueError(
            f"{table.path} gives a current but no voltage. Add a column 'Voltage (V)', or put the voltage "
            "after the file's name, as in levels.csv#voltage=3.7."
        )
    voltages_v = _si_values(table, _VOLTAGE, is_used)
    least, most = VOLTAGE_RANGE_V
    is_outside = is_used.copy()
    is_outside[is_used] = (voltages_v < least) | (voltages_v > most)
    advice = f"That is not from {least:g} to {most:g} V. Correct the unit in the header: 3700 mV is 3.7 V."
    table.refuse(voltage_column, is_outside, advice)
    return current_a * voltages_v
