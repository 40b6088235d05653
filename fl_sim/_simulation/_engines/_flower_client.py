"""The ClientApp, which trains one device at a time with torch's autograd."""

import json
from functools import lru_cache, partial

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable

from fl_sim._base._errors import UserError
from fl_sim._settings._settings_io import settings_from
from fl_sim._simulation._engines._client import loss_reply, lost_upload_mod, read_order, training_records
from fl_sim._simulation._engines._device_grid import device_context
from fl_sim._simulation._engines._flower_grid import ROLE, attach_state, detach_state
from fl_sim._simulation._experiment import Experiment, prepare
from fl_sim._simulation._turn import Order, train_alone
from strategies import accounting_mod
from strategies._internal import record_of


def _role_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Become the device that the message names."""
    role = message.content.config_records.pop(ROLE)
    device = int(str(role["device"]))
    played = device_context(device, detach_state(message.content))
    played.run_config = {key: str(role[key]) for key in ("settings", "data-checksum", "round")}
    reply = call_next(message, played)
    reply.content[ROLE] = ConfigRecord({"device": device})
    attach_state(reply.content, played.state)
    return reply


app = ClientApp(mods=[_role_mod, lost_upload_mod, accounting_mod])


@lru_cache(maxsize=1)
def _experiment(settings_json: str, data_checksum: str) -> Experiment:
    experiment = prepare(settings_from(json.loads(settings_json)))
    if experiment.dataset.checksum != data_checksum:
        raise UserError(
            "its data differ from the server's. Give every machine the same files, and seed any random "
            "generator that your data function makes"
        )
    return experiment


def _read(message: Message, context: Context) -> tuple[Experiment, str, Order]:
    settings_json, data_checksum, server_round = map(str, context.run_config.values())
    experiment, device = _experiment(settings_json, data_checksum), int(context.node_config["partition-id"])
    return experiment, *read_order(message, device, int(server_round), experiment)


@app.train()
def train(message: Message, context: Context) -> Message:
    experiment, key, order = _read(message, context)
    records = training_records(
        experiment,
        key,
        order,
        context.state,
        partial(train_alone, experiment),
        lambda w: record_of(w.items()),
    )
    return Message(RecordDict(records), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    experiment, _, order = _read(message, context)
    return loss_reply(message, experiment, order)
