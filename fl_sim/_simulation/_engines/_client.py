"""What a simulated device does with a message, on either engine."""

from collections.abc import Callable
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable

from fl_sim._base._errors import UserError
from fl_sim._learning._models import Weights
from fl_sim._simulation._experiment import Experiment
from fl_sim._simulation._turn import Order, Trainer, take_turn
from strategies._internal import INSTRUCTION_RECORD, entries, filled, record_of, records_of, values_of

TRAINING_STATE = "fl-sim.training"
_COMPRESSION_STATE = "fl-sim.compression"
_STATES = (TRAINING_STATE, _COMPRESSION_STATE)


def read_order(message: Message, device: int, server_round: int, experiment: Experiment) -> tuple[str, Order]:
    """The name of the model's record, and what the device is asked to do."""
    arrays = {name: values_of(record) for name, record in records_of(message.content, ArrayRecord).items()}
    names = experiment.initial_weights.keys()
    key = next((key for key in sorted(arrays, key="arrays".__ne__) if arrays[key].keys() == names), None)
    if key is None:
        raise UserError(
            "The strategy of aggregation.name sent a device no record with the model's arrays. Send one."
        )
    config: dict[str, Any] = {}
    for name, record in records_of(message.content, ConfigRecord).items():
        config |= {} if name == INSTRUCTION_RECORD else entries(record)
    weights = arrays.pop(key)
    return key, Order(server_round, device, {name: weights[name] for name in names}, config | arrays)


def training_records(
    experiment: Experiment,
    key: str,
    order: Order,
    state: RecordDict,
    train: Trainer,
    as_record: Callable[[Weights], ArrayRecord],
) -> dict[str, Any]:
    """The content of the reply."""
    turn = take_turn(experiment, order, train, *(kept_in(state, name) for name in _STATES))
    for name, arrays in zip(_STATES, (turn.training_state, turn.compression_state), strict=True):
        if arrays or name in entries(state):
            state[name] = record_of(arrays.items())
    others = {name: as_record(arrays) for name, arrays in turn.other_uploads.items()}
    return {key: as_record(turn.weights), **others, "metrics": filled(MetricRecord, turn.metrics)}


def kept_in(state: RecordDict | None, name: str) -> Weights:
    record = None if state is None else entries(state).get(name)
    return {} if record is None else values_of(record)


def polled_loss(experiment: Experiment, order: Order) -> float:
    recipe, model = experiment.recipe, experiment.model
    recipe.load(model, order.weights)
    with experiment.scoring("polling", order.server_round, order.device):
        return recipe.objective.mean_loss(model, *recipe.data(recipe.partition.rows(order.device)))


def loss_reply(message: Message, experiment: Experiment, order: Order) -> Message:
    samples = experiment.recipe.samples(order.device)
    metrics = MetricRecord({"num-examples": samples, "loss": polled_loss(experiment, order)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


def lost_upload_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """An upload that never arrives leaves a user's compression as it was, as it does the built-in one."""
    is_training = message.metadata.message_type == MessageType.TRAIN
    before = entries(context.state).get(_COMPRESSION_STATE)
    reply = call_next(message, context)
    if is_training and _COMPRESSION_STATE in entries(context.state) and not _has_arrays(reply.content):
        del context.state[_COMPRESSION_STATE]
        if before is not None:
            context.state[_COMPRESSION_STATE] = before
    return reply


def _has_arrays(content: RecordDict) -> bool:
    return any(map(entries, records_of(content, ArrayRecord).values()))
