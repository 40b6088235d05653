"""Turn a table's columns into SI values, with their units checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from allocator._internal import Floats, db_to_ratio, dbm_to_w
from strategies._files._table import Table
from strategies._files._unit_checks import DRAW_NAMES, UNIT_CHECKS, failed_unit_checks


@dataclass(frozen=True)
class Quantity:
    """A column, the field that it fills, and its range in the column's own unit."""

    field: str
    least: float
    most: float
    to_si: Callable[[Floats], Floats] = np.asarray
    may_be_thousands: bool = False


def _times(factor: float) -> Callable[[Floats], Floats]:
    return lambda values: values * factor


def _mw_to_w(power_mw: Floats) -> Floats:
    return power_mw / 1e3


_ghz_to_hz = _times(1e9)
_SECONDS_PER_HOUR = 3600.0
QUANTITIES = {
    "distance_m": Quantity("distance_m", 0.0, 1e6, may_be_thousands=True),
    "gain_db": Quantity("gain", -300.0, 0.0, db_to_ratio),
    "gain": Quantity("gain", 1e-30, 1.0),
    "distance_km": Quantity("distance_m", 0.0, 1e3, _times(1e3)),
    "path_loss_db": Quantity("gain", 0.0, 300.0, lambda loss_db: db_to_ratio(-loss_db)),
    "cycles_per_sample": Quantity("cycles_per_sample", 1e-3, 1e15, may_be_thousands=True),
    "f_min_ghz": Quantity("f_min_hz", 0.0, 50.0, _ghz_to_hz),
    "f_max_ghz": Quantity("f_max_hz", 1e-5, 50.0, _ghz_to_hz),
    "p_min_dbm": Quantity("p_min_w", -100.0, 100.0, dbm_to_w),
    "p_max_dbm": Quantity("p_max_w", -100.0, 100.0, dbm_to_w),
    "f_min_hz": Quantity("f_min_hz", 0.0, 5e10, may_be_thousands=True),
    "f_max_hz": Quantity("f_max_hz", 1e4, 5e10, may_be_thousands=True),
    "p_min_w": Quantity("p_min_w", 0.0, 1e7),
    "p_max_w": Quantity("p_max_w", 1e-13, 1e7),
    **{
        f"f_{end}_{unit}": Quantity(
            f"f_{end}_hz", least_hz / hz, 5e10 / hz, _times(hz), may_be_thousands=True
        )
        for end, least_hz in (("min", 0.0), ("max", 1e4))
        for unit, hz in (("mhz", 1e6), ("khz", 1e3))
    },
    "p_min_mw": Quantity("p_min_w", 0.0, 1e10, _mw_to_w, may_be_thousands=True),
    "p_max_mw": Quantity("p_max_w", 1e-10, 1e10, _mw_to_w, may_be_thousands=True),
    "kappa": Quantity("kappa", 1e-40, 1e3),
    "battery_j": Quantity("battery_j", 1e-12, np.inf, may_be_thousands=True),
    "battery_kj": Quantity("battery_j", 1e-15, np.inf, _times(1e3)),
    "battery_wh": Quantity("battery_j", 1e-15, np.inf, _times(_SECONDS_PER_HOUR)),
    "battery_mwh": Quantity(
        "battery_j", 1e-12, np.inf, _times(_SECONDS_PER_HOUR / 1e3), may_be_thousands=True
    ),
    # In coulombs, until the voltage turns them into joules.
    "battery_mah": Quantity(
        "battery_j", 1e-12, np.inf, _times(_SECONDS_PER_HOUR / 1e3), may_be_thousands=True
    ),
    "voltage_v": Quantity("voltage_v", 0.3, 60.0),
    "voltage_mv": Quantity("voltage_v", 300.0, 6e4, _times(1e-3), may_be_thousands=True),
    **{f"{name}_w": Quantity(f"{name}_w", 0.0, 1e4) for name in DRAW_NAMES},
    **{f"{name}_mw": Quantity(f"{name}_w", 0.0, 1e7, _mw_to_w, may_be_thousands=True) for name in DRAW_NAMES},
    "amplifier_efficiency": Quantity("amplifier_efficiency", 1e-6, 1.0),
}


def column_of(table: Table, field: str) -> str | None:
    return table.one_of(*(name for name, quantity in QUANTITIES.items() if quantity.field == field))


def si_values(table: Table, column: str) -> Floats:
    """NaN stands for an empty cell."""
    values = table.numbers(column, may_be_thousands=QUANTITIES[column].may_be_thousands)
    return in_si_units(table, column, column, values)


def in_si_units(table: Table, column: str, kind: str, values: Floats) -> Floats:
    """`values` are those of `column`, and `kind` is the known column that it stands for."""
    quantity = QUANTITIES[kind]
    unit_checks = list(failed_unit_checks(UNIT_CHECKS.get(kind, ()), values))
    for unit_check, applies in unit_checks:
        if unit_check.is_certain:
            table.refuse(column, applies, f"{unit_check.advice} Convert the values, or rename the column.")
    is_outside = (values < quantity.least) | (values > quantity.most)
    table.refuse(column, is_outside, f"Give a number from {quantity.least:g} to {quantity.most:g}.")
    for unit_check, applies in unit_checks:
        table.warn(column, applies, unit_check.advice)
    return quantity.to_si(values) * (_voltage_v(table, values) if kind == "battery_mah" else 1.0)


def _voltage_v(table: Table, charge_mah: Floats) -> Floats:
    if (column := column_of(table, "voltage_v")) is None:
        raise ValueError(
            f"{table.path} gives batteries in mAh, which is a charge and not an energy. Add a column "
            "voltage_v, such as 3.85 for a phone."
        )
    voltage_v, has_battery = si_values(table, column), np.isfinite(charge_mah)
    table.refuse(column, has_battery & np.isnan(voltage_v), "Give the voltage of this device's battery.")
    return np.where(has_battery, voltage_v, 1.0)


def required_values(table: Table, column: str) -> Floats:
    values = si_values(table, column)
    table.refuse(column, np.isnan(values), "Give a number in every row.")
    return values
