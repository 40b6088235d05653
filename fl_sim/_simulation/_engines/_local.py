"""The in-process engine. It trains a round's devices together, and answers any message through the mod."""

from functools import partial

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict

from fl_sim._base._flower_internals import LiveContent, allow_messages, live_record
from fl_sim._base._workers import Workers
from fl_sim._learning._model_state import hidden_state
from fl_sim._learning._models import Weights
from fl_sim._learning._training._cohort import Cohort
from fl_sim._learning._training._own import OwnUpdate
from fl_sim._learning._training._recipe import Update
from fl_sim._settings._settings import is_import_path
from fl_sim._simulation._engines._client import (
    TRAINING_STATE,
    kept_in,
    loss_reply,
    lost_upload_mod,
    read_order,
    training_records,
)
from fl_sim._simulation._engines._device_grid import DeviceGrid, device_context
from fl_sim._simulation._experiment import Experiment
from fl_sim._simulation._turn import Order, train_alone
from strategies import accounting_mod
from strategies._internal import INSTRUCTION_RECORD, entries, filled, record_of, records_of


class LocalGrid(DeviceGrid):
    def __init__(self, experiment: Experiment, threads: int) -> None:
        super().__init__(len(experiment.fleet), threads)
        allow_messages()
        self.experiment = experiment
        self.cohort = Cohort(experiment.settings.model.name, experiment.model, experiment.recipe, threads)
        self.own_workers = Workers(
            threads if experiment.recipe.can_train_in_workers else 1,
            lambda: hidden_state(experiment.model, experiment.device_parts),
            "training",
        )
        # A user's strategy may write to the arrays that it reads, so it gets Flower's own records.
        self.has_own_strategy = is_import_path(experiment.settings.aggregation.name)

    def close(self) -> None:
        self.cohort.close()
        self.own_workers.close()

    def model_record(self, weights: Weights) -> ArrayRecord:
        return record_of(weights.items()) if self.has_own_strategy else live_record(weights)

    def _deliver(self, messages: dict[int, Message], timeout_s: float | None) -> list[Message]:
        answer = partial(accounting_mod, call_next=_CohortHandler(self, messages))
        if self.experiment.own_compression:
            answer = partial(lost_upload_mod, call_next=answer)
        replies = []
        for device, message in messages.items():
            context = device_context(device, self.client_state.get(device) or filled(RecordDict, {}))
            replies.append(answer(message, context))
            if entries(context.state):
                self.client_state[device] = context.state
            else:
                self.client_state.pop(device, None)
        return replies


class _CohortHandler:
    """The clients' handler. The first device to reach it starts the training of all."""

    def __init__(self, grid: LocalGrid, messages: dict[int, Message]) -> None:
        self._grid, self._messages = grid, messages
        self._kinds = {d: _kind(message) if grid.has_own_strategy else () for d, message in messages.items()}
        self._orders: dict[tuple[object, ...], tuple[str, Order]] = {}
        self._updates: dict[int, Update | OwnUpdate] = {}

    def __call__(self, message: Message, context: Context) -> Message:
        grid = self._grid
        key, order = self._order(int(context.node_config["partition-id"]))
        if message.metadata.message_type != MessageType.TRAIN:
            return loss_reply(message, grid.experiment, order)
        records = training_records(grid.experiment, key, order, context.state, self._train, grid.model_record)
        return Message(
            filled(RecordDict if grid.has_own_strategy else LiveContent, records), reply_to=message
        )

    def _order(self, device: int) -> tuple[str, Order]:
        grid, kind = self._grid, self._kinds[device]
        if kind not in self._orders:
            self._orders[kind] = read_order(
                self._messages[device], device, grid.server_round, grid.experiment
            )
        key, (server_round, _, weights, config) = self._orders[kind]
        return key, Order(server_round, device, weights, config)

    def _train(self, order: Order, state: Weights) -> Update | OwnUpdate:
        if order.device not in self._updates:
            self._updates.update(
                self._own_updates() if self._grid.experiment.own_training else self._alike(order)
            )
        return self._updates.pop(order.device)

    def _alike(self, order: Order) -> dict[int, Update]:
        alike = [device for device, kind in self._kinds.items() if kind == self._kinds[order.device]]
        return self._grid.cohort.train(order.weights, alike, order.server_round, order.proximal_mu)

    def _own_updates(self) -> dict[int, OwnUpdate]:
        grid = self._grid

        def train_one(device: int) -> tuple[object, ...]:
            state = kept_in(grid.client_state.get(device), TRAINING_STATE)
            return tuple(train_alone(grid.experiment, self._order(device)[1], state))

        devices = [d for d, sent in self._messages.items() if sent.metadata.message_type == MessageType.TRAIN]
        updates = grid.own_workers.map(train_one, devices)
        return {device: OwnUpdate(*update) for device, update in zip(devices, updates, strict=True)}


def _kind(message: Message) -> tuple[object, ...]:
    """Equal for messages that ask for the same training."""
    configs = records_of(message.content, ConfigRecord)
    settings = [repr(entries(record)) for name, record in configs.items() if name != INSTRUCTION_RECORD]
    return (*map(id, records_of(message.content, ArrayRecord).values()), *settings)
