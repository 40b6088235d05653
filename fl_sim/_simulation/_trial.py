"""Find out, before a run starts, what only trying the user's own parts can tell."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._flower_internals import allow_messages
from fl_sim._base._seeding import seeded_globals
from fl_sim._learning._models import Weights
from fl_sim._settings._local_work import Workload
from fl_sim._settings._settings import is_import_path
from fl_sim._simulation._engines._client import read_order
from fl_sim._simulation._engines._device_grid import DeviceGrid
from fl_sim._simulation._experiment import Experiment
from fl_sim._simulation._server import build_strategy
from fl_sim._simulation._turn import Order, Turn, take_turn, train_alone
from strategies._internal import UPLOAD_BITS_METRIC, record_of, upload_bits


def with_known_workload(experiment: Experiment) -> Experiment:
    workload = experiment.workload
    if experiment.own_training or experiment.own_compression:
        workload = _tried_workload(experiment)
    if is_import_path(experiment.settings.aggregation.name):
        from fl_sim._learning._own_aggregation import may_pick_devices

        workload = replace(workload, strategy_picks_devices=may_pick_devices(build_strategy(experiment)[1]))
    return replace(experiment, workload=workload)


def _tried_workload(experiment: Experiment) -> Workload:
    """Let a device of middle size take a turn, so that the first allocation plans for the right work."""
    recipe, sizes = experiment.recipe, experiment.recipe.partition.sizes
    device = int(np.argsort(sizes, kind="stable")[len(sizes) // 2])
    order = Order(1, device, experiment.initial_weights, _first_config(experiment))
    turn = _tried_turn(experiment, order)
    if turn.other_uploads and experiment.settings.compression.is_built_in:
        raise UserError(
            "train.function uploads arrays beside the model, and the built-in compression takes only a "
            "model. Unset compression.bits and keep-fraction."
        )
    if experiment.own_training and order.proximal_mu:
        _warn_if_no_proximal_term(experiment, order, turn)
    bits = turn.metrics.get(UPLOAD_BITS_METRIC)
    if bits is None and turn.other_uploads:
        bits = sum(upload_bits(arrays, None) for arrays in (turn.weights, *turn.other_uploads.values()))
    scale = turn.metrics["local-iterations"] / recipe.passes(recipe.samples(device))
    return replace(experiment.workload, work_scale=scale or 1.0, upload_bits=bits)


def _tried_turn(experiment: Experiment, order: Order) -> Turn:
    """It leaves the parts as they were."""
    try:
        return take_turn(experiment, order, partial(train_alone, experiment), {}, {})
    finally:
        for part in experiment.device_parts:
            if experiment.settings.engine == "flower" and (changed := part.memory.changes()):
                part.memory.refusal = (
                    f"keeps something in {changed[0]}, which Flower's workers neither share nor checkpoint. "
                    "Keep it in the state that fl-sim passes in"
                )
            part.memory.forget()


def _warn_if_no_proximal_term(experiment: Experiment, order: Order, turn: Turn) -> None:
    zeros = dict.fromkeys(order.config.keys() & {"proximal-mu", "proximal_mu"}, 0.0)
    without = _tried_turn(experiment, order._replace(config=order.config | zeros))
    if all(map(np.array_equal, turn.weights.values(), without.weights.values())):
        warnings.warn(
            "In a trial, train.function gave the same model with FedProx's proximal-mu as without. Add the "
            'term to your loss, from task.config["proximal-mu"].',
            RunWarning,
            stacklevel=2,
        )


def _first_config(experiment: Experiment) -> dict[str, Any]:
    """What a spare copy of the strategy sends a device in the first round."""
    allow_messages()
    part, strategy = build_strategy(experiment)
    grid = _SilentGrid(len(experiment.fleet))
    model = grid.model_record(experiment.initial_weights)
    with seeded_globals(experiment.settings.seed, "configuring", 1), part.errors() if part else nullcontext():
        message = next(iter(strategy.configure_train(1, model, ConfigRecord(), grid)), None)
    config = {} if message is None else read_order(message, 0, 1, experiment)[1].config
    if part:
        part.memory.forget()
    return config


class _SilentGrid(DeviceGrid):
    def model_record(self, weights: Weights) -> ArrayRecord:
        return record_of(weights.items())

    def _deliver(self, messages: dict[int, Message], timeout_s: float | None) -> list[Message]:
        return []
