"""Run a chain of layers with the quickest kernel for each. The outputs and draws are the model's own."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fl_sim._learning._kernels._chain import Chain, Link
from fl_sim._learning._kernels._products import linear

Forward = Callable[[Tensor], Any]


def quickest_forward(model: nn.Module, chain: Chain | None) -> Forward:
    """It uses the model's own parameters."""
    if chain is None:
        return model
    steps = list(_steps(model, chain))
    return lambda inputs: reduce(lambda values, step: step(values), steps, inputs)


def _steps(model: nn.Module, chain: Chain) -> Iterator[Forward]:
    waiting = list(chain)
    while waiting:
        link = waiting.pop(0)
        tensors = {key: model.get_parameter(name) for key, name in link.parameters.items()}
        if _is_plain_convolution(link) and tensors["weight"].is_cpu and _take_pooling_and_relu(waiting):
            yield partial(_fused, padding=_pair(link.options.get("padding", 0)), **tensors)
        elif link.kind == "reshape":
            yield partial(torch.reshape, shape=(-1, *link.shape))
        elif link.kind == "linear":
            yield partial(_linear, **tensors)
        elif link.kind == "dropout":
            yield partial(_dropout, **link.options)
        else:
            yield partial(getattr(functional, link.kind), **tensors, **link.options)


def _take_pooling_and_relu(later: Chain) -> bool:
    """Remove both if they come next. Either order gives the same, also around dropout of channels."""
    places = [place for place, link in enumerate(later) if link.kind != "dropout2d"][:2]
    found = {later[place].kind: later[place] for place in places}
    if found.keys() != {"max_pool2d", "relu"}:
        return False
    pooling = found["max_pool2d"]
    is_halving = _pair(pooling.options["kernel_size"]) == _pair(pooling.options.get("stride") or 2) == (2, 2)
    if not (is_halving and _has(pooling, padding=0, dilation=1, ceil_mode=False)):
        return False
    for place in reversed(places):
        del later[place]
    return True


def _is_plain_convolution(link: Link) -> bool:
    return (
        link.kind == "conv2d"
        and len(link.shape) == 3
        and "bias" in link.parameters
        and not isinstance(link.options.get("padding"), str)
        and _has(link, stride=1, dilation=1, groups=1)
    )


def _has(link: Link, **wanted: int) -> bool:
    """Each of these values is also the option's default."""
    return all(_pair(link.options.get(key, value)) == (value, value) for key, value in wanted.items())


def _pair(option: Any) -> tuple[int, int]:
    return (option[0], option[-1]) if isinstance(option, tuple | list) else (option, option)


def _fused(inputs: Tensor, weight: Tensor, bias: Tensor, padding: tuple[int, int]) -> Tensor:
    from fl_sim._learning._kernels._conv_pool import conv_pool_relu  # loads numba

    rows, columns = padding
    padded = functional.pad(inputs, (columns, columns, rows, rows)) if rows or columns else inputs
    return conv_pool_relu(padded, weight, bias)


def _linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """The quicker product has no gradient."""
    return (functional.linear if torch.is_grad_enabled() else linear)(inputs, weight, bias).contiguous()


def _dropout(inputs: Tensor, **options: Any) -> Tensor:
    """In the layout that the model's own draws follow."""
    return functional.dropout(inputs.contiguous(), **options)
