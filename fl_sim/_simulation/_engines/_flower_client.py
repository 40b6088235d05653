"""The ClientApp, which trains one device at a time with torch's autograd."""

import json
from functools import lru_cache

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable

from fl_sim._base._errors import UserError
from fl_sim._base._seeding import seeded_globals
from fl_sim._learning._models import load_weights
from fl_sim._learning._training._autograd import score, train_device
from fl_sim._settings._settings_io import settings_from
from fl_sim._simulation._engines._device_grid import device_context, loss_reply, round_and_mu, train_records
from fl_sim._simulation._engines._flower_grid import ROLE, attach_state, detach_state
from fl_sim._simulation._experiment import Experiment, prepare
from strategies import accounting_mod
from strategies._internal import record_of, values_of


def _role_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Become the device that the message names."""
    role = message.content.config_records.pop(ROLE)
    device = int(str(role["device"]))
    played = device_context(device, detach_state(message.content))
    played.run_config = {key: str(role[key]) for key in ("settings", "data-checksum")}
    reply = call_next(message, played)
    reply.content[ROLE] = ConfigRecord({"device": device})
    attach_state(reply.content, played.state)
    return reply


app = ClientApp(mods=[_role_mod, accounting_mod])


@lru_cache(maxsize=1)
def _experiment(settings_json: str, data_checksum: str) -> Experiment:
    experiment = prepare(settings_from(json.loads(settings_json)))
    if experiment.dataset.checksum != data_checksum:
        raise UserError(
            "its data differ from the server's. Give every machine the same files, and seed any random "
            "generator that your data function makes"
        )
    return experiment


def _who(context: Context) -> tuple[Experiment, int]:
    return _experiment(*context.run_config.values()), int(context.node_config["partition-id"])


@app.train()
def train(message: Message, context: Context) -> Message:
    experiment, device = _who(context)
    server_round, mu = round_and_mu(message)
    weights = values_of(message.content.array_records["arrays"])
    with seeded_globals(experiment.recipe.seed, "training", server_round, device):
        update = train_device(experiment.model, experiment.recipe, weights, server_round, device, mu)
    records = train_records(record_of(update.weights.items()), update.loss, experiment.recipe, device)
    return Message(RecordDict(records), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    experiment, device = _who(context)
    recipe = experiment.recipe
    load_weights(experiment.model, values_of(message.content.array_records["arrays"]))
    _, loss = score(experiment.model, *recipe.data(recipe.partition.rows(device)))
    return loss_reply(message, loss, recipe, device)
