"""Converters between SI and the decibel units that people type and read."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Quantity = TypeVar("Quantity", float, Floats)

# Relative slack within which a constraint counts as met.
TOLERANCE = 1e-9


def db_to_ratio(db: Quantity) -> Quantity:
    ratio: Quantity = 10.0 ** (db / 10.0)
    return ratio


def ratio_to_db(ratio: Quantity) -> Quantity:
    decibels: Quantity = 10.0 * np.log10(ratio)
    return decibels


def dbm_to_w(dbm: Quantity) -> Quantity:
    return db_to_ratio(dbm - 30.0)


def w_to_dbm(power_w: Quantity) -> Quantity:
    return ratio_to_db(power_w) + 30.0
