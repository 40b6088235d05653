"""A convolution, 2 x 2 max pooling and ReLU as one step, for the CPU.

Pooling keeps one output in four, and ReLU about half of those. Only they have a gradient, so the backward
pass visits them alone, where torch's would convolve a tensor that is mostly zeros.

Images are (sample, row, column, channel), so each row of the patch under a filter is contiguous. A cell is
the four outputs that are pooled into one. Positions are counted in values from the start of a flat array.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fl_sim._learning._kernels._vectors import LANES, compiled_for, load, plus_scaled, store, store_largest

Values = NDArray[np.float32]
Corners = NDArray[np.int32]

_LONGEST_VECTOR = 64


class _Layer(NamedTuple):
    rows: int
    columns: int
    depth: int
    channels: int
    filter_rows: int
    filter_columns: int

    @property
    def cells(self) -> tuple[int, int]:
        return (self.rows - self.filter_rows + 1) // 2, (self.columns - self.filter_columns + 1) // 2

    @property
    def lanes(self) -> int:
        return 8 if self.channels <= 8 else LANES

    @property
    def padded_channels(self) -> int:
        return -(-self.channels // self.lanes) * self.lanes


@cache
def _forward_kernel(layer: _Layer) -> Any:
    """Compiled for one layer, since the lengths of vectors and of short loops must be known."""
    rows, columns, depth, channels, filter_rows, filter_columns = layer
    (cell_rows, cell_columns), lanes, padded = layer.cells, layer.lanes, layer.padded_channels
    line, width = columns * depth, filter_columns * depth

    def convolution(inputs: Values, weight: Values, bias: Values, pooled: Values, won: Corners) -> None:
        """The last two are (cell, channel). `won` gets how far the winning patch is from the cell's first."""
        taps = np.empty((padded // lanes, filter_rows * width + 1, lanes), np.float32)
        for c in range(padded):
            source = min(c, channels - 1)
            taps[c // lanes, 0, c % lanes] = bias[source]
            for tap in range(filter_rows * width):
                taps[c // lanes, tap + 1, c % lanes] = weight[source, tap]
        starts = np.empty(len(pooled) + 1, np.int64)
        for cell in range(len(starts)):
            # Two cells are done at once, so an odd last one is done twice.
            n, place = divmod(min(cell, len(pooled) - 1), cell_rows * cell_columns)
            starts[cell] = (n * rows + place // cell_columns * 2) * line + place % cell_columns * 2 * depth
        corners = 0, depth, line, line + depth
        for first in range(0, len(pooled), 2):
            second, a, b = min(first + 1, len(pooled) - 1), starts[first], starts[first + 1]
            for block in range(padded // lanes):
                at = block * (filter_rows * width + 1) * lanes
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = load(taps, at, lanes)
                for i in range(filter_rows):
                    for j in range(width):
                        at += lanes
                        tap_weights, p, q = load(taps, at, lanes), a + i * line + j, b + i * line + j
                        a0 = plus_scaled(a0, tap_weights, inputs[np.uint64(p)])
                        a1 = plus_scaled(a1, tap_weights, inputs[np.uint64(p + depth)])
                        a2 = plus_scaled(a2, tap_weights, inputs[np.uint64(p + line)])
                        a3 = plus_scaled(a3, tap_weights, inputs[np.uint64(p + line + depth)])
                        b0 = plus_scaled(b0, tap_weights, inputs[np.uint64(q)])
                        b1 = plus_scaled(b1, tap_weights, inputs[np.uint64(q + depth)])
                        b2 = plus_scaled(b2, tap_weights, inputs[np.uint64(q + line)])
                        b3 = plus_scaled(b3, tap_weights, inputs[np.uint64(q + line + depth)])
                store_largest(pooled, won, first * padded + block * lanes, (a0, a1, a2, a3), corners)
                store_largest(pooled, won, second * padded + block * lanes, (b0, b1, b2, b3), corners)

    return compiled_for(convolution, *layer, lanes)


@cache
def _backward_kernel(layer: _Layer) -> Any:
    rows, columns, depth, channels, filter_rows, filter_columns = layer
    (cell_rows, cell_columns), line, width = layer.cells, columns * depth, filter_columns * depth
    lanes = max(length for length in range(1, _LONGEST_VECTOR + 1) if width % length == 0)

    def gradients(
        errors: Values,
        pooled: Values,
        won: Corners,
        inputs: Values,
        weight: Values,
        input_errors: Values,
        weight_errors: Values,
        bias_errors: Values,
    ) -> None:
        """Adds to the last three. `input_errors` may be empty."""
        size = cell_rows * cell_columns * channels
        scales, filters, patches = (
            np.empty(size, np.float32),
            np.empty(size, np.uint32),
            np.empty(size, np.int64),
        )
        for n in range(len(errors) // (cell_rows * cell_columns)):
            # Listed first, since a branch on each output would be mispredicted half the time.
            count = np.uint64(0)
            for place in range(cell_rows * cell_columns):
                cell = np.uint64(n * cell_rows * cell_columns + place)
                start = (n * rows + place // cell_columns * 2) * line + place % cell_columns * 2 * depth
                for c in range(channels):
                    scales[count], filters[count], patches[count] = errors[cell, c], c, start + won[cell, c]
                    count += np.uint64(pooled[cell, c] > 0.0)
            for k in range(count):
                scale, at, patch = scales[k], filters[k] * filter_rows * width, patches[k]
                bias_errors[filters[k]] += scale
                for i in range(filter_rows):
                    for j in range(0, width, lanes):
                        tap, value = at + i * width + j, patch + i * line + j
                        total = load(weight_errors, tap, lanes)
                        store(weight_errors, tap, plus_scaled(total, load(inputs, value, lanes), scale))
                        if len(input_errors):
                            total = load(input_errors, value, lanes)
                            store(input_errors, value, plus_scaled(total, load(weight, tap, lanes), scale))

    return compiled_for(gradients, *layer)


def _channels_last(tensor: Tensor) -> Values:
    return np.ascontiguousarray(tensor.detach().numpy().transpose(0, 2, 3, 1))


def _channels_second(values: Values) -> Tensor:
    return torch.from_numpy(values.transpose(0, 3, 1, 2))


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        images, filters = _channels_last(inputs), _channels_last(weight)
        layer = _Layer(*images.shape[1:], *filters.shape[:3])
        shape = len(images), *layer.cells, layer.padded_channels
        pooled = np.empty(shape, np.float32).reshape(-1, shape[3])
        won = np.empty(pooled.shape, np.int32)
        _forward_kernel(layer)(
            images.ravel(), filters.reshape(len(filters), -1), bias.detach().numpy(), pooled, won
        )
        ctx.kept = layer, images, filters, pooled, won
        return _channels_second(pooled.reshape(shape)[..., : layer.channels])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        layer, images, filters, pooled, won = ctx.kept
        errors = _channels_last(gradients[0]).reshape(-1, layer.channels)
        input_errors = np.zeros_like(images if ctx.needs_input_grad[0] else images[:0])
        weight_errors, bias_errors = np.zeros_like(filters), np.zeros(layer.channels, np.float32)
        flat = (values.ravel() for values in (images, filters, input_errors, weight_errors))
        _backward_kernel(layer)(errors, pooled, won, *flat, bias_errors)
        return (
            _channels_second(input_errors) if ctx.needs_input_grad[0] else None,
            _channels_second(weight_errors),
            torch.from_numpy(bias_errors),
        )


def conv_pool_relu(inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """relu(max_pool2d(conv2d(inputs, weight, bias), 2)), for float32 on the CPU."""
    outputs: Tensor = _Step.apply(inputs, weight, bias)
    return outputs
