"""The settings that a tuning varies, and their ranges."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from fl_sim._analysis._groups import setting_text
from fl_sim._base._errors import UserError
from fl_sim._settings._settings import Settings, is_import_path
from fl_sim._settings._settings_io import known_key, parse_assignments, settings_from, with_paths_from
from strategies._internal import is_number, quoted

WEIGHT = "allocation.energy-weight"
BITS = "compression.bits"
BATCH = "train.batch-size"
COHORT = "selection.count"
MOMENTUM = "aggregation.server-momentum"
# A setting that does nothing until another is changed from its plain value.
_SWITCHES = {
    COHORT: ("selection.name", "all", "random"),
    MOMENTUM: ("aggregation.name", "fedavg", "fedavgm"),
}
_RESERVED = {
    "seed": "Tuning draws its own seeds",
    "name": "It changes no result",
    "out": "Choose the folder with --out",
    "engine": "It changes no result",
    "rounds": "It is only a limit, since a run stops once it holds the target",
    "stop.accuracy": "Give the target with --accuracy",
    "stop.hold-rounds": "Give it with --hold-rounds",
    **dict.fromkeys(
        ("data.validation-samples", "train.metric", "train.metric-goal"), "All trials must be scored alike"
    ),
}
_EXAMPLES = "such as train.learning-rate=0.01..3 or selection.name=random,price-aware"
_LOG_FROM_RATIO = 4
_MOST_QUANTISED_BITS = 16


@dataclass(frozen=True)
class Axis:
    """`values` are the two ends if it `is_range`, and otherwise all the choices."""

    key: str
    values: tuple[Any, ...]
    is_range: bool = True

    def __str__(self) -> str:
        return (" to " if self.is_range else ", ").join(map(setting_text, self.values))

    @property
    def distribution(self) -> BaseDistribution:
        """Choices go by their position, since Optuna takes 1, 1.0 and true for the same."""
        if not self.is_range:
            return CategoricalDistribution(range(len(self.values)))
        low, high = self.values
        return (IntDistribution if self._is_whole else FloatDistribution)(low, high, log=self._is_log)

    @property
    def middle(self) -> Any:
        """As Optuna would draw it."""
        if not self.is_range:
            return 0
        low, high = self.values
        middle = math.sqrt(low * high) if self._is_log else (low + high) / 2
        return round(middle) if self._is_whole else middle

    def value(self, drawn: Any) -> Any:
        """The setting for Optuna's draw, rounded to about a hundredth of the range."""
        if not self.is_range:
            return self.values[drawn]
        if self._is_whole:
            return 32 if self.key == BITS and drawn > _MOST_QUANTISED_BITS else drawn
        low, high = self.values
        scale = drawn if self._is_log else high - low
        return min(max(round(drawn, 1 - math.floor(math.log10(scale))), low), high)

    @property
    def _is_whole(self) -> bool:
        return all(isinstance(end, int) for end in self.values)

    @property
    def _is_log(self) -> bool:
        return bool(self.values[0] > 0 and self.values[1] >= _LOG_FROM_RATIO * self.values[0])


def default_axes(resolved: Settings, most_samples: int, has_time_limit: bool) -> list[Axis]:
    """Those that apply to these settings. `most_samples` are the largest device's."""
    train, devices = resolved.train, resolved.fleet.devices or 1
    rate, steps = train.learning_rate or 0.0, train.local_steps
    ranges: dict[str, tuple[Any, Any]] = {}
    if steps:
        ranges["train.local-steps"] = 1, max(4 * steps, 50)
    else:
        ranges["train.local-iterations"] = 1, max(train.local_iterations, 10)
    ranges[BATCH] = min(8, max(most_samples // 8, 2)), most_samples
    ranges["train.learning-rate"] = float(f"{rate / 25:.2g}"), float(f"{rate * 4:.2g}")
    if not is_import_path(resolved.selection.name):
        ranges[COHORT] = max(min(devices // 25, 10), 1), min(devices, resolved.selection.pool or devices)
    if resolved.radio.payload_bits is None and resolved.compression.name is None:
        ranges[BITS] = 2, _MOST_QUANTISED_BITS
    if resolved.aggregation.name in ("fedavg", "fedavgm"):
        ranges[MOMENTUM] = 0.0, 0.95
    # With no limit, the highest weight always wins. Beyond this one, time grows for very little saving.
    ranges[WEIGHT] = 0.01, 0.999999 if has_time_limit else 0.9999
    return [Axis(key, ends) for key, ends in ranges.items() if ends[0] < ends[1]]


def switched_on(keys: Iterable[str], values: Mapping[str, Any], fixed: Iterable[str]) -> dict[str, Any]:
    """What must change for these settings to have an effect, unless the user has fixed it."""
    switches = [_SWITCHES[key] for key in keys if key in _SWITCHES]
    return {name: on for name, plain, on in switches if values[name] == plain and name not in fixed}


def is_switched_off(key: str, fixed: Mapping[str, Any]) -> bool:
    return key in _SWITCHES and fixed.get(_SWITCHES[key][0]) == _SWITCHES[key][1]


def parse_axis(text: str, values: Mapping[str, Any]) -> Axis:
    """From KEY=LOW..HIGH or KEY=A,B,C. `values` are the other settings, with which each end is checked."""
    given_key, equals, given = text.partition("=")
    if not equals:
        raise UserError(f"--vary {quoted(text)} has no values. Give a range or a list, {_EXAMPLES}.")
    key = known_key(given_key)
    if key in _RESERVED:
        raise UserError(f"--vary cannot take {key}. {_RESERVED[key]}.")
    is_range = ".." in given and "/" not in given
    try:
        typed = [_typed(key, part, values) for part in given.split(".." if is_range else ",")]
    except UserError as error:
        raise UserError(f"In --vary {quoted(text)}: {error}") from None
    if not is_range:
        if len(set(map(repr, typed))) < max(len(typed), 2):
            raise UserError(
                f"--vary {quoted(text)} needs two or more different values, {_EXAMPLES}. "
                "To fix a setting, use --set."
            )
        return Axis(key, tuple(typed), is_range=False)
    if not (len(typed) == 2 and all(map(is_number, typed)) and typed[0] < typed[1]):
        raise UserError(f"--vary {quoted(text)} is no range. Give two numbers, the lower first, {_EXAMPLES}.")
    return Axis(key, tuple(typed if type(typed[0]) is type(typed[1]) else map(float, typed)))


def _typed(key: str, text: str, values: Mapping[str, Any]) -> Any:
    given = with_paths_from(Path.cwd(), parse_assignments([f"{key}={text}"]))
    return settings_from({**values, **given}).flat().get(key, "")
