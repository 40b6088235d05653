"""Train one device without autograd, for models that are pooled convolutions and then dense layers.

The convolutions stand in for the dense kernel's first layer. Beside their compiled loops, autograd's own work
would be a third of each step.
"""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fl_sim._learning._kernels._chain import Chain
from fl_sim._learning._kernels._fusing import CONV_POOL_RELU, fused
from fl_sim._learning._models import Weights
from fl_sim._learning._training._dense import Dense, Trainable, targets_of, train_layers
from fl_sim._learning._training._dense_layers import DenseLayer, dense_layers, parameter_names
from fl_sim._learning._training._recipe import Recipe, Update


class ConvolutionalNetwork(NamedTuple):
    convolutions: Chain
    dense: list[DenseLayer]


def convolutional_network(chain: Chain, trainable: Collection[str], loss: str) -> ConvolutionalNetwork | None:
    """None unless it is pooled convolutions and dense layers, with each `trainable` parameter used once."""
    links = fused(chain)
    convolutions = list(itertools.takewhile(lambda link: link.kind == CONV_POOL_RELU, links))
    used = [name for link in convolutions for name in link.parameters.values()]
    if not used or len(set(used)) < len(used) or not set(used) <= set(trainable):
        return None
    dense = dense_layers(links[len(convolutions) :], set(trainable) - set(used), loss)
    return ConvolutionalNetwork(convolutions, dense) if dense else None


class _Convolutions(Trainable):
    """`tensors` are each layer's filters, with their channels last, and its bias."""

    def __init__(self, links: Chain, weights: Weights, images: Tensor) -> None:
        self._images = images.movedim(1, -1).contiguous().numpy()
        self.names = [link.parameters[key] for link in links for key in ("weight", "bias")]
        given = (torch.from_numpy(weights[name]) for name in self.names)
        starts = [start.movedim(1, -1) if start.ndim > 1 else start for start in given]
        super().__init__(starts, [start.clone(memory_format=torch.contiguous_format) for start in starts])
        arrays, paddings = [t.numpy() for t in self.tensors], [link.options["padding"] for link in links]
        self._layers = list(zip(arrays[::2], arrays[1::2], paddings, strict=True))

    def outputs(self, batch: Tensor | None) -> Tensor:
        from fl_sim._learning._kernels._conv_pool import ConvPool  # loads numba

        values = self._images if batch is None else self._images.take(batch.numpy()[0], axis=0)
        self._steps: list[ConvPool] = []
        for layer in self._layers:
            self._steps.append(ConvPool(values, *layer))
            values = self._steps[-1].outputs
        return torch.from_numpy(values.reshape(len(values), -1).T[None])

    def gradients(self, error: Tensor) -> list[Tensor]:
        errors = error.numpy()[0].T
        gradients: list[Tensor] = []
        for step in reversed(self._steps):
            errors = np.ascontiguousarray(errors)
            gradients[:0] = map(torch.from_numpy, step.parameter_errors(errors))
            if step is not self._steps[0]:
                errors = step.image_errors(errors)
        return gradients

    def step(self, error: Tensor, rate: float, pull: float) -> None:
        gradients = self.gradients(error)
        self.pull_back(pull)
        for tensor, gradient in zip(self.tensors, gradients, strict=True):
            tensor.sub_(gradient, alpha=rate)

    def result(self) -> list[Tensor]:
        return [tensor.movedim(-1, 1) if tensor.ndim > 1 else tensor for tensor in self.tensors]


@torch.inference_mode()
def train_convolutional(
    network: ConvolutionalNetwork, recipe: Recipe, weights: Weights, server_round: int, device: int, mu: float
) -> Update:
    inputs, labels = recipe.data(recipe.partition.rows(device))
    first, names = _Convolutions(network.convolutions, weights, inputs), parameter_names(network.dense)
    starts = [torch.from_numpy(weights[name]) for name in names]
    # The model flattens channel by channel, and the convolutions give their channels last.
    channels = network.convolutions[-1].shape[0]
    starts[0] = starts[0].unflatten(1, (channels, -1)).mT.flatten(1)
    later = [Dense(layer, 1) for layer in zip(starts[::2], starts[1::2], strict=True)]
    targets = targets_of(labels[None], len(starts[-1]), recipe.train.loss)
    activations = [[], *(layer.activations for layer in network.dense)]
    loss = train_layers(first, later, activations, [device], targets, recipe, server_round, mu)
    ends = [tensor[0] for layer in later for tensor in layer.result()]
    ends[0] = ends[0].unflatten(1, (-1, channels)).mT.flatten(1)
    trained = dict(zip(first.names + names, first.result() + ends, strict=True))
    return Update({name: trained[name].contiguous().numpy() for name in weights}, loss.item())
