"""The layers that the dense kernel knows, with their derivatives. Tensors are (device, unit, sample)."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from fl_sim._learning._kernels._chain import Chain, Link
from fl_sim._learning._objective import ELEMENTWISE_LOSSES

Backward = Callable[[Tensor], Tensor]

_aten = torch.ops.aten
_ELEMENTWISE = ("relu", "leaky_relu", "silu", "gelu", "tanh", "sigmoid", "dropout")


class DenseLayer(NamedTuple):
    """The names of its parameters, and what is then done to each of its outputs."""

    weight: str
    bias: str
    activations: list[Link]


def dense_layers(chain: Chain, trainable: Collection[str], loss: str) -> list[DenseLayer] | None:
    """None unless the chain is dense layers that use each of the `trainable` parameters once."""
    links = [link for link in chain if link.kind != "reshape" and not _drops_nothing(link)]
    last = links[-1] if links else None
    # Cross-entropy takes that logarithm again, which changes nothing.
    if loss == "cross-entropy" and last and last.kind == "log_softmax" and len(last.shape) == 1:
        links = links[:-1] if last.options.get("dim") in (1, -1) else links
    layers: list[DenseLayer] = []
    for link in links:
        if link.kind == "linear" and len(link.shape) == 1 and "bias" in link.parameters:
            layers.append(DenseLayer(link.parameters["weight"], link.parameters["bias"], []))
        elif layers and link.kind in _ELEMENTWISE and link.options.get("p") != 1:
            layers[-1].activations.append(link)
        else:
            return None
    return layers if layers and sorted(parameter_names(layers)) == sorted(trainable) else None


def parameter_names(layers: Sequence[DenseLayer]) -> list[str]:
    return [name for layer in layers for name in (layer.weight, layer.bias)]


def _drops_nothing(link: Link) -> bool:
    return link.kind == "dropout" and not (link.options["training"] and link.options["p"])


def activate(link: Link, inputs: Tensor, generators: Sequence[torch.Generator]) -> tuple[Tensor, Backward]:
    """Its outputs, and the way from their errors to those of the inputs. Each device has a generator."""
    if link.kind == "dropout":
        scales = _dropout_scales(inputs, 1.0 - link.options["p"], generators)
        return inputs * scales, lambda error: error * scales
    outputs = getattr(functional, link.kind)(inputs, **link.options)
    if link.kind == "relu":
        return outputs, lambda error: _aten.threshold_backward(error, outputs, 0.0)
    if link.kind == "leaky_relu":
        slope = link.options["negative_slope"] if link.options else 0.01
        return outputs, lambda error: _aten.leaky_relu_backward(error, inputs, slope, False)
    known = outputs if link.kind in ("tanh", "sigmoid") else inputs
    return outputs, lambda error: getattr(_aten, f"{link.kind}_backward")(error, known, **link.options)


def _dropout_scales(inputs: Tensor, kept_share: float, generators: Sequence[torch.Generator]) -> Tensor:
    """The draws that torch's own dropout would make for each device."""
    devices, units, samples = inputs.shape
    is_kept = inputs.new_empty(devices, samples, units)
    for mask, generator in zip(is_kept, generators, strict=True):
        mask.bernoulli_(kept_share, generator=generator)
    return is_kept.div_(kept_share).mT


def summed_loss(loss: str, outputs: Tensor, targets: Tensor) -> Tensor:
    """Over each device's samples."""
    if loss == "cross-entropy":
        return -(outputs.log_softmax(1) * targets).sum((1, 2))
    return ELEMENTWISE_LOSSES[loss](outputs, targets, reduction="none").mean(1).sum(1)


def loss_gradient(loss: str, outputs: Tensor, targets: Tensor) -> Tensor:
    """Of `summed_loss`."""
    if loss == "cross-entropy":
        return outputs.softmax(1).sub_(targets)
    if loss == "binary-cross-entropy":
        return outputs.sigmoid().sub_(targets).div_(outputs.shape[1])
    error = outputs - targets
    return (error.mul_(2.0) if loss == "mse" else error.sign_()).div_(outputs.shape[1])
