"""The models, their counted work, and their weights as NumPy arrays."""

import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import torch
from numpy.typing import NDArray
from torch import nn

from fl_sim._cell import ModelWork
from fl_sim._dataset import Dataset
from fl_sim._errors import UserError
from fl_sim._imports import call_user_function
from fl_sim._training._products import linear
from strategies import _keyed_random

Weights = dict[str, NDArray[Any]]

LEARNING_RATES = {"logistic": 0.5, "mlp": 0.2, "cnn": 0.1}
OTHER_LEARNING_RATE = 0.1
# The widths of the hidden layers of the models that are dense throughout.
HIDDEN_WIDTHS = {"logistic": (), "mlp": (200, 200)}


@contextmanager
def seeded_torch(seed: int, purpose: str, server_round: int = 0, device: int = -1) -> Iterator[None]:
    """Key torch's global generator for a while, and leave it as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(_keyed_random.key(seed, purpose, server_round, device))
        yield


def build_model(name: str, dataset: Dataset, seed: int) -> nn.Module:
    shape = dataset.train.inputs.shape[1:]
    with seeded_torch(seed, "model"):
        if name in HIDDEN_WIDTHS:
            return _dense([math.prod(shape), *HIDDEN_WIDTHS[name], dataset.classes])
        if name == "cnn":
            cnn: Any = _cnn(shape, dataset)
            # The quicker layout on a CPU.
            return cast(nn.Module, cnn.to(memory_format=torch.channels_last))
        model = call_user_function(name, "model.name")
    if not isinstance(model, nn.Module):
        raise UserError(
            f"model.name is {name!r}, which returns a {type(model).__name__}. Return an nn.Module."
        )
    return model


class _Linear(nn.Linear):
    """Scores through the quicker product, which has no gradient."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return super().forward(input) if torch.is_grad_enabled() else linear(input, self.weight, self.bias)


def _dense(widths: list[int]) -> nn.Module:
    layers: OrderedDict[str, nn.Module] = OrderedDict(flatten=nn.Flatten())
    for number in range(1, len(widths)):
        if number > 1:
            layers[f"relu{number - 1}"] = nn.ReLU()
        layers[f"dense{number}"] = _Linear(widths[number - 1], widths[number])
    return nn.Sequential(layers)


def _cnn(shape: tuple[int, ...], dataset: Dataset) -> nn.Module:
    if len(shape) != 3 or min(shape[1:]) < 16:
        raise UserError(
            f"The cnn needs images of shape (channels, 16 or more, 16 or more), and {dataset.name} has "
            f"{shape}. Choose another model."
        )
    height, width = (((side - 4) // 2 - 4) // 2 for side in shape[1:])
    return nn.Sequential(
        OrderedDict(
            conv1=nn.Conv2d(shape[0], 8, 5),
            pool1=nn.MaxPool2d(2),
            relu1=nn.ReLU(),
            conv2=nn.Conv2d(8, 16, 5),
            pool2=nn.MaxPool2d(2),
            relu2=nn.ReLU(),
            flatten=nn.Flatten(),
            dense=nn.Linear(16 * height * width, dataset.classes),
        )
    )


def count_work(name: str, model: nn.Module, dataset: Dataset) -> ModelWork:
    """The FLOPs of the matrix products and convolutions for one sample, as torch counts them."""
    if name in HIDDEN_WIDTHS:
        # The same count in closed form, since torch's counter takes seconds to load. Each layer has a forward
        # product and one for its weights' gradient, and all but the first have one for their input's.
        products = [2.0 * layer.weight.numel() for layer in model.children() if isinstance(layer, nn.Linear)]
        return ModelWork(3.0 * sum(products) - products[0], sum(products))
    from torch.utils.flop_counter import FlopCounterMode

    batch = torch.from_numpy(dataset.train.features([0, 0]))
    try:
        with FlopCounterMode(display=False) as counter:
            scores = model.eval()(batch)
            forward_flops = counter.get_total_flops()
            if scores.ndim != 2 or scores.shape[1] < dataset.classes:
                raise ValueError(
                    f"it gives shape {tuple(scores.shape)} for 2 samples of {dataset.classes} classes"
                )
            scores.sum().backward()
    except Exception as error:  # a user's model can raise anything
        raise UserError(
            f"model.name is {name!r}, which cannot train on inputs of shape {tuple(batch.shape[1:])}: "
            f"{error}. It must map a batch to one score a class."
        ) from error
    model.zero_grad()
    if not forward_flops:
        raise UserError(
            f"model.name is {name!r}, which has no matrix product or convolution to price. Add one."
        )
    return ModelWork(counter.get_total_flops() / 2.0, forward_flops / 2.0)


def weights_of(model: nn.Module) -> Weights:
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in model.state_dict().items()}


def load_weights(model: nn.Module, weights: Mapping[str, NDArray[Any]]) -> None:
    model.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})
