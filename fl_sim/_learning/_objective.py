"""The loss that devices train on, and the metric that the server reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fl_sim._base._own._part import OwnPart
from fl_sim._data._dataset import IGNORED_LABEL, Dataset
from fl_sim._settings._settings import Train, is_import_path

SCORING_BATCH = 500
ELEMENTWISE_LOSSES: dict[str, Callable[..., Tensor]] = {
    "binary-cross-entropy": functional.binary_cross_entropy_with_logits,
    "mse": functional.mse_loss,
    "mae": functional.l1_loss,
}


def outputs_of(model: Callable[[Tensor], Any], inputs: Tensor) -> Any:
    return scores_in(model(inputs))


def scores_in(outputs: Any) -> Any:
    """Hugging Face's models wrap their scores."""
    return getattr(outputs, "logits", outputs)


def output_width(train: Train, dataset: Dataset) -> int:
    """The outputs that a built-in model needs."""
    labels = dataset.train.labels
    is_elementwise = train.loss in ELEMENTWISE_LOSSES or labels.dtype.kind == "f"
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
        if self.train.loss in ELEMENTWISE_LOSSES:
            return ELEMENTWISE_LOSSES[self.train.loss](outputs, _like(outputs, targets))
        if targets.ndim > 1 and bool((targets == IGNORED_LABEL).all()):
            return outputs.sum() * 0.0  # type: ignore[no-any-return]
        return functional.cross_entropy(classes_second(outputs, targets), targets)

    @torch.no_grad()
    def score(self, outputs: Tensor, targets: Tensor) -> tuple[float, float]:
        """The metric and the mean loss."""
        loss = self.loss(outputs, targets).item()
        return self._metric(outputs, targets, loss) if math.isfinite(loss) else math.nan, loss

    @torch.no_grad()
    def mean_loss(self, model: nn.Module, inputs: Tensor, targets: Tensor) -> float:
        model.eval()
        outputs = torch.cat([outputs_of(model, batch) for batch in inputs.split(SCORING_BATCH)])
        return self.loss(outputs, targets).item()

    def _metric(self, outputs: Tensor, targets: Tensor, loss: float) -> float:
        name = self.train.metric_name
        if self.own_metric:
            with self.own_metric.errors():
                value = float(self.own_metric(outputs, targets))
            if not math.isfinite(value):
                raise self.own_metric.refuse(f"gave {value}. Return a finite number.")
            return value
        if name == "accuracy":
            return _accuracy(outputs, targets, self.train.loss)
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


def classes_second(outputs: Tensor, targets: Tensor) -> Tensor:
    """torch wants (batch, class, token), and most models give (batch, token, class)."""
    return outputs.movedim(-1, 1) if outputs.ndim > 2 and outputs.shape[:-1] == targets.shape else outputs


def is_distribution(outputs: Tensor, targets: Tensor) -> bool:
    is_shaped = outputs.shape == targets.shape and targets.ndim == 2 and targets.shape[1] > 1
    return is_shaped and bool((targets >= 0).all() and ((targets.sum(1) - 1).abs() < 1e-3).all())


def _accuracy(outputs: Tensor, targets: Tensor, loss: str) -> float:
    if outputs.numel() == targets.numel():
        if loss != "cross-entropy" and not is_distribution(outputs, targets.float()):
            middle = 0.0 if loss == "binary-cross-entropy" else 0.5
            return int(((outputs > middle) == (_like(outputs, targets) > 0.5)).sum()) / targets.numel()
        targets = targets.argmax(1)
    is_right = classes_second(outputs, targets).argmax(1) == targets
    return int(is_right.sum()) / max(int((targets != IGNORED_LABEL).sum()), 1)
