"""The server of one run: its strategy inside the plug-in's wrapper, and the user's parts that it calls."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp.strategy import Strategy

from fl_sim._base._errors import RunWarning
from fl_sim._base._own._part import OwnPart, restore_memories, saved_memories
from fl_sim._base._seeding import seeded_globals
from fl_sim._learning import _aggregation
from fl_sim._learning._models import Weights
from fl_sim._settings._cell import wrapper_options
from fl_sim._settings._own_cell import OwnCell
from fl_sim._settings._settings import is_import_path
from fl_sim._simulation._engines._device_grid import DeviceGrid
from fl_sim._simulation._engines._direct import DirectEngine, needs_messages
from fl_sim._simulation._engines._local import LocalGrid
from fl_sim._simulation._experiment import Experiment, cohort_size
from fl_sim._store._checkpoint import Checkpoint
from strategies import ResourceAware
from strategies._internal import OptionUnitWarning, direct_rounds, expect_work, upload_bits, values_of

_REPLY_TIMEOUT_S = 24 * 3600.0


class Server:
    """Building one checks all that can be checked before the first round."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, settings = experiment, experiment.settings
        self._own_strategy, self._inner = build_strategy(experiment)
        self._averaged_buffers = (
            experiment.buffers if _aggregation.leaves_buffers_to_us(self._inner) else set()
        )
        self._cell, sizes = OwnCell(settings), experiment.recipe.partition.sizes
        options = wrapper_options(settings, experiment.fleet, sizes, experiment.work, self._cell)
        self._fleet, self._has_warned = options["fleet"], False
        with warnings.catch_warnings(action="ignore", category=OptionUnitWarning):  # the settings have warned
            self.strategy = ResourceAware(self._inner, **options)
        workload = experiment.workload
        bits = workload.upload_bits or upload_bits(experiment.initial_weights, options["compression"])
        self._work = bits, workload.passes(settings.train, sizes)
        expect_work(self.strategy, *self._work)
        self._direct: DirectEngine | None = None
        others = (self._own_strategy, experiment.recipe.objective.own_metric)
        self.own_parts = [*self._cell.parts, *experiment.device_parts, *filter(None, others)]

    def train_round(self, grid: DeviceGrid, server_round: int, weights: Weights) -> Weights:
        grid.server_round = server_round
        self._cell.begin_round(server_round, self._fleet)
        if isinstance(grid, LocalGrid) and not needs_messages(self._experiment.settings):
            if self._direct is None:
                self._direct = DirectEngine(grid, direct_rounds(self.strategy, *self._work), self._inner)
            arrays, replies = self._direct.train_round(server_round, weights)
        else:
            arrays, replies = self._exchange_messages(grid, server_round, weights)
        if arrays is None:
            return weights
        with self._own_step("reading the model", server_round):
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

    def _exchange_messages(
        self, grid: DeviceGrid, server_round: int, weights: Weights
    ) -> tuple[ArrayRecord | None, list[Message]]:
        with self._own_step("configuring", server_round):
            sent = grid.model_record(weights)
            messages = list(self.strategy.configure_train(server_round, sent, ConfigRecord(), grid))
        if self._own_strategy and self._experiment.settings.radio.downlink and not self._has_warned:
            self._warn_of_free_arrays(messages)
        replies = grid.send_and_receive(messages, timeout=_REPLY_TIMEOUT_S)
        with self._own_step("aggregating", server_round):
            return self.strategy.aggregate_train(server_round, replies)[0], replies

    def _warn_of_free_arrays(self, messages: list[Message]) -> None:
        if any(len(message.content.array_records) > 1 for message in messages):
            self._has_warned = True
            warnings.warn(
                "The strategy sends arrays beside the model, and radio.downlink charges only the model. "
                "So the broadcast's time and energy are too low.",
                RunWarning,
                stacklevel=2,
            )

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


def build_strategy(experiment: Experiment) -> tuple[OwnPart | None, Strategy]:
    settings = experiment.settings
    if not is_import_path(settings.aggregation.name):
        return None, _aggregation.inner_strategy(
            settings.aggregation, cohort_size(settings, len(experiment.fleet))
        )
    from fl_sim._learning._own_aggregation import own_strategy

    return own_strategy(settings, experiment.initial_weights)


def _check_model(strategy: OwnPart, aggregated: Weights, before: Weights) -> None:
    if {k: v.shape for k, v in aggregated.items()} != {k: v.shape for k, v in before.items()}:
        raise strategy.refuse("returned arrays with other names or shapes than the model's.")
    for name, array in aggregated.items():
        if name.endswith("running_var") and (array < 0).any():
            raise strategy.refuse(
                f"took the variance {name} below zero. Step only the parameters, and average the statistics."
            )
