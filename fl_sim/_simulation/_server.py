"""The server of one run: its strategy inside the plug-in's wrapper, and the user's parts that it calls."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp.strategy import Strategy

from fl_sim._base._flower_internals import allow_messages
from fl_sim._base._own._part import OwnPart, restore_memories, saved_memories
from fl_sim._base._seeding import seeded_globals
from fl_sim._learning import _aggregation
from fl_sim._learning._models import Weights
from fl_sim._settings._cell import wrapper_options
from fl_sim._settings._own_cell import OwnCell
from fl_sim._settings._settings import is_import_path
from fl_sim._simulation._engines._client import read_order
from fl_sim._simulation._engines._device_grid import DeviceGrid
from fl_sim._simulation._experiment import Experiment, cohort_size
from fl_sim._simulation._turn import tried_workload
from fl_sim._store._checkpoint import Checkpoint
from strategies import ResourceAware
from strategies._internal import OptionUnitWarning, expect_work, record_of, upload_bits, values_of

_REPLY_TIMEOUT_S = 24 * 3600.0


class Server:
    """Building one checks all that can be checked before the first round."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, settings = experiment, experiment.settings
        self._own_strategy, self._inner = _strategy(experiment)
        self._averaged_buffers = (
            experiment.buffers if _aggregation.leaves_buffers_to_us(self._inner) else set()
        )
        self._cell, sizes = OwnCell(settings), experiment.recipe.partition.sizes
        options = wrapper_options(settings, experiment.fleet, sizes, experiment.work, self._cell)
        self._fleet = options["fleet"]
        with warnings.catch_warnings(action="ignore", category=OptionUnitWarning):  # the settings have warned
            self.strategy = ResourceAware(self._inner, **options)
        workload = experiment.workload
        bits = workload.upload_bits or upload_bits(experiment.initial_weights, options["compression"])
        expect_work(self.strategy, bits, workload.passes(settings.train, sizes))
        others = (self._own_strategy, experiment.recipe.objective.own_metric)
        self.own_parts = [*self._cell.parts, *experiment.device_parts, *filter(None, others)]

    def train_round(self, grid: DeviceGrid, server_round: int, weights: Weights) -> Weights:
        grid.server_round = server_round
        self._cell.begin_round(server_round, self._fleet)
        with self._own_step("configuring", server_round):
            sent = grid.model_record(weights)
            messages = self.strategy.configure_train(server_round, sent, ConfigRecord(), grid)
        replies = grid.send_and_receive(messages, timeout=_REPLY_TIMEOUT_S)
        with self._own_step("aggregating", server_round):
            arrays, _ = self.strategy.aggregate_train(server_round, replies)
            if arrays is None:
                return weights
            aggregated = values_of(arrays)
        aggregated |= _aggregation.plain_averages(replies, self._averaged_buffers)
        if self._own_strategy:
            _check_model(self._own_strategy, aggregated, weights)
        # Averaging turns integer buffers into floats, and FedAdam turns float32 into float64.
        return {
            name: np.asarray(
                aggregated[name] if old.dtype.kind == "f" else np.rint(aggregated[name]), old.dtype
            )
            for name, old in weights.items()
        }

    def save_to(self, state: Checkpoint) -> None:
        state.stop_reason, state.own = self.strategy.stop_reason, saved_memories(self.own_parts)
        state.optimiser = {} if self._own_strategy else _aggregation.optimiser_state(self._inner)

    def restore_from(self, state: Checkpoint) -> None:
        _aggregation.restore_optimiser(self._inner, state.optimiser)
        restore_memories(self.own_parts, state.own)

    @contextmanager
    def _own_step(self, purpose: str, server_round: int) -> Iterator[None]:
        if self._own_strategy is None:
            yield
            return
        with (
            seeded_globals(self._experiment.settings.seed, purpose, server_round),
            self._own_strategy.errors(),
        ):
            yield


def with_known_workload(experiment: Experiment) -> Experiment:
    """Find out what only trying the user's own parts can tell."""
    workload = tried_workload(experiment, lambda: _first_config(experiment))
    if is_import_path(experiment.settings.aggregation.name):
        from fl_sim._learning._own_aggregation import may_pick_devices

        workload = replace(workload, strategy_picks_devices=may_pick_devices(_strategy(experiment)[1]))
    return replace(experiment, workload=workload)


def _strategy(experiment: Experiment) -> tuple[OwnPart | None, Strategy]:
    settings = experiment.settings
    if not is_import_path(settings.aggregation.name):
        return None, _aggregation.inner_strategy(
            settings.aggregation, cohort_size(settings, len(experiment.fleet))
        )
    from fl_sim._learning._own_aggregation import own_strategy

    return own_strategy(settings, experiment.initial_weights)


def _first_config(experiment: Experiment) -> dict[str, Any]:
    """What a spare copy of the strategy sends a device in the first round."""
    allow_messages()
    part, strategy = _strategy(experiment)
    grid, model = _SilentGrid(len(experiment.fleet)), record_of(experiment.initial_weights.items())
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


def _check_model(strategy: OwnPart, aggregated: Weights, before: Weights) -> None:
    if {k: v.shape for k, v in aggregated.items()} != {k: v.shape for k, v in before.items()}:
        raise strategy.refuse("returned arrays with other names or shapes than the model's.")
    for name, array in aggregated.items():
        if name.endswith("running_var") and (array < 0).any():
            raise strategy.refuse(
                f"took the variance {name} below zero. Step only the parameters, and average the statistics."
            )
