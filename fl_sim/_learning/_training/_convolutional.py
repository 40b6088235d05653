"""Train one device without autograd, for models that are pooled convolutions and then dense layers.

The convolutions stand in for the dense kernel's first layer. Beside their compiled loops, autograd's own work
would be a third of each step.
"""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fl_sim._learning._kernels._chain import Chain
from fl_sim._learning._kernels._fusing import CONV_POOL_RELU, fused
from fl_sim._learning._models import Weights
from fl_sim._learning._training._dense import Dense, targets_of, train_layers
from fl_sim._learning._training._dense_layers import DenseLayer, dense_layers
from fl_sim._learning._training._recipe import Recipe, Update


class ConvolutionalNetwork(NamedTuple):
    convolutions: Chain
    dense: list[DenseLayer]


def convolutional_network(chain: Chain, trainable: Collection[str], loss: str) -> ConvolutionalNetwork | None:
    """None unless the chain has that form, and uses each of the `trainable` parameters once."""
    links = fused(chain)
    convolutions = list(itertools.takewhile(lambda link: link.kind == CONV_POOL_RELU, links))
    used = [name for link in convolutions for name in link.parameters.values()]
    if not used or len(set(used) & set(trainable)) < len(used):
        return None
    dense = dense_layers(links[len(convolutions) :], set(trainable) - set(used), loss)
    return ConvolutionalNetwork(convolutions, dense) if dense else None


class _Convolutions:
    """`tensors` are each layer's filters, with their channels last, and its bias."""

    def __init__(self, links: Chain, weights: Weights, images: Tensor) -> None:
        self._paddings = [link.options["padding"] for link in links]
        self._images = images.numpy()
        self.names = [link.parameters[key] for link in links for key in ("weight", "bias")]
        starts = [torch.from_numpy(weights[name]) for name in self.names]
        self._starts = [start.movedim(1, -1) if start.ndim > 1 else start for start in starts]
        self.tensors = [start.clone(memory_format=torch.contiguous_format) for start in self._starts]
        self._arrays = [tensor.numpy() for tensor in self.tensors]

    def outputs(self, batch: Tensor | None) -> Tensor:
        from fl_sim._learning._kernels._conv_pool import ConvPool  # loads numba

        values = self._images if batch is None else self._images.take(batch.numpy()[0], axis=0)
        self._steps: list[ConvPool] = []
        for filters, bias, padding in zip(self._arrays[::2], self._arrays[1::2], self._paddings, strict=True):
            self._steps.append(ConvPool(values, filters, bias, padding))
            values = self._steps[-1].outputs
        return torch.from_numpy(values.reshape(len(values), -1).T[None])

    def step(self, error: Tensor, rate: float, pull: float) -> None:
        gradients = self._gradients(error)
        if pull:
            for tensor, start in zip(self.tensors, self._starts, strict=True):
                tensor.lerp_(start, pull)
        for array, gradient in zip(self._arrays, gradients, strict=True):
            array -= rate * gradient

    def set_gradients(self, error: Tensor, proximal_mu: float) -> None:
        gradients = map(torch.from_numpy, self._gradients(error / error.shape[2]))
        for tensor, gradient, start in zip(self.tensors, gradients, self._starts, strict=True):
            tensor.grad = gradient.add_(tensor - start, alpha=proximal_mu) if proximal_mu else gradient

    def _gradients(self, error: Tensor) -> list[NDArray[np.float32]]:
        errors = error.numpy()[0].T
        gradients: list[NDArray[np.float32]] = []
        for step in reversed(self._steps):
            errors = np.ascontiguousarray(errors)
            gradients[:0] = step.parameter_errors(errors)
            if step is not self._steps[0]:
                errors = step.image_errors(errors)
        return gradients

    def result(self) -> list[Tensor]:
        return [tensor.movedim(-1, 1) if tensor.ndim > 1 else tensor for tensor in self.tensors]


@torch.inference_mode()
def train_convolutional(
    network: ConvolutionalNetwork, recipe: Recipe, weights: Weights, server_round: int, device: int, mu: float
) -> Update:
    inputs, labels = recipe.data(recipe.partition.rows(device))
    first = _Convolutions(network.convolutions, weights, inputs.movedim(1, -1).contiguous())
    names = [name for layer in network.dense for name in (layer.weight, layer.bias)]
    tensors = [torch.from_numpy(weights[name]) for name in names]
    # The model flattens channel by channel, and the convolutions give their channels last.
    channels = network.convolutions[-1].shape[0]
    tensors[0] = tensors[0].unflatten(1, (channels, -1)).mT.flatten(1)
    later = [Dense(layer, 1) for layer in zip(tensors[::2], tensors[1::2], strict=True)]
    targets = targets_of(labels[None], len(tensors[-1]), recipe.train.loss)
    activations = [[], *(layer.activations for layer in network.dense)]
    loss = train_layers(first, later, activations, [device], targets, recipe, server_round, mu)
    tensors = [tensor[0] for layer in later for tensor in layer.result()]
    tensors[0] = tensors[0].unflatten(1, (-1, channels)).mT.flatten(1)
    trained = dict(zip(first.names + names, first.result() + tensors, strict=True))
    return Update({name: trained[name].contiguous().numpy() for name in weights}, loss.item())
