"""What a run's `accuracy` column holds: accuracy itself, or a user's own metric."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from allocator._internal import Floats
from fl_sim._base._errors import UserError
from fl_sim._store._runs import Run


@dataclass(frozen=True)
class Metric:
    """Accuracy is a fraction, shown as a percentage. A user's own metric is any number, shown as it is."""

    name: str
    higher_is_better: bool = True
    is_own: bool = True

    @property
    def sign(self) -> int:
        """Multiplied by this, a higher value is always better."""
        return 1 if self.higher_is_better else -1

    @property
    def title(self) -> str:
        return self.name if self.is_own else "Accuracy"

    @property
    def axis_title(self) -> str:
        return f"Test {self.name}" + ("" if self.is_own else " (%)")

    @property
    def reaching(self) -> str:
        return "at or above" if self.higher_is_better else "at or below"

    def drawn(self, values: ArrayLike) -> Floats:
        """As an axis shows them. An interval of accuracy ends at 0 and at 100%."""
        stored = np.asarray(values, dtype=float)
        return stored if self.is_own else 100 * stored.clip(0, 1)

    def value_text(self, value: float) -> str:
        return format(value, ".4g" if self.is_own else ".2%")

    def target_text(self, target: float) -> str:
        return f"{target:.10g}" if self.is_own else f"{100 * target:.10g}%"

    def named_target(self, target: float) -> str:
        """For a heading, in which a percentage needs no name."""
        return f"{self.name} {self.target_text(target)}" if self.is_own else self.target_text(target)

    def target_phrase(self, target: float) -> str:
        return self.named_target(target) + ("" if self.is_own else " accuracy")

    def goal(self, target: float, hold_rounds: int) -> str:
        """What follows "cost to" in a heading."""
        named = self.named_target(target)
        return named if hold_rounds == 1 else f"hold {named} for {hold_rounds:,} rounds"

    def goal_phrase(self, target: float, hold_rounds: int) -> str:
        """What follows "cost to" in a sentence."""
        phrase = self.target_phrase(target)
        return f"first reach {phrase}" if hold_rounds == 1 else f"hold {phrase} for {hold_rounds:,} rounds"

    def checked_targets(self, targets: Iterable[float]) -> list[float]:
        """From the easiest to the hardest, each once."""
        checked = sorted({float(target) for target in targets}, reverse=not self.higher_is_better)
        for target in checked:
            if self.is_own and not math.isfinite(target):
                raise UserError(f"The target of {self.name} is {target:g}. Give a finite number.")
            if not self.is_own and not 0.0 < target <= 1.0:
                example = f"{target / 100:g} for {target:g}%" if 1.0 < target <= 100.0 else "0.9 for 90%"
                raise UserError(
                    f"The target accuracy is {target:g}. Give a fraction up to 1, such as {example}."
                )
        return checked


ACCURACY = Metric("accuracy", is_own=False)
# Checks targets before any run can say what it measures.
UNKNOWN_METRIC = Metric("the metric")


def metric_of(run: Run) -> Metric:
    own = run.summary.get("metric")
    return Metric(str(own["name"]), bool(own["higher_is_better"])) if own else ACCURACY


def shared_metric(runs: Iterable[Run]) -> Metric:
    """The one metric that a target can refer to."""
    metrics = list(dict.fromkeys(map(metric_of, runs)))
    if len(metrics) > 1:
        raise UserError(
            f"These runs have different metrics ({', '.join(metric.name for metric in metrics)}), so no "
            "target fits them all. Give the runs of one metric at a time."
        )
    return metrics[0] if metrics else ACCURACY
