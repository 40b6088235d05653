"""The models, and their weights as NumPy arrays."""

import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import torch
from numpy.typing import NDArray
from torch import nn

from fl_sim._base._errors import UserError
from fl_sim._base._imports import call_user_function
from fl_sim._base._seeding import seeded_globals
from fl_sim._data._dataset import Dataset

Weights = dict[str, NDArray[Any]]

LEARNING_RATES = {"logistic": 0.5, "mlp": 0.2, "cnn": 0.1}
OTHER_LEARNING_RATE = 0.1
ADAM_LEARNING_RATE = 0.001
# The widths of the hidden layers of the models that are dense throughout.
HIDDEN_WIDTHS = {"logistic": (), "mlp": (200, 200)}
# The channels of the first convolution, and the widths of the hidden dense layers.
_CONVOLUTIONAL = {"cnn": (8, ()), "lenet": (6, (120, 84))}


def build_model(
    name: str, dataset: Dataset, seed: int, options: Mapping[str, Any] | None = None, outputs: int = 0
) -> nn.Module:
    """A built-in model has `outputs` outputs, or else one for each class."""
    shape, outputs = dataset.train.inputs.shape[1:], outputs or dataset.classes
    with seeded_globals(seed, "model"):
        if name in HIDDEN_WIDTHS:
            return _dense([math.prod(shape), *HIDDEN_WIDTHS[name], outputs])
        if name in _CONVOLUTIONAL:
            cnn: Any = _cnn(name, dataset, outputs)
            # The quicker layout on a CPU.
            return cast(nn.Module, cnn.to(memory_format=torch.channels_last))
        model = call_user_function(name, "model.name", options or {})
    if not isinstance(model, nn.Module):
        raise UserError(
            f"model.name is {name!r}, which returns a {type(model).__name__}. Return an nn.Module."
        )
    return model


def _dense(widths: list[int]) -> nn.Module:
    layers: OrderedDict[str, nn.Module] = OrderedDict(flatten=nn.Flatten())
    for number in range(1, len(widths)):
        if number > 1:
            layers[f"relu{number - 1}"] = nn.ReLU()
        layers[f"dense{number}"] = nn.Linear(widths[number - 1], widths[number])
    return nn.Sequential(layers)


def _cnn(name: str, dataset: Dataset, outputs: int) -> nn.Module:
    shape = dataset.train.inputs.shape[1:]
    if len(shape) != 3 or min(shape[1:]) < 16:
        raise UserError(
            f"The {name} needs images of shape (channels, 16 or more, 16 or more), and {dataset.name} has "
            f"{shape}. Choose another model."
        )
    channels, hidden = _CONVOLUTIONAL[name]
    layers: OrderedDict[str, nn.Module] = OrderedDict(
        conv1=nn.Conv2d(shape[0], channels, 5),
        pool1=nn.MaxPool2d(2),
        relu1=nn.ReLU(),
        conv2=nn.Conv2d(channels, 16, 5),
        pool2=nn.MaxPool2d(2),
        relu2=nn.ReLU(),
        flatten=nn.Flatten(),
    )
    widths = [16 * math.prod(((side - 4) // 2 - 4) // 2 for side in shape[1:]), *hidden]
    for number in range(1, len(widths)):
        layers[f"hidden{number}"] = nn.Linear(widths[number - 1], widths[number])
        layers[f"relu{number + 2}"] = nn.ReLU()
    layers["dense"] = nn.Linear(widths[-1], outputs)
    return nn.Sequential(layers)


def batch_norms(model: nn.Module) -> list[nn.Module]:
    return [layer for layer in model.modules() if isinstance(layer, nn.modules.batchnorm._BatchNorm)]


def frozen_names(model: nn.Module) -> set[str]:
    return {name for name, p in model.named_parameters(remove_duplicate=False) if not p.requires_grad}


@contextmanager
def explained_model_errors(name: str) -> Iterator[None]:
    """A user's model can raise anything while it trains."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"model.name is {name!r}, which failed in training: {type(error).__name__}: {error}. "
            "Fix it, or try another train.batch-size."
        ) from error


def weights_of(model: nn.Module) -> Weights:
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in model.state_dict().items()}


def load_weights(model: nn.Module, weights: Mapping[str, NDArray[Any]]) -> None:
    model.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})
