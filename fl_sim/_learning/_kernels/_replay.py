"""Run a chain of layers with the quickest kernel for each. The outputs and draws are the model's own."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fl_sim._learning._kernels._chain import Chain
from fl_sim._learning._kernels._fusing import CONV_POOL_RELU, fused
from fl_sim._learning._kernels._products import linear

Forward = Callable[[Tensor], Any]


def quickest_forward(model: nn.Module, chain: Chain | None) -> Forward:
    """It uses the model's own parameters."""
    if chain is None:
        return model
    steps = list(_steps(model, chain))
    return lambda inputs: reduce(lambda values, step: step(values), steps, inputs)


def _steps(model: nn.Module, chain: Chain) -> Iterator[Forward]:
    for link in fused(chain) if all(parameter.is_cpu for parameter in model.parameters()) else chain:
        tensors: dict[str, Any] = {key: model.get_parameter(name) for key, name in link.parameters.items()}
        if link.kind == CONV_POOL_RELU:
            from fl_sim._learning._kernels._conv_pool import conv_pool_relu  # loads numba

            yield partial(conv_pool_relu, **tensors, **link.options)
        elif link.kind == "reshape":
            yield partial(torch.reshape, shape=(-1, *link.shape))
        elif link.kind == "linear":
            yield partial(_linear, **tensors)
        elif link.kind == "dropout":
            yield partial(_dropout, **link.options)
        else:
            yield partial(getattr(functional, link.kind), **tensors, **link.options)


def _linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """The quicker product has no gradient."""
    return (functional.linear if torch.is_grad_enabled() else linear)(inputs, weight, bias).contiguous()


def _dropout(inputs: Tensor, **options: Any) -> Tensor:
    """In the layout that the model's own draws follow."""
    return functional.dropout(inputs.contiguous(), **options)
