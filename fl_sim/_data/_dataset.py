"""A data set in memory."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Ints

# A class label that losses and accuracy skip, as torch does. It marks padding.
IGNORED_LABEL = -100
_CHECKSUM_ROWS = 4096

# Gives some rows' inputs and targets, with new random draws.
Redraw = Callable[[Ints], tuple[NDArray[Any], NDArray[Any]]]


@dataclass(frozen=True, eq=False)
class Examples:
    """`labels` are int64 or float32, in any shape. Bytes stay bytes until used, at a quarter of the memory.

    `form` says how a model gets the inputs: "pixels" as floats in [0, 1], "floats" or "integers".
    Where they are random, `inputs` hold one draw and `redraw` gives others.
    """

    inputs: NDArray[Any]
    labels: NDArray[Any]
    form: str = "floats"
    redraw: Redraw | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def subset(self, rows: Any) -> "Examples":
        return Examples(self.inputs[rows], self.labels[rows], self.form)

    def features(self, rows: Any = slice(None)) -> NDArray[Any]:
        return self.for_model(self.inputs[rows])

    def for_model(self, inputs: NDArray[Any]) -> NDArray[Any]:
        if self.form == "integers":
            return inputs.astype(np.int64)
        return np.asarray(
            np.divide(inputs, np.float32(255.0 if self.form == "pixels" else 1.0), dtype=np.float32)
        )


@dataclass(frozen=True, eq=False)
class Dataset:
    """`validation` holds training samples that no device has.

    With `device_samples`, the training set is the devices' own data sets, one after another.
    `has_own_generator` says that its random draws do not follow from the seed.
    """

    name: str
    train: Examples
    test: Examples
    validation: Examples | None = None
    device_samples: Ints | None = None
    has_own_generator: bool = False

    @property
    def scored(self) -> Examples:
        return self.test if self.validation is None else self.validation

    @cached_property
    def classes(self) -> int:
        return int(max(self.train.labels.max(), self.test.labels.max())) + 1

    @cached_property
    def checksum(self) -> str:
        """Tells whether a resumed run has the data that it began with."""
        crc = 0
        for examples in (self.train, self.test):
            # Stored runs have the sum of users' inputs as floats.
            kind = None if examples.form == "pixels" else np.float32
            for start in range(0, len(examples), _CHECKSUM_ROWS):
                crc = zlib.crc32(
                    np.ascontiguousarray(examples.inputs[start : start + _CHECKSUM_ROWS], kind).data, crc
                )
            crc = zlib.crc32(np.ascontiguousarray(examples.labels).data, crc)
        if self.device_samples is not None:
            crc = zlib.crc32(self.device_samples.data, crc)
        if self.validation is not None:  # which samples those are follows from the settings
            crc = zlib.crc32(f"{len(self.validation)} for validation".encode(), crc)
        return f"{crc:08x}"
