"""What a tuning is asked: its goal, its axes, and the settings that it starts from."""

import math
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from fl_sim._analysis._groups import setting_text
from fl_sim._analysis._metric import Metric, metric_of
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._settings._settings import Settings
from fl_sim._settings._settings_io import load_settings, settings_from, updated, with_paths_from
from fl_sim._store._identity import run_identity
from fl_sim._store._runs import load_run
from fl_sim._study._own_code import OwnCode
from fl_sim._tune._axes import (
    BATCH,
    COHORT,
    WEIGHT,
    Axis,
    default_axes,
    is_switched_off,
    parse_axis,
    switched_on,
)

# Settings by their dotted keys, which replace those of the start.
Choice = dict[str, Any]

DEFAULT_HOLD_ROUNDS = 5
DEFAULT_ROUNDS = 500
SEARCH_SEEDS = 3
VALIDATION = "data.validation-samples"
_SEED_BLOCK, _FIRST_FINAL, _FIRST_FRESH = 1000, 100, 500


@dataclass(frozen=True)
class Goal:
    """`least` is energy or time. `within_s` limits the mean simulated time."""

    target: float
    hold_rounds: int
    least: str = "energy"
    within_s: float | None = None


@dataclass(frozen=True)
class Request:
    """What the command line gave."""

    config: Path | None = None
    overrides: Mapping[str, Any] | None = None
    vary: Sequence[str] = ()
    accuracy: float | None = None
    hold_rounds: int | None = None
    least: str = "energy"
    within_s: float | None = None
    fresh_seeds: int = 10
    sampler: str = "tpe"


@dataclass(frozen=True)
class Task:
    """`start` has every setting, with the goal as its stop. `resolved` also fills in the unset ones.

    `switches` make the axes take effect.
    `for_validation` are the changes for runs that choose. The data's `checksums` go by whether a run is one
    of those, and are None if an axis changes the data.
    """

    name: str
    goal: Goal
    metric: Metric
    start: dict[str, Any]
    resolved: dict[str, Any]
    axes: tuple[Axis, ...]
    switches: Choice
    for_validation: Choice
    checksums: Mapping[bool, str | None]
    fresh_count: int
    sampler: str
    identity: dict[str, Any]

    @property
    def weight_axis(self) -> Axis | None:
        return next((axis for axis in self.axes if axis.key == WEIGHT), None)

    @property
    def search_seeds(self) -> range:
        return self._seeds(0, SEARCH_SEEDS)

    def final_seeds(self, count: int) -> range:
        return self._seeds(_FIRST_FINAL, count)

    @property
    def fresh_seeds(self) -> range:
        return self._seeds(_FIRST_FRESH, self.fresh_count)

    @property
    def goal_text(self) -> str:
        goal = self.goal
        within = f", within {goal.within_s:g} s" if goal.within_s else ""
        return f"the least {goal.least} to {self.metric.goal_phrase(goal.target, goal.hold_rounds)}{within}"

    def start_text(self, key: str) -> str:
        if switched_on([key], self.start, ()):
            return "off"
        value = self.resolved.get(key, "")
        return "full" if key == BATCH and value == "" else setting_text(value)

    def settings(self, choice: Choice, seed: int) -> dict[str, Any]:
        """Only a fresh seed is scored on the test set."""
        return (
            self.start | choice | ({} if seed in self.fresh_seeds else self.for_validation) | {"seed": seed}
        )

    def _seeds(self, offset: int, count: int) -> range:
        first = _SEED_BLOCK * (self.start["seed"] % 2**40 + 1) + offset
        return range(first, first + count)


def checked_task(request: Request) -> Task:
    """Makes every check that a run makes before its first round."""
    fixed = with_paths_from(Path.cwd(), request.overrides or {})
    given = load_settings(request.config, fixed)
    goal = _goal(request, given)
    stop = {"stop.accuracy": goal.target, "stop.hold-rounds": goal.hold_rounds}
    rounds = given.rounds if "rounds" in given.model_fields_set else max(DEFAULT_ROUNDS, 4 * goal.hold_rounds)
    start = updated(given, stop | {"rounds": rounds, VALIDATION: "", "out": ""})
    _check_start(start, goal)
    own_axes = _own_axes(request.vary, start, fixed)

    from fl_sim._simulation._runner import create_run, new_experiment

    # The torch device may exist only on the cluster.
    on_cpu = updated(start, {"train.device": "cpu"})
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no effect ")  # an axis may switch it on. Trials will tell.
        folder, experiment = create_run(updated(on_cpu, {"out": scratch}))
        probe = load_run(folder)
    sizes = experiment.recipe.partition.sizes
    count = given.data.validation_samples or max(
        min(probe.summary["data"]["test_samples"], len(experiment.dataset.train) // 5), 1
    )
    for_validation = {VALIDATION: count, "rounds": rounds // 2}
    share = (len(experiment.dataset.train) - count) / (sizes.max() if start.data.reuse else sizes.sum())
    if 0 < share < 1 and start.data.samples_per_device:
        for_validation["data.samples-per-device"] = max(math.floor(share * start.data.samples_per_device), 1)
    validated = new_experiment(updated(on_cpu, for_validation))
    if (left := validated.recipe.partition.sizes.sum()) < sizes.sum():
        message = (
            f"To set {count:,} samples aside for validation, the search trains on {left:,} of the devices' "
            f"{sizes.sum():,}. The confirmation trains on them all."
        )
        warnings.warn(message, RunWarning, stacklevel=2)

    usual = default_axes(experiment.settings, int(sizes.max()), goal.within_s is not None)
    axes = {
        axis.key: axis for axis in usual if axis.key not in fixed and not is_switched_off(axis.key, fixed)
    }
    if "train.local-steps" in own_axes:
        axes.pop("train.local-iterations", None)
    axes |= own_axes
    if not axes:
        raise UserError("--set has fixed every axis, so there is nothing to tune. Add one with --vary.")
    values = start.flat()
    switches = switched_on([*axes, *fixed], values, [*fixed, *axes])
    cohort = {COHORT: axes[COHORT].values[-1]} if COHORT in axes else {}
    for axis in own_axes.values():
        for value in axis.values:
            _check_value(on_cpu.flat() | switches | cohort, axis.key, value)
    varies_data = any(key.startswith(("data.name", "data.dir", "data.options")) for key in axes)
    checksums = {False: experiment.dataset.checksum, True: validated.dataset.checksum}
    code = OwnCode()
    identity = run_identity(start, experiment.dataset.checksum) | asdict(goal) | for_validation
    identity |= {key: values[key] for key in ("rounds", "stop.energy-j", "stop.time-s")}
    identity |= {f"the range of {key}": str(axis) for key, axis in axes.items()} | {"switches": switches}
    listed = [{axis.key: value} for axis in axes.values() if not axis.is_range for value in axis.values]
    identity |= {"your code": [code.of(values | one) for one in ({}, *listed)], "sampler": request.sampler}
    return Task(
        name=start.name or (request.config.stem if request.config else start.data.name),
        goal=goal,
        metric=metric_of(probe),
        start=values,
        resolved=experiment.settings.flat(),
        axes=tuple(axes.values()),
        switches=switches,
        for_validation=for_validation,
        checksums=dict.fromkeys(checksums) if varies_data else checksums,
        fresh_count=request.fresh_seeds,
        sampler=request.sampler,
        identity=identity,
    )


def _goal(request: Request, given: Settings) -> Goal:
    target = given.stop.accuracy if request.accuracy is None else request.accuracy
    if target is None:
        raise UserError("There is no target. Give the accuracy to hold, as in --accuracy 0.9.")
    if request.within_s is not None and not 0 < request.within_s < math.inf:
        raise UserError(f"--within-s is {request.within_s:g}. Give a number of simulated seconds above 0.")
    if request.within_s and request.least == "time":
        raise UserError(
            "--within-s limits the time while energy is minimised. With --least time, leave it out."
        )
    # A run's config.toml lists the default of 1 even if the run had no target.
    is_own = "hold_rounds" in given.stop.model_fields_set and (
        given.stop.accuracy or given.stop.hold_rounds > 1
    )
    hold_rounds = request.hold_rounds or (given.stop.hold_rounds if is_own else DEFAULT_HOLD_ROUNDS)
    return Goal(target, hold_rounds, request.least, request.within_s)


def _check_start(start: Settings, goal: Goal) -> None:
    if start.engine != "local":
        raise UserError(
            f"engine is {start.engine!r}, which would start Flower's runtime for every trial. Add "
            "--set engine=local, which gives the same ledger. For a cluster, use --ray-address."
        )
    if start.rounds < 2 * goal.hold_rounds:
        raise UserError(
            f"rounds is {start.rounds}, and a trial must hold the target for {goal.hold_rounds} rounds "
            "within half of them. Raise rounds."
        )


def _own_axes(texts: Sequence[str], start: Settings, fixed: Mapping[str, Any]) -> dict[str, Axis]:
    axes: dict[str, Axis] = {}
    for text in texts:
        axis = parse_axis(text, start.flat())
        if axis.key in axes or axis.key in fixed:
            raise UserError(f"{axis.key} is given twice, with --vary or --set. Keep one.")
        axes[axis.key] = axis
    return axes


def _check_value(values: Mapping[str, Any], key: str, value: Any) -> None:
    from fl_sim._simulation._runner import new_experiment

    try:
        train = new_experiment(settings_from({**values, key: value})).settings.train
    except ValueError as error:
        raise UserError(f"With the ranges of --vary, a trial cannot run: {error}") from None
    if key == "train.loss" and train.metric_name != settings_from(values).train.metric_name:
        raise UserError("With --vary train.loss, the metric would change along with it. Set train.metric.")
