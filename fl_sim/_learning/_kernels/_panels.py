"""Products of a few rows with large matrices that are used again and again, for the CPU.

A BLAS library copies the large matrix into panels of columns at every call, and with few rows that takes as
long as the arithmetic. Here it is done once.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from fl_sim._learning._kernels._vectors import (
    LANES,
    compiled_for,
    each_plus_scaled,
    load,
    load_several,
    store_several,
)

Values = NDArray[np.float32]


class Panels:
    """From matrices of (device, row, column), with at least `LANES` columns."""

    def __init__(self, matrices: Tensor) -> None:
        devices, rows, columns = matrices.shape
        # The last panel overlaps the one before it, so that it is as wide.
        starts = np.minimum(np.arange(0, columns, LANES), columns - LANES)
        self._starts, self._panels = starts, np.empty((devices, len(starts), rows, LANES), np.float32)
        for number, start in enumerate(starts):
            self._panels[:, number] = matrices.numpy()[:, :, start : start + LANES]

    def plus_product(self, base: Tensor, left: Tensor) -> Tensor:
        """base + left @ matrices, where `left` has no more rows than there are registers."""
        base = base.contiguous()
        result = base.new_empty(base.shape)
        scales = left.mT.contiguous().numpy()
        _kernel(left.shape[1])(base.numpy(), scales, self._panels, self._starts, result.numpy())
        return result


@cache
def _kernel(rows: int) -> Any:
    def product(base: Values, scales: Values, panels: Values, starts: Any, result: Values) -> None:
        devices, count, depth, _ = panels.shape
        columns = base.shape[2]
        for device in range(devices):
            for panel in range(count):
                at, first = device * rows * columns + starts[panel], (device * count + panel) * depth
                totals = load_several(base, at, columns, rows, LANES)
                for k in range(depth):
                    vector = load(panels, (first + k) * LANES, LANES)
                    totals = each_plus_scaled(totals, vector, scales, (device * depth + k) * rows)
                store_several(result, at, columns, totals)

    return compiled_for(product, rows, LANES)
