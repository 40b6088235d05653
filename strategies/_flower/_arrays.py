"""Between Flower's array records and NumPy."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.common import Parameters, bytes_to_ndarray
from numpy.typing import NDArray

from strategies._flower._flower_internals import entries, filled

NUMPY_STYPE = "numpy.ndarray"


def values_of(record: ArrayRecord) -> dict[str, NDArray[Any]]:
    """A record's arrays. One in a format of its own counts as its bytes."""
    return {
        name: array.numpy() if array.stype == NUMPY_STYPE else np.frombuffer(array.data, dtype=np.uint8)
        for name, array in entries(record).items()
    }


def values_of_parameters(parameters: Parameters) -> dict[str, NDArray[Any]]:
    """The same for the legacy API, whose tensors have only their positions for names."""
    is_numpy = parameters.tensor_type == NUMPY_STYPE
    return {
        str(place): bytes_to_ndarray(tensor) if is_numpy else np.frombuffer(tensor, dtype=np.uint8)
        for place, tensor in enumerate(parameters.tensors)
    }


def record_of(arrays: Iterable[tuple[str, NDArray[Any]]]) -> ArrayRecord:
    return filled(ArrayRecord, {name: Array.from_numpy_ndarray(array) for name, array in arrays})
