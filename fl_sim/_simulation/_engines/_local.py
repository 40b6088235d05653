"""The in-process engine. It trains a round's devices together, and each then replies through the mod."""

from functools import cached_property

from flwr.app import ArrayRecord, Context, Message, MessageType, RecordDict

from fl_sim._base._flower_internals import LiveContent, allow_messages, live_record
from fl_sim._learning._models import Weights, load_weights
from fl_sim._learning._training._autograd import score
from fl_sim._learning._training._cohort import Cohort
from fl_sim._learning._training._recipe import Update
from fl_sim._simulation._engines._device_grid import (
    DeviceGrid,
    device_context,
    loss_reply,
    round_and_mu,
    train_records,
)
from fl_sim._simulation._experiment import Experiment
from strategies import accounting_mod
from strategies._internal import entries, filled, values_of


class LocalGrid(DeviceGrid):
    def __init__(self, experiment: Experiment, threads: int) -> None:
        super().__init__(len(experiment.fleet))
        allow_messages()
        self._experiment = experiment
        self._cohort = Cohort(experiment.settings.model.name, experiment.model, experiment.recipe, threads)

    def close(self) -> None:
        self._cohort.close()

    def model_record(self, weights: Weights) -> ArrayRecord:
        return live_record(weights)

    def _deliver(self, messages: dict[int, Message], timeout_s: float | None) -> list[Message]:
        handler = _CohortHandler(self._experiment, self._cohort, messages)
        replies = []
        for device, message in messages.items():
            context = device_context(device, self.client_state.get(device) or filled(RecordDict, {}))
            replies.append(accounting_mod(message, context, handler))
            if entries(context.state):
                self.client_state[device] = context.state
        return replies


class _CohortHandler:
    """The clients' handler. The first device to reach it sets the whole cohort training."""

    def __init__(self, experiment: Experiment, cohort: Cohort, messages: dict[int, Message]) -> None:
        self._experiment, self._cohort = experiment, cohort
        self._devices = list(messages)
        # Flower's strategies send every node the same model and configuration.
        self._first = messages[self._devices[0]]

    @cached_property
    def _weights(self) -> Weights:
        return values_of(self._first.content.array_records["arrays"])

    @cached_property
    def _updates(self) -> dict[int, Update]:
        return self._cohort.train(self._weights, self._devices, *round_and_mu(self._first))

    def __call__(self, message: Message, context: Context) -> Message:
        device, recipe = int(context.node_config["partition-id"]), self._experiment.recipe
        if message.metadata.message_type == MessageType.TRAIN:
            update = self._updates.pop(device)
            records = train_records(live_record(update.weights), update.loss, recipe, device)
            return Message(filled(LiveContent, records), reply_to=message)
        load_weights(self._experiment.model, self._weights)
        _, loss = score(self._experiment.model, *recipe.data(recipe.partition.rows(device)))
        return loss_reply(message, loss, recipe, device)
