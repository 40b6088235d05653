"""Between Flower's array records and NumPy."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray

from strategies._flower._flower_internals import entries, filled

NUMPY_STYPE = "numpy.ndarray"


def values_of(record: ArrayRecord) -> dict[str, NDArray[Any]]:
    """A record's arrays. One in a format of its own counts as its bytes."""
    return {
        name: array.numpy() if array.stype == NUMPY_STYPE else np.frombuffer(array.data, dtype=np.uint8)
        for name, array in entries(record).items()
    }


def record_of(arrays: Iterable[tuple[str, NDArray[Any]]]) -> ArrayRecord:
    return filled(ArrayRecord, {name: Array.from_numpy_ndarray(array) for name, array in arrays})
