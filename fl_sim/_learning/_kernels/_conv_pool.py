"""A convolution, 2 x 2 max pooling and ReLU as one step, for float32 on the CPU."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fl_sim._learning._kernels._conv_loops import (
    OVERHANG,
    ConvShape,
    Values,
    filter_errors_loop,
    image_errors_loop,
    outputs_loop,
)


class ConvPool:
    """One batch's way through the step and back. Images, filters and errors have their channels last."""

    def __init__(self, images: Values, filters: Values, bias: Values, padding: tuple[int, int]) -> None:
        samples, rows, columns, depth = images.shape
        above, left = padding
        self._unpadded = np.s_[:, above : above + rows, left : left + columns]
        if above or left:
            self._images = np.zeros((samples, rows + 2 * above, columns + 2 * left, depth), np.float32)
            self._images[self._unpadded] = images
        else:
            self._images = np.ascontiguousarray(images)
        self._filters = np.ascontiguousarray(filters)
        self._layer = layer = ConvShape(*self._images.shape[1:], *filters.shape[:3])
        shape = samples, *layer.cells, layer.channels
        size = math.prod(shape)
        self._kept = np.empty(size + OVERHANG, np.float32), np.empty(size + OVERHANG, np.int32)
        outputs_loop(layer)(self._images.ravel(), self._filters.ravel(), bias.ravel(), *self._kept)
        self.outputs = self._kept[0][:size].reshape(shape)

    def parameter_errors(self, errors: Values) -> tuple[Values, Values]:
        """The gradients of the filters and the bias, from that of the outputs."""
        of_filters, of_bias = np.empty_like(self._filters), np.empty(self._layer.channels, np.float32)
        loop = filter_errors_loop(self._layer)
        loop(errors.ravel(), *self._kept, self._images.ravel(), of_filters.ravel(), of_bias)
        return of_filters, of_bias

    def image_errors(self, errors: Values) -> Values:
        of_images = np.empty_like(self._images)
        image_errors_loop(self._layer)(errors.ravel(), *self._kept, self._filters.ravel(), of_images.ravel())
        return of_images[self._unpadded]


def channels_last(tensor: Tensor) -> Values:
    return np.ascontiguousarray(tensor.detach().numpy().transpose(0, 2, 3, 1))


def channels_second(values: Values) -> Tensor:
    return torch.from_numpy(values.transpose(0, 3, 1, 2))


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor, padding: tuple[int, int]) -> Tensor:
        ctx.step = ConvPool(channels_last(inputs), channels_last(weight), bias.detach().numpy(), padding)
        return channels_second(ctx.step.outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor, Tensor, None]:
        errors = channels_last(gradients[0])
        of_filters, of_bias = ctx.step.parameter_errors(errors)
        of_inputs = channels_second(ctx.step.image_errors(errors)) if ctx.needs_input_grad[0] else None
        return of_inputs, channels_second(of_filters), torch.from_numpy(of_bias), None


def conv_pool_relu(inputs: Tensor, weight: Tensor, bias: Tensor, padding: tuple[int, int]) -> Tensor:
    """relu(max_pool2d(conv2d(inputs, weight, bias, padding=padding), 2))"""
    outputs: Tensor = _Step.apply(inputs, weight, bias, padding)
    return outputs
