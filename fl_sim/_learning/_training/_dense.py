"""Train a group of devices at once, for models that are dense layers with an activation between them.

Tensors are (device, unit, sample), so that each step is a few batched matrix products.

Plain gradient steps only ever add multiples of a device's own samples X to the first layer: W = W0 + A X. Its
outputs are then W0 X' + A (X X'), so the steps can update A through the Gram matrix X X' and leave X alone.
That is the same arithmetic in another order, and less of it while samples are fewer than twice the inputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from fl_sim._learning._kernels._chain import Link
from fl_sim._learning._kernels._products import add_product_, linear, plus_product, product
from fl_sim._learning._training._dense_layers import Backward, activate, loss_gradient, summed_loss
from fl_sim._learning._training._recipe import Recipe
from strategies._internal import _keyed_random

Layer = tuple[Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class GroupData:
    """Devices with equally many samples. `gram` includes the bias's constant input, and is None if unused."""

    inputs: Tensor
    targets: Tensor
    gram: Tensor | None

    @classmethod
    def of(cls, inputs: Tensor, labels: Tensor, outputs: int, loss: str, use_gram: bool) -> "GroupData":
        """From inputs of (device, sample, feature) and labels of (device, sample, ...)."""
        gram = product(inputs, inputs.mT).add_(1.0) if use_gram else None
        return cls(inputs, targets_of(labels, outputs, loss), gram)


def targets_of(labels: Tensor, outputs: int, loss: str) -> Tensor:
    """In the shape of the last layer's outputs, from labels of (device, sample, ...)."""
    devices, samples = labels.shape[:2]
    if loss == "cross-entropy":
        zeros = labels.new_zeros(devices, outputs, samples, dtype=torch.float32)
        return zeros.scatter_(1, labels[:, None], 1.0)
    return labels.float().reshape(devices, samples, outputs).mT.contiguous()


class Trainable(ABC):
    """Weights that move away from their `starts`, to which FedProx pulls them back."""

    def __init__(self, starts: Sequence[Tensor], tensors: Sequence[Tensor]) -> None:
        self.starts, self.tensors = starts, tensors

    @abstractmethod
    def gradients(self, error: Tensor) -> Sequence[Tensor]:
        """Of `tensors`, from that of the latest outputs."""

    def pull_back(self, pull: float) -> None:
        if pull:
            for tensor, start in zip(self.tensors, self.starts, strict=True):
                tensor.lerp_(start, pull)

    def set_gradients(self, error: Tensor, proximal_mu: float) -> None:
        """For an optimiser, which works on each value alone and so on all devices at once."""
        gradients = self.gradients(error / error.shape[2])
        for tensor, gradient, start in zip(self.tensors, gradients, self.starts, strict=True):
            tensor.grad = gradient.add_(tensor - start, alpha=proximal_mu) if proximal_mu else gradient


class Dense(Trainable):
    """A layer with a copy of its weights for each device."""

    def __init__(self, start: Layer, devices: int) -> None:
        starts = start[0], start[1][:, None]
        self.weight, self.bias = (tensor.repeat(devices, 1, 1) for tensor in starts)
        super().__init__(starts, (self.weight, self.bias))

    def forward(self, inputs: Tensor) -> Tensor:
        self._inputs = inputs
        return plus_product(self.bias, self.weight, inputs)

    def step(self, error: Tensor, rate: float, pull: float) -> None:
        self.pull_back(pull)
        add_product_(self.weight, error, self._inputs.mT, -rate)
        self.bias.sub_(error.sum(2, keepdim=True), alpha=rate)

    def gradients(self, error: Tensor) -> Layer:
        return product(error, self._inputs.mT), error.sum(2, keepdim=True)

    def result(self) -> Layer:
        return self.weight, self.bias[..., 0]

    def mean_change(self, shares: Tensor) -> Layer:
        weight, bias = (
            torch.tensordot(shares, _counted(now - start, shares), 1)
            for now, start in zip(self.tensors, self.starts, strict=True)
        )
        return weight, bias[:, 0]


class _PlainFirst(Dense):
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
            return start_outputs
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

    def mean_change(self, shares: Tensor) -> Layer:
        """One product over all the group's samples, so that no device's own weights are ever written."""
        mix = (_counted(self._mix, shares) * shares[:, None, None]).transpose(0, 1).flatten(1)
        return product(mix[None], self._inputs.flatten(0, 1)[None])[0], mix.sum(1)


def _counted(changes: Tensor, shares: Tensor) -> Tensor:
    """A device that has no share may have diverged, and zero times NaN is NaN."""
    return changes if shares.all() else changes.masked_fill(shares[:, None, None] == 0.0, 0.0)


class TrainedLayer(Protocol):
    def result(self) -> Layer:
        """Each device's weights and biases."""

    def mean_change(self, shares: Tensor) -> Layer: ...


def train_group(
    layers: list[Layer],
    activations: Sequence[Sequence[Link]],
    group: Sequence[int],
    data: GroupData,
    recipe: Recipe,
    server_round: int,
    proximal_mu: float,
) -> tuple[list[TrainedLayer], Tensor]:
    """The trained layers, and each device's loss in the first pass."""
    first = (
        _PlainFirst(layers[0], data) if data.gram is None else _GramFirst(layers[0], data.inputs, data.gram)
    )
    later = [Dense(layer, len(group)) for layer in layers[1:]]
    loss = train_layers(first, later, activations, group, data.targets, recipe, server_round, proximal_mu)
    return [first, *later], loss


class FirstLayer(Protocol):
    """It holds the samples."""

    def outputs(self, batch: Tensor | None) -> Tensor: ...

    def step(self, error: Tensor, rate: float, pull: float) -> None: ...


def train_layers(
    first: FirstLayer,
    later: Sequence[Dense],
    activations: Sequence[Sequence[Link]],
    group: Sequence[int],
    all_targets: Tensor,
    recipe: Recipe,
    server_round: int,
    proximal_mu: float,
) -> Tensor:
    """Changes the layers, and gives each device's loss in the first pass. `first` has activations too."""
    devices, _, samples = all_targets.shape
    orders = None
    if not recipe.is_full_batch(samples):
        orders = torch.stack([recipe.orders(server_round, device) for device in group])
    has_dropout = any(link.kind == "dropout" for links in activations for link in links)
    generators = [
        torch.Generator().manual_seed(_keyed_random.key(recipe.seed, "training", server_round, device))
        for device in (group if has_dropout else ())
    ]
    learning_rate, optimizer = recipe.learning_rate_in(server_round), None
    if not recipe.train.is_plain_sgd:
        assert isinstance(first, Trainable)
        optimizer = recipe.optimizer(
            [tensor for layer in (first, *later) for tensor in layer.tensors], server_round
        )

    def step(layer: Any, error: Tensor) -> None:
        if optimizer is None:
            layer.step(error, learning_rate / error.shape[2], learning_rate * proximal_mu)
        else:
            layer.set_gradients(error, proximal_mu)

    loss, passes = all_targets.new_zeros(devices), recipe.batch_sizes(samples)
    for iteration, sizes in enumerate(passes):
        for batch in [None] if orders is None else orders[:, iteration, : sum(sizes)].split(sizes, dim=1):
            outputs, ways_back = first.outputs(batch), list[list[Backward]]()
            for number, links in enumerate(activations):
                outputs = later[number - 1].forward(outputs) if number else outputs
                ways_back.append([])
                for link in links:
                    outputs, backward = activate(link, outputs, generators)
                    ways_back[-1].insert(0, backward)
            targets = _columns(all_targets, batch)
            if iteration == 0:
                loss += summed_loss(recipe.train.loss, outputs, targets)
            error = loss_gradient(recipe.train.loss, outputs, targets)
            for layer in reversed(later):
                error = _through(ways_back.pop(), error)
                below = product(layer.weight.mT, error)
                step(layer, error)
                error = below
            step(first, _through(ways_back.pop(), error))
            if optimizer is not None:
                optimizer.step()
    return loss / sum(passes[0])


def _through(ways_back: list[Backward], error: Tensor) -> Tensor:
    for backward in ways_back:
        error = backward(error)
    return error


def _rows(tensor: Tensor, batch: Tensor | None) -> Tensor:
    if batch is None:
        return tensor
    devices, samples, width = tensor.shape
    offsets = torch.arange(0, devices * samples, samples, device=batch.device)[:, None]
    return tensor.view(-1, width).index_select(0, (batch + offsets).ravel()).view(devices, -1, width)


def _columns(tensor: Tensor, batch: Tensor | None) -> Tensor:
    return tensor if batch is None else tensor.gather(2, batch[:, None].expand(-1, tensor.shape[1], -1))
