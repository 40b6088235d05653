"""Count a model's work for one sample, which scales the devices' cycles."""

import warnings

import torch
from torch import nn

from fl_sim._base._errors import UserError
from fl_sim._data._dataset import Dataset
from fl_sim._learning._fit import check_fit
from fl_sim._learning._models import HIDDEN_WIDTHS
from fl_sim._learning._objective import Objective, outputs_of
from fl_sim._settings._fleet import ModelWork
from strategies._internal import counting_flops

_TRIED_ROWS = [0, 0]


def count_work(name: str, model: nn.Module, dataset: Dataset, objective: Objective) -> ModelWork:
    """The FLOPs of the matrix products and convolutions."""
    batch = torch.from_numpy(dataset.train.features(_TRIED_ROWS))
    targets = torch.from_numpy(dataset.train.labels[_TRIED_ROWS])
    try:
        check_fit(objective, outputs_of(model.eval(), batch), targets, dataset)
        if name in HIDDEN_WIDTHS:
            # In closed form, since their kernel is not torch's. Each layer has a forward product and one for
            # its weights' gradient, and all but the first have one for their input's.
            products = [
                2.0 * layer.weight.numel() for layer in model.children() if isinstance(layer, nn.Linear)
            ]
            return ModelWork(3.0 * sum(products) - products[0], sum(products))
        flops, forward_flops = _counted(model, batch)
    except UserError:
        raise
    except Exception as error:  # a user's model can raise anything
        wanted = "one score per class" if objective.train.loss == "cross-entropy" else "what train.loss takes"
        raise UserError(
            f"model.name is {name!r}, which cannot train on inputs of shape {tuple(batch.shape[1:])}: "
            f"{error}. It must map a batch to {wanted}."
        ) from error
    model.zero_grad()
    if not forward_flops:
        raise UserError(f"model.name is {name!r}, which has no matrix product or convolution. Add one.")
    return ModelWork(flops / len(batch), forward_flops / len(batch))


def _counted(model: nn.Module, batch: torch.Tensor) -> tuple[int, int]:
    from torch.nn.attention import SDPBackend, sdpa_kernel

    # The plain kernels skip the gradients that nothing needs, so their count is the model's own.
    with (
        warnings.catch_warnings(action="ignore"),
        torch.backends.mkldnn.flags(enabled=False),
        sdpa_kernel(SDPBackend.MATH),
        counting_flops(then_uninstall=True) as count,
    ):
        outputs = outputs_of(model, batch)
        forward_flops = count.flops
        outputs.sum().backward()
    if count.failure:
        raise ValueError(f"its FLOPs cannot be counted ({count.failure})")
    return count.flops, forward_flops
