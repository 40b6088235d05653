"""Refuse outputs and targets that the loss or the metric would broadcast or misread."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fl_sim._base._errors import UserError
from fl_sim._base._own._part import OwnPart
from fl_sim._data._dataset import IGNORED_LABEL, Dataset
from fl_sim._learning._objective import ELEMENTWISE_LOSSES, Objective, classes_second, is_distribution


def check_fit(objective: Objective, outputs: Any, targets: Tensor, dataset: Dataset) -> None:
    """`outputs` and `targets` are of two samples."""
    loss, metric = objective.train.loss, objective.train.metric_name
    if not isinstance(outputs, Tensor):
        raise ValueError(f"it gives a {type(outputs).__name__} and not a tensor")
    shapes = (
        f"The model gives shape {tuple(outputs.shape)} for {dataset.name}'s targets of shape "
        f"{tuple(targets.shape)}"
    )
    is_elementwise = outputs.squeeze().shape == targets.squeeze().shape
    for name in {loss, metric} & {*ELEMENTWISE_LOSSES, "rmse", "r2"}:
        if not is_elementwise:
            raise UserError(f"{shapes}, and {name} needs one output for each target.")
    labels = [examples.labels for examples in (dataset.train, dataset.test)]
    if loss == "binary-cross-entropy" and not all(0 <= a.min() <= a.max() <= 1 for a in labels):
        raise UserError(f"binary-cross-entropy needs targets from 0 to 1, and {dataset.name} has others.")
    if loss == "cross-entropy":
        _check_cross_entropy(outputs, targets, dataset, shapes, is_elementwise)
    elif metric == "accuracy" and not is_distribution(outputs, targets.float()):
        is_binary = all(((array == 0) | (array == 1)).all() for array in labels)
        if not is_binary if is_elementwise else targets.is_floating_point():
            raise UserError(
                f"The targets of {dataset.name} have no accuracy. Set train.metric to loss, mse, rmse, mae, "
                "r2 or your own."
            )
        if is_elementwise and objective.own_loss:
            raise objective.own_loss.refuse(
                "does not show whether the outputs are logits or probabilities, so they have no accuracy. "
                "Set train.metric to loss or your own."
            )
    if (loss == "cross-entropy" or metric == "accuracy") and not is_elementwise:
        _check_classes(outputs, targets, dataset, shapes)
    if is_elementwise and outputs.shape != targets.shape:
        for part in filter(None, (objective.own_loss, objective.own_metric)):
            if _broadcasts(part, outputs, dataset):
                raise part.refuse(
                    f"sets every output against every sample's target. {shapes}, and torch broadcasts those. "
                    "Give both one shape: in your function, your model or your data."
                )


def _check_cross_entropy(
    outputs: Tensor, targets: Tensor, dataset: Dataset, shapes: str, is_elementwise: bool
) -> None:
    if targets.is_floating_point():
        if not is_distribution(outputs, targets):
            raise UserError(
                f"The targets of {dataset.name} are floats, and not class numbers from 0. For regression, "
                "set train.loss=mse. For yes or no, set train.loss=binary-cross-entropy. For classes, return "
                "integers."
            )
    elif outputs.ndim == targets.ndim == 2 and outputs.shape[1] > 1:
        raise UserError(
            f"{shapes}, and cross-entropy needs one class number per sample. Use targets[:, 0] for a column, "
            "and targets.argmax(1) for one-hot rows. For several labels, set train.loss=binary-cross-entropy."
        )
    elif is_elementwise:
        raise UserError(
            f"{shapes}, and cross-entropy needs one score per class. For one logit, set "
            "train.loss=binary-cross-entropy. For regression, set train.loss=mse."
        )


def _broadcasts(part: OwnPart, outputs: Tensor, dataset: Dataset) -> bool:
    """Then it gives the same when two samples swap their targets, but not once the shapes are equal."""
    labels = dataset.train.labels
    other = int((labels != labels[0]).reshape(len(labels), -1).any(1).argmax())
    targets = torch.from_numpy(labels[np.array([0, other])])
    perfect = targets.to(outputs.dtype).reshape(outputs.shape)

    def ignores_a_swap(targets: Tensor) -> bool:
        right, swapped = (float(part(perfect.clone(), given)) for given in (targets.clone(), targets.flip(0)))
        return math.isclose(right, swapped, rel_tol=1e-5)

    try:
        with warnings.catch_warnings(action="ignore"):
            return ignores_a_swap(targets) and not ignores_a_swap(targets.reshape(outputs.shape))
    except Exception:  # it need not work on these made-up outputs
        return False
    finally:
        part.memory.forget()


def _check_classes(outputs: Tensor, targets: Tensor, dataset: Dataset, shapes: str) -> None:
    is_second = outputs.ndim > 1 and (outputs.shape[0], *outputs.shape[2:]) == targets.shape
    is_last = outputs.ndim > 2 and outputs.shape[:-1] == targets.shape
    if is_second and is_last:
        raise UserError(
            f"{shapes}, which does not show which axis holds the classes. Give the model one more class, or "
            "give your own train.loss and train.metric."
        )
    if not (is_second or is_last) or classes_second(outputs, targets).shape[1] < dataset.classes:
        raise ValueError(
            f"it gives shape {tuple(outputs.shape)} for {len(targets)} samples of {dataset.classes} classes"
        )
    for labels in (dataset.train.labels, dataset.test.labels):
        if ((labels < 0) & ((labels != IGNORED_LABEL) | (labels.ndim == 1))).any():
            raise UserError(
                f"The labels of {dataset.name} are not class numbers from 0. Renumber them. In a sequence, "
                f"{IGNORED_LABEL} marks padding."
            )
