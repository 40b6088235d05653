"""A sweep for TensorBoard's HParams view: one row per run, with the settings that differ and what it cost."""

import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tensorboard.plugins.hparams import summary_v2 as hp

from fl_sim._analysis._cost_to_accuracy import group_costs, targets_for
from fl_sim._analysis._groups import Group, distinguishing_keys, group_runs, setting_text
from fl_sim._analysis._metric import Metric
from fl_sim._store._runs import Run
from strategies._internal import event_file_name, file_header, is_number, scalar_event, summary_event

_TOTALS = {"energy_j": "total_energy_j", "time_s": "total_time_s"}
# Enough to draw a curve. Each run's own events have every round.
_MAX_POINTS = 100


def write_hparams(directory: Path, runs: Sequence[Run], targets: Sequence[float], hold_rounds: int) -> None:
    """Replace `directory`, which so never shows a cell that the study no longer has."""
    shutil.rmtree(directory, ignore_errors=True)
    groups = group_runs(runs)
    members = [(group, run) for group in groups for run in group.runs]
    if not members:
        return
    columns = {
        key: [group.settings[key] for group, _ in members]
        for key in distinguishing_keys([g.settings for g in groups])
    }
    if any(run.label for run in runs):
        columns = {"variant": [run.label for _, run in members]} | columns
    columns["seed"] = [str(run.settings["seed"]) for _, run in members]
    if any(run.summary["status"] != "finished" for run in runs):
        columns["status"] = [run.summary["status"].replace("running", "failed") for _, run in members]
    columns = {key: _of_one_type(values) for key, values in columns.items()}

    targets = targets_for(groups, targets, hold_rounds)
    tags = [*dict.fromkeys(group.metric.name for group in groups), *_TOTALS]
    tags += [_tag(cost, target, groups[0].metric, hold_rounds) for target in targets for cost in _TOTALS]
    config = hp.hparams_config_pb(
        [hp.HParam(key, hp.Discrete(set(values))) for key, values in columns.items()], map(hp.Metric, tags)
    )
    _write(directory, [summary_event(0, config.value)])
    for index, (group, run) in enumerate(members):
        start = hp.hparams_pb({key: values[index] for key, values in columns.items()}, run.folder.name)
        metrics = _metrics(group, run, targets, hold_rounds)
        _write(directory / run.folder.name, [summary_event(0, start.value), *metrics])


def _of_one_type(values: list[Any]) -> list[Any]:
    """A column holds numbers or text, and a number that is sometimes unset has to be text."""
    if all(map(is_number, values)):
        return [float(value) for value in values]
    return [setting_text(value) for value in values]


def _metrics(group: Group, run: Run, targets: Sequence[float], hold_rounds: int) -> Iterator[bytes]:
    """HParams shows each metric's last value. A target that was missed has none."""
    stride = max(math.ceil(len(run.rounds) / _MAX_POINTS), 1)
    columns = {group.metric.name: "accuracy"} | _TOTALS
    for row in run.rounds.iloc[::-stride].iloc[::-1].to_dict("records"):
        yield scalar_event(row["round"], {tag: row[column] for tag, column in columns.items()})
    for row in group_costs([Group("", "", group.settings, (run,))], targets, hold_rounds).to_dict("records"):
        if row["reached"]:
            costs = {_tag(cost, row["target"], group.metric, hold_rounds): row[cost] for cost in _TOTALS}
            yield scalar_event(int(row["rounds"]), costs)


def _tag(cost: str, target: float, metric: Metric, hold_rounds: int) -> str:
    return f"{cost} to {metric.goal(target, hold_rounds)}"


def _write(directory: Path, events: Sequence[bytes]) -> None:
    directory.mkdir(exist_ok=True)
    (directory / event_file_name()).write_bytes(b"".join([file_header(), *events]))
