"""Full-batch steps of logistic regression on the Gram matrix, as `_training/_dense.py` takes them.

Each product has a few rows on one side and a device's data on the other. A BLAS library would rearrange that
data at every call, which takes as long as the arithmetic. Here it is kept in panels: a matrix's columns are
cut into blocks of one vector's width, and stored as (block, row, lane). Zeros pad them to whole blocks.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from fl_sim._learning._kernels._vectors import (
    LANES,
    compiled_for,
    each_plus_scaled,
    load,
    load_several,
    softmax,
    store_several,
)

Values = NDArray[np.float32]

_CACHE_LINE_BYTES = 64


def in_panels(matrices: NDArray[Any], pad_rows: bool = False) -> NDArray[Any]:
    """From (..., row, column). The rows of a product's right side are padded as its left side's columns."""
    *leading, rows, columns = matrices.shape
    blocks, whole = -(-columns // LANES), columns // LANES
    panels = _aligned_zeros((*leading, blocks, rows + pad_rows * (-rows % LANES), LANES), matrices.dtype)
    by_row = panels.swapaxes(-2, -3)[..., :rows, :, :]
    by_row[..., :whole, :] = matrices[..., : whole * LANES].reshape(*leading, rows, whole, LANES)
    by_row[..., whole:, : columns % LANES] = matrices[..., None, whole * LANES :]
    return panels


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """A vector that lies across two cache lines takes twice as long to load."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE_BYTES :][:size].view(dtype).reshape(shape)


def from_panels(panels: Values, columns: int) -> Values:
    matrices = panels.swapaxes(-2, -3)
    return matrices.reshape(*matrices.shape[:-2], -1)[..., :columns]


def _add_product(totals: Values, left: Values, right: NDArray[Any], classes: int) -> None:
    for block in range(len(totals)):
        sums = load_several(totals, block * classes * LANES, classes, LANES)
        for inner in range(len(left)):
            for lane in range(LANES):
                row = load(right, ((block * len(left) + inner) * LANES + lane) * LANES, LANES)
                sums = each_plus_scaled(sums, row, left, inner * classes * LANES + lane)
        store_several(totals, block * classes * LANES, sums)


# Compiled for each value of `classes`.
overload(_add_product, strict=False, prefer_literal=True)(lambda *types: _add_product)


@cache
def steps_kernel(classes: int) -> Any:
    def steps(
        weight: Values,
        bias: Values,
        by_sample: NDArray[Any],
        gram: Values,
        labels: NDArray[np.int64],
        rates: tuple[int, np.float32, np.float32],
        mix: Values,
        losses: NDArray[np.float64],
    ) -> None:
        """Adds to the last two. `rates` are the steps, their size, and the share of the mix that lasts."""
        count, rate, lasting = rates
        start, scores = np.empty(mix.shape[1:], np.float32), np.empty(mix.shape[1:], np.float32)
        flat_start, flat_scores = start.reshape(-1), scores.reshape(-1)
        for device in range(len(mix)):
            flat_mix = mix[device].reshape(-1)
            for at in range(len(flat_start)):
                flat_start[at] = bias[at // LANES % classes]
            _add_product(start, weight, by_sample[device], classes)
            for step in range(count):
                for at in range(len(flat_start)):
                    flat_scores[at] = flat_start[at]
                if step:
                    _add_product(scores, mix[device], gram[device], classes)
                for at in range(0, len(flat_scores), classes * LANES):
                    store_several(scores, at, softmax(load_several(scores, at, classes, LANES)))
                for sample in range(labels.shape[1]):
                    block, lane, label = sample // LANES, sample % LANES, labels[device, sample]
                    if not step:
                        # By way of the likeliest class, since the label's own share may underflow.
                        best = 0
                        for other in range(classes):
                            best = other if scores[block, other, lane] > scores[block, best, lane] else best
                        lead = start[block, best, lane] - start[block, label, lane]
                        losses[device] += lead - np.log(scores[block, best, lane])
                    scores[block, label, lane] -= np.float32(1.0)
                for at in range(len(flat_mix)):
                    flat_mix[at] = lasting * flat_mix[at] - rate * flat_scores[at]

    return compiled_for(steps, classes, LANES)


@cache
def changes_kernel(classes: int) -> Any:
    def changes(mix: Values, by_feature: NDArray[Any], totals: Values) -> None:
        """Adds each device's change of the weights to its own total, or to the only one."""
        for device in range(len(mix)):
            _add_product(totals[device % len(totals)], mix[device], by_feature[device], classes)

    return compiled_for(changes, classes, LANES)
