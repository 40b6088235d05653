"""Train a group of devices with the compiled kernel for logistic regression."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fl_sim._data._dataset import Examples
from fl_sim._learning._kernels._logistic import Values, changes_kernel, from_panels, in_panels, steps_kernel
from fl_sim._learning._kernels._products import product
from fl_sim._learning._training._dense import Layer, TrainedLayer


class LogisticGroup:
    """Devices with equally many samples, from `rows` of (device, sample). Pixels stay bytes."""

    def __init__(self, examples: Examples, rows: NDArray[Any]) -> None:
        floats = examples.features(rows).reshape(*rows.shape, -1)
        is_bytes = examples.form == "pixels" and examples.inputs.dtype == np.uint8
        inputs = examples.inputs[rows].reshape(floats.shape) if is_bytes else floats
        self.scale, self._labels = np.float32(1 / 255 if is_bytes else 1.0), examples.labels[rows]
        gram = product(torch.from_numpy(floats), torch.from_numpy(floats).mT).add_(1.0).numpy()
        self._gram, self._by_sample, self.by_feature = (
            in_panels(matrices, pad_rows=True) for matrices in (gram, inputs.swapaxes(1, 2), inputs)
        )

    def train(
        self, start: Layer, steps: int, learning_rate: float, proximal_mu: float
    ) -> tuple[list[TrainedLayer], Tensor]:
        """As `train_group`."""
        (weight, bias), (devices, samples) = (tensor.numpy() for tensor in start), self._labels.shape
        mix, losses = in_panels(np.zeros((devices, len(bias), samples), np.float32)), np.zeros(devices)
        rates = steps, np.float32(learning_rate / samples), np.float32(1.0 - learning_rate * proximal_mu)
        data = self._by_sample, self._gram, self._labels
        steps_kernel(len(bias))(in_panels(weight * self.scale), bias, *data, rates, mix, losses)
        return [_Trained(self, start, mix, samples)], torch.from_numpy(losses / samples)


class _Trained:
    def __init__(self, group: LogisticGroup, start: Layer, mix: Values, samples: int) -> None:
        self._group, self._start, self._mix, self._samples = group, start, mix, samples

    def result(self) -> Layer:
        weights, biases = self._changes(self._mix, len(self._mix))
        return weights + self._start[0], biases + self._start[1]

    def mean_change(self, shares: Tensor) -> Layer:
        mix = self._mix * shares.numpy()[:, None, None, None]
        mix[shares.numpy() == 0.0] = 0.0  # such a device may have diverged, and zero times NaN is NaN
        weights, biases = self._changes(mix, 1)
        return weights[0], biases.sum(0)

    def _changes(self, mix: Values, count: int) -> Layer:
        (classes, features), by_feature = self._start[0].shape, self._group.by_feature
        totals = np.zeros((count, by_feature.shape[1], *mix.shape[2:]), np.float32)
        changes_kernel(classes)(mix, by_feature, totals)
        weights, biases = from_panels(totals, features), from_panels(mix, self._samples).sum(2)
        return torch.from_numpy(weights * self._group.scale), torch.from_numpy(biases)
