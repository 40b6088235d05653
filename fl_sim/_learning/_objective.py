"""The loss that devices train on, and the metric that the server reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fl_sim._base._errors import UserError
from fl_sim._base._own._part import OwnPart
from fl_sim._data._dataset import IGNORED_LABEL, Dataset
from fl_sim._settings._settings import Train, is_import_path

_SCORING_BATCH = 500
_ELEMENTWISE: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "binary-cross-entropy": functional.binary_cross_entropy_with_logits,
    "mse": functional.mse_loss,
    "mae": functional.l1_loss,
}


def outputs_of(model: nn.Module, inputs: Tensor) -> Any:
    """Hugging Face's models wrap their scores."""
    outputs = model(inputs)
    return getattr(outputs, "logits", outputs)


def output_width(train: Train, dataset: Dataset) -> int:
    """The outputs that a built-in model needs."""
    labels = dataset.train.labels
    is_elementwise = train.loss in _ELEMENTWISE or labels.dtype.kind == "f"
    return labels[0].size if is_elementwise else max(dataset.classes, 1)


@dataclass(frozen=True)
class Objective:
    train: Train
    own_loss: OwnPart | None = None
    own_metric: OwnPart | None = None

    @classmethod
    def of(cls, train: Train, seed: int) -> "Objective":
        def own(setting: str, name: str, options: dict[str, Any]) -> OwnPart | None:
            arguments = ("outputs", "targets")
            return OwnPart.function(setting, name, arguments, options, seed) if is_import_path(name) else None

        loss = own("train.loss", train.loss, train.loss_options)
        return cls(train, loss, own("train.metric", train.metric_name, train.metric_options))

    def loss(self, outputs: Any, targets: Tensor) -> Tensor:
        """The mean over a batch."""
        if self.own_loss:
            loss = self.own_loss(outputs, targets)
            if not (isinstance(loss, Tensor) and loss.numel() == 1):
                given = (
                    f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
                )
                raise self.own_loss.refuse(
                    f"gives {given}. Return the batch's mean as a tensor of one number."
                )
            return loss.reshape(())
        if self.train.loss in _ELEMENTWISE:
            return _ELEMENTWISE[self.train.loss](outputs, _like(outputs, targets))
        if targets.ndim > 1 and bool((targets == IGNORED_LABEL).all()):
            return outputs.sum() * 0.0  # type: ignore[no-any-return]
        return functional.cross_entropy(_classes_second(outputs, targets), targets)

    @torch.no_grad()
    def score(self, model: nn.Module, inputs: Tensor, targets: Tensor) -> tuple[float, float]:
        """The metric and the mean loss."""
        outputs = self._all_outputs(model, inputs)
        loss = self.loss(outputs, targets).item()
        return self._metric(outputs, targets, loss) if math.isfinite(loss) else math.nan, loss

    @torch.no_grad()
    def mean_loss(self, model: nn.Module, inputs: Tensor, targets: Tensor) -> float:
        return self.loss(self._all_outputs(model, inputs), targets).item()

    def check_fit(self, outputs: Any, targets: Tensor, dataset: Dataset) -> None:
        """Refuse outputs and targets that torch would broadcast or misread. Both are of a few samples."""
        loss, metric = self.train.loss, self.train.metric_name
        if not isinstance(outputs, Tensor):
            raise ValueError(f"it gives a {type(outputs).__name__} and not a tensor")
        shapes = (
            f"The model gives shape {tuple(outputs.shape)} for {dataset.name}'s targets of shape "
            f"{tuple(targets.shape)}"
        )
        is_elementwise = outputs.squeeze().shape == targets.squeeze().shape
        labels = [examples.labels for examples in (dataset.train, dataset.test)]
        is_binary = all(((array == 0) | (array == 1)).all() for array in labels)
        for name in {loss, metric} & {*_ELEMENTWISE, "rmse", "r2"}:
            if not is_elementwise:
                raise UserError(f"{shapes}, and {name} needs one output for each target.")
        if loss == "binary-cross-entropy" and not all(0 <= a.min() <= a.max() <= 1 for a in labels):
            raise UserError(f"binary-cross-entropy needs targets from 0 to 1, and {dataset.name} has others.")
        if loss == "cross-entropy":
            if targets.is_floating_point() and not _is_distribution(outputs, targets):
                raise UserError(
                    f"The targets of {dataset.name} are floats, and not class numbers from 0. For "
                    "regression, set train.loss=mse. For yes or no, set train.loss=binary-cross-entropy. For "
                    "classes, return integers."
                )
            if is_elementwise and not targets.is_floating_point():
                raise UserError(
                    f"{shapes}, and cross-entropy needs one score per class. For one logit, set "
                    "train.loss=binary-cross-entropy. For regression, set train.loss=mse."
                )
        elif (
            metric == "accuracy"
            and not _is_distribution(outputs, targets.float())
            and (not is_binary if is_elementwise else targets.is_floating_point())
        ):
            raise UserError(
                f"The targets of {dataset.name} have no accuracy. Set train.metric to loss, mse, rmse, mae, "
                "r2 or your own."
            )
        if (loss == "cross-entropy" or metric == "accuracy") and not is_elementwise:
            _check_classes(outputs, targets, dataset, shapes)

    def _all_outputs(self, model: nn.Module, inputs: Tensor) -> Tensor:
        model.eval()
        return torch.cat([outputs_of(model, batch) for batch in inputs.split(_SCORING_BATCH)])

    def _metric(self, outputs: Tensor, targets: Tensor, loss: float) -> float:
        name = self.train.metric_name
        if self.own_metric:
            with self.own_metric.errors():
                value = float(self.own_metric(outputs, targets))
            if not math.isfinite(value):
                raise self.own_metric.refuse(f"gave {value}. Return a finite number.")
            return value
        if name == "accuracy":
            return _accuracy(outputs, targets, is_classification=self.train.loss == "cross-entropy")
        if name == "loss":
            return loss
        wanted = _like(outputs, targets).double()
        errors = outputs.double() - wanted
        if name == "r2":
            return 1.0 - errors.square().sum().item() / max(
                (wanted - wanted.mean(0)).square().sum().item(), 1e-300
            )
        mean_square = errors.square().mean().item()
        return {"mse": mean_square, "rmse": math.sqrt(mean_square), "mae": errors.abs().mean().item()}[name]


def _like(outputs: Tensor, targets: Tensor) -> Tensor:
    return targets.to(outputs.dtype).reshape(outputs.shape)


def _classes_second(outputs: Tensor, targets: Tensor) -> Tensor:
    """torch wants (batch, class, token), and most models give (batch, token, class)."""
    return outputs.movedim(-1, 1) if outputs.ndim > 2 and outputs.shape[:-1] == targets.shape else outputs


def _is_distribution(outputs: Tensor, targets: Tensor) -> bool:
    is_shaped = outputs.shape == targets.shape and targets.ndim == 2 and targets.shape[1] > 1
    return is_shaped and bool((targets >= 0).all() and ((targets.sum(1) - 1).abs() < 1e-3).all())


def _accuracy(outputs: Tensor, targets: Tensor, is_classification: bool) -> float:
    if outputs.numel() == targets.numel():
        if not is_classification and not _is_distribution(outputs, targets.float()):
            return int(((outputs > 0) == (_like(outputs, targets) > 0.5)).sum()) / targets.numel()
        targets = targets.argmax(1)
    is_right = _classes_second(outputs, targets).argmax(1) == targets
    return int(is_right.sum()) / max(int((targets != IGNORED_LABEL).sum()), 1)


def _check_classes(outputs: Tensor, targets: Tensor, dataset: Dataset, shapes: str) -> None:
    is_second = outputs.ndim > 1 and (outputs.shape[0], *outputs.shape[2:]) == targets.shape
    is_last = outputs.ndim > 2 and outputs.shape[:-1] == targets.shape
    if is_second and is_last:
        raise UserError(
            f"{shapes}, which does not show which axis holds the classes. Give the model one more class, or "
            "give your own train.loss and train.metric."
        )
    if not (is_second or is_last) or _classes_second(outputs, targets).shape[1] < dataset.classes:
        raise ValueError(
            f"it gives shape {tuple(outputs.shape)} for {len(targets)} samples of {dataset.classes} classes"
        )
    for labels in (dataset.train.labels, dataset.test.labels):
        if ((labels < 0) & ((labels != IGNORED_LABEL) | (labels.ndim == 1))).any():
            raise UserError(
                f"The labels of {dataset.name} are not class numbers from 0. Renumber them. In a sequence, "
                f"{IGNORED_LABEL} marks padding."
            )
