"""The built-in CNN with each convolution, pooling and ReLU as one step, for the CPU.

Pooling keeps one output in four, and ReLU about half of those. Only they have a gradient, so the backward
pass visits them alone, where torch's would convolve a tensor that is mostly zeros. Arrays are (sample, row,
column, channel), and indices are unsigned so that numba need not check them for wrapping around.
"""

from collections import OrderedDict
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from allocator._internal import entry_point

Values = NDArray[np.float32]


@cache
def _kernels(rows: int, columns: int, channels: int, side: int, width: int) -> tuple[Any, Any]:
    """Compiled for one layer, since short inner loops only unroll when their lengths are known."""

    def pool(outputs: Values, pooled: Values, corners: NDArray[np.uint8]) -> None:
        """From (cell, corner, channel) to (cell, channel)."""
        for cell in range(len(outputs)):
            for c in range(channels):
                a, b = outputs[cell, 0, c], outputs[cell, 1, c]
                d, e = outputs[cell, 2, c], outputs[cell, 3, c]
                top, bottom = max(a, b), max(d, e)
                is_low = bottom > top
                pooled[cell, c] = max(top, bottom, np.float32(0.0))
                corners[cell, c] = 2 * is_low + ((is_low & (e > d)) | ((not is_low) & (b > a)))

    def push_back(
        errors: Values,
        corners: NDArray[np.uint8],
        inputs: Values,
        weight: Values,
        input_errors: Values,
        weight_errors: Values,
    ) -> None:
        """The last four have their columns and channels as one axis. `input_errors` may be empty."""
        # A long row is better left to the vectoriser, which takes only loops that are not unrolled.
        length = np.uint64(width if width < 8 else weight.shape[2])
        active = np.empty(rows * columns * channels, dtype=np.uint32)
        for n in range(len(corners)):
            # Listed first, since a branch on each error would be mispredicted half the time.
            error, corner, count = errors[n].ravel(), corners[n].ravel(), 0
            for position in range(len(error)):
                active[count] = position
                count += error[position] != 0.0
            for position in active[:count]:
                cell = np.uint32(position // np.uint32(channels))
                c = np.uint32(position % np.uint32(channels))
                top = np.uint64(2 * (cell // np.uint32(columns)) + corner[position] // 2)
                left = np.uint64((2 * (cell % np.uint32(columns)) + corner[position] % 2) * (width // side))
                scale = error[position]
                for i in range(np.uint64(side)):
                    for j in range(length):
                        weight_errors[c, i, j] += scale * inputs[n, top + i, left + j]
                if input_errors.size:
                    for i in range(np.uint64(side)):
                        for j in range(length):
                            input_errors[n, top + i, left + j] += scale * weight[c, i, j]

    for kernel in (pool, push_back):
        # Each layer gets its own cache files, or two processes compiling at once could mix them up.
        kernel.__qualname__ += f"_{rows}_{columns}_{channels}_{side}_{width}"
    return entry_point(pool, nogil=True), entry_point(push_back, nogil=True)


def _channels_last(tensor: Tensor) -> Tensor:
    return tensor.detach().permute(0, 2, 3, 1).contiguous()


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        channels, depth, side, _ = weight.shape
        # The four corners of a pooling cell as channels of one convolution, which fills the CPU's vectors.
        shifted = torch.cat([pad(weight, (x, 1 - x, y, 1 - y)) for y in (0, 1) for x in (0, 1)])
        shifted = shifted.to(memory_format=torch.channels_last)
        outputs = _channels_last(conv2d(inputs, shifted, bias.repeat(4), stride=2))
        pooled = outputs.new_empty(*outputs.shape[:3], channels)
        corners = torch.empty_like(pooled, dtype=torch.uint8)
        pool, ctx.push_back = _kernels(*pooled.shape[1:], side, side * depth)
        pool(
            outputs.view(-1, 4, channels).numpy(), pooled.flatten(0, 2).numpy(), corners.flatten(0, 2).numpy()
        )
        ctx.save_for_backward(inputs, weight, pooled, corners)
        return pooled.permute(0, 3, 1, 2)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        inputs, weight, pooled, corners = ctx.saved_tensors
        inputs, weight = _channels_last(inputs), _channels_last(weight)
        errors = torch.ops.aten.threshold_backward(_channels_last(gradients[0]), pooled, 0.0)
        input_errors = torch.zeros_like(inputs if ctx.needs_input_grad[0] else inputs[:0])
        weight_errors = torch.zeros_like(weight)
        merged = (tensor.flatten(2).numpy() for tensor in (inputs, weight, input_errors, weight_errors))
        ctx.push_back(errors.numpy(), corners.numpy(), *merged)
        return (
            input_errors.permute(0, 3, 1, 2) if ctx.needs_input_grad[0] else None,
            weight_errors.permute(0, 3, 1, 2),
            errors.flatten(1).sum(0).view(-1, len(weight)).sum(0),
        )


class _ConvPoolRelu(nn.Module):
    def __init__(self, convolution: nn.Conv2d) -> None:
        super().__init__()
        self.weight, self.bias = convolution.weight, convolution.bias

    def forward(self, inputs: Tensor) -> Any:
        return _Step.apply(inputs, self.weight, self.bias)


def fused(cnn: nn.Module) -> nn.Module:
    """The same function of the same parameters, which it shares with `cnn`."""
    layers = OrderedDict(
        (name, _ConvPoolRelu(layer) if isinstance(layer, nn.Conv2d) else layer)
        for name, layer in cnn.named_children()
        if not isinstance(layer, nn.MaxPool2d | nn.ReLU)
    )
    return nn.Sequential(layers)
