"""Train a group of devices at once, for models that are dense layers with ReLU between them.

Tensors are (device, unit, sample), so that each step is a few batched matrix products.

Plain gradient steps only ever add multiples of a device's own samples X to the first layer: W = W0 + A X. Its
outputs are then W0 X' + A (X X'), so the steps can update A through the Gram matrix X X' and leave X alone.
That is the same arithmetic in another order, and less of it while samples are fewer than twice the inputs.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fl_sim._learning._kernels._products import add_product_, linear, plus_product, product
from fl_sim._learning._training._recipe import Recipe

Layer = tuple[Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class GroupData:
    """Devices with equally many samples. `gram` includes the bias's constant input, and is None if unused."""

    inputs: Tensor
    targets: Tensor
    gram: Tensor | None

    @classmethod
    def of(cls, inputs: Tensor, labels: Tensor, classes: int, use_gram: bool) -> "GroupData":
        """From inputs of (device, sample, feature) and labels of (device, sample)."""
        targets = inputs.new_zeros(len(labels), classes, labels.shape[1]).scatter_(1, labels[:, None], 1.0)
        return cls(inputs, targets, product(inputs, inputs.mT).add_(1.0) if use_gram else None)


class _Dense:
    """A layer with a copy of its weights for each device."""

    def __init__(self, start: Layer, devices: int) -> None:
        self._start = start[0], start[1][:, None]
        self.weight, self.bias = (tensor.repeat(devices, 1, 1) for tensor in self._start)

    def forward(self, inputs: Tensor) -> Tensor:
        self._inputs = inputs
        return plus_product(self.bias, self.weight, inputs)

    def step(self, error: Tensor, rate: float, pull: float) -> None:
        if pull:
            self.weight.lerp_(self._start[0], pull)
            self.bias.lerp_(self._start[1], pull)
        add_product_(self.weight, error, self._inputs.mT, -rate)
        self.bias.sub_(error.sum(2, keepdim=True), alpha=rate)

    def set_gradients(self, error: Tensor, proximal_mu: float) -> None:
        """For an optimiser, which works on each value alone and so on all devices at once."""
        error = error / error.shape[2]
        gradients = product(error, self._inputs.mT), error.sum(2, keepdim=True)
        for tensor, gradient, start in zip((self.weight, self.bias), gradients, self._start, strict=True):
            tensor.grad = gradient.add_(tensor - start, alpha=proximal_mu) if proximal_mu else gradient

    def result(self) -> Layer:
        return self.weight, self.bias[..., 0]


class _PlainFirst(_Dense):
    def __init__(self, start: Layer, data: GroupData) -> None:
        super().__init__(start, len(data.inputs))
        self._data = data

    def outputs(self, batch: Tensor | None) -> Tensor:
        return self.forward(_rows(self._data.inputs, batch).mT)


class _GramFirst:
    def __init__(self, start: Layer, inputs: Tensor, gram: Tensor) -> None:
        self._start, self._inputs, self._gram = start, inputs, gram
        self._start_outputs = linear(inputs, *start).mT.contiguous()
        self._mix = torch.zeros_like(self._start_outputs)
        self._has_moved = False

    def outputs(self, batch: Tensor | None) -> Tensor:
        self._batch = batch
        start_outputs = _columns(self._start_outputs, batch)
        if not self._has_moved:
            return start_outputs.clone()
        return plus_product(
            start_outputs, self._mix, self._gram if batch is None else _rows(self._gram, batch).mT
        )

    def step(self, error: Tensor, rate: float, pull: float) -> None:
        self._has_moved = True
        if pull:
            self._mix.mul_(1.0 - pull)
        if self._batch is None:
            self._mix.sub_(error, alpha=rate)
        else:
            self._mix.scatter_add_(2, self._batch[:, None].expand_as(error), error * -rate)

    def result(self) -> Layer:
        return plus_product(self._start[0], self._mix, self._inputs), self._start[1] + self._mix.sum(2)


@torch.inference_mode()
def train_group(
    layers: list[Layer],
    data: GroupData,
    recipe: Recipe,
    orders: Tensor | None,
    server_round: int,
    proximal_mu: float,
) -> tuple[list[Layer], Tensor]:
    """Each device's trained layers, and its loss in the first pass. `orders` is (device, pass, sample)."""
    devices, _, samples = data.targets.shape
    first = (
        _PlainFirst(layers[0], data) if data.gram is None else _GramFirst(layers[0], data.inputs, data.gram)
    )
    later = [_Dense(layer, devices) for layer in layers[1:]]
    learning_rate, optimizer = recipe.learning_rate_in(server_round), None
    if not recipe.train.is_plain_sgd:
        assert isinstance(first, _Dense)
        tensors = [tensor for layer in (first, *later) for tensor in (layer.weight, layer.bias)]
        optimizer = recipe.optimizer(tensors, server_round)

    def step(layer: Any, error: Tensor) -> None:
        if optimizer is None:
            layer.step(error, learning_rate / error.shape[2], learning_rate * proximal_mu)
        else:
            layer.set_gradients(error, proximal_mu)

    loss, passes = data.inputs.new_zeros(devices), recipe.batch_sizes(samples)
    for iteration, sizes in enumerate(passes):
        for batch in [None] if orders is None else orders[:, iteration, : sum(sizes)].split(sizes, dim=1):
            outputs, hidden = first.outputs(batch), []
            for layer in later:
                hidden.append(outputs.relu_())
                outputs = layer.forward(outputs)
            targets = _columns(data.targets, batch)
            if iteration == 0:
                loss -= (outputs.log_softmax(1) * targets).sum((1, 2))
            error = outputs.softmax(1).sub_(targets)
            for layer in reversed(later):
                below = torch.ops.aten.threshold_backward(product(layer.weight.mT, error), hidden.pop(), 0.0)
                step(layer, error)
                error = below
            step(first, error)
            if optimizer is not None:
                optimizer.step()
    return [first.result(), *(layer.result() for layer in later)], loss / sum(passes[0])


def _rows(tensor: Tensor, batch: Tensor | None) -> Tensor:
    if batch is None:
        return tensor
    devices, samples, width = tensor.shape
    offsets = torch.arange(0, devices * samples, samples, device=batch.device)[:, None]
    return tensor.view(-1, width).index_select(0, (batch + offsets).ravel()).view(devices, -1, width)


def _columns(tensor: Tensor, batch: Tensor | None) -> Tensor:
    return tensor if batch is None else tensor.gather(2, batch[:, None].expand(-1, tensor.shape[1], -1))
