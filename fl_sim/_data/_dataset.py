"""A labelled data set in memory."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Examples:
    """Images stay as bytes until used, at a quarter of the memory. Other inputs are float32."""

    inputs: NDArray[Any]
    labels: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.labels)

    def subset(self, rows: Any) -> "Examples":
        return Examples(self.inputs[rows], self.labels[rows])

    def features(self, rows: Any = slice(None)) -> NDArray[np.float32]:
        """Some inputs as floats, with pixels in [0, 1]."""
        divisor = np.float32(255.0 if self.inputs.dtype == np.uint8 else 1.0)
        return np.asarray(np.divide(self.inputs[rows], divisor, dtype=np.float32))


@dataclass(frozen=True, eq=False)
class Dataset:
    """`validation` holds training samples that no device has."""

    name: str
    train: Examples
    test: Examples
    validation: Examples | None = None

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
        for array in (self.train.inputs, self.train.labels, self.test.inputs, self.test.labels):
            crc = zlib.crc32(np.ascontiguousarray(array).data, crc)
        if self.validation is not None:  # which samples those are follows from the settings
            crc = zlib.crc32(f"{len(self.validation)} for validation".encode(), crc)
        return f"{crc:08x}"
