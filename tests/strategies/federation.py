"""A small federation in one process: a real Grid that carries real Messages to a real ClientApp."""

import random
import threading
import uuid
from types import SimpleNamespace

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from strategies import ResourceAware, accounting_mod

try:
    from flwr.supercore.task_identity import TaskIdentity
except ImportError:  # older releases make messages without it
    TaskIdentity = SimpleNamespace()

MODEL_BITS = 32 * (40 * 5 + 5)
# Real clients have a process each. On Python 3.11, threads that decode arrays at once can raise SystemError.
_ONE_CLIENT_AT_A_TIME = threading.Lock()


def initial_model():
    rng = np.random.default_rng(0)
    shapes = {"weight": (40, 5), "bias": (5,)}
    return ArrayRecord({k: Array(rng.normal(size=shape).astype(np.float32)) for k, shape in shapes.items()})


def samples_of(device):
    return 100 + 30 * device


def device_of(context):
    return context.node_config.get("partition-id", 0)


def step(arrays, device):
    """Halfway to the device's own optimum. The loss grows with the device's number."""
    target = np.float32(device + 1)
    loss = float(np.mean([np.mean((array - target) ** 2) for array in arrays]))
    return [array + (target - array) / 2 for array in arrays], loss


def train(message, context, arrays_key="arrays", weight_key="num-examples"):
    model, device = message.content[arrays_key], device_of(context)
    trained, loss = step(model.to_numpy_ndarrays(), device)
    content = {
        arrays_key: ArrayRecord({name: Array(array) for name, array in zip(model, trained, strict=True)}),
        "metrics": MetricRecord({weight_key: samples_of(device), "train_loss": loss}),
    }
    return Message(RecordDict(content), reply_to=message)


def evaluate(message, context, **keys):
    reply = train(message, context, **keys)
    del reply.content[keys.get("arrays_key", "arrays")]
    return reply


def client_app(handler=train, mods=(accounting_mod,), evaluate_handler=evaluate):
    app = ClientApp(mods=list(mods))
    app.train()(handler)
    if evaluate_handler:
        app.evaluate()(evaluate_handler)
    return app


def altered(change, device=1):
    """A training handler in which one device calls `change` on its reply's content."""

    def handler(message, context):
        reply = train(message, context)
        if device_of(context) == device:
            change(reply.content)
        return reply

    return handler


class Federation(Grid):
    """Messages are serialised both ways, as on a network. Node ids say nothing of devices.

    `silent` nodes never answer. For `gone` nodes the SuperLink answers, as it does for one that has died.
    """

    def __init__(self, nodes=4, app=None, *, run_config=None, id_seed=0):
        TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, 1, SUPERLINK_NODE_ID
        self.app = app or client_app()
        self.apps, self.contexts, self.silent, self.gone, self.sent = {}, {}, set(), set(), []
        self._run_config, self._ids, self._replies = run_config or {}, random.Random(id_seed), {}
        configs = [{"partition-id": n} for n in range(nodes)] if isinstance(nodes, int) else nodes
        self.nodes = [self.join(config) for config in configs]

    def join(self, node_config, app=None):
        node = self._ids.getrandbits(64)
        self.apps[node] = app or self.app
        self.contexts[node] = Context(1, node, node_config, RecordDict(), self._run_config)
        return node

    def leave(self, node):
        del self.apps[node]

    def get_node_ids(self):
        return list(self.apps)

    def push_messages(self, messages):
        ids = []
        for message in messages:
            ids.append(uuid.uuid4().hex)
            message.metadata.__dict__["_message_id"] = ids[-1]
            self.sent.append(_over_the_wire(message))
            if message.metadata.dst_node_id not in self.silent:
                self._replies[ids[-1]] = _over_the_wire(self._answer(_over_the_wire(message)))
        return ids

    def _answer(self, message):
        node = message.metadata.dst_node_id
        if node in self.gone:
            message.metadata.dst_node_id = SUPERLINK_NODE_ID
            return Message(Error(ErrorCode.NODE_UNAVAILABLE, "the node is offline"), reply_to=message)
        try:
            with _ONE_CLIENT_AT_A_TIME:
                return self.apps[node](message, self.contexts[node])
        except Exception as error:
            return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, repr(error)), reply_to=message)

    def pull_messages(self, message_ids):
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(self, messages, *, timeout=None):
        return self.pull_messages(self.push_messages(messages))

    @property
    def run(self):
        return SimpleNamespace(run_id=1)

    def set_run(self, run):
        raise NotImplementedError

    def create_message(self, *args, **kwargs):
        raise NotImplementedError


def _over_the_wire(message):
    return message_from_proto(message_to_proto(message))


def plain_fedavg(**options):
    return FedAvg(**{"fraction_evaluate": 0.0, "min_train_nodes": 1, "min_available_nodes": 1} | options)


def run(grid=None, rounds=2, inner=None, after_round=None, **options):
    """Run a wrapped strategy. `after_round` maps a round to a function that is called once it has ended."""
    strategy = ResourceAware(inner or plain_fedavg(), **options)

    def between_rounds(server_round, arrays):
        if server_round in (after_round or {}):
            after_round[server_round]()

    result = strategy.start(grid or Federation(), initial_model(), rounds, evaluate_fn=between_rounds)
    return SimpleNamespace(
        strategy=strategy,
        result=result,
        model=result.arrays.to_numpy_ndarrays(),
        rows=strategy.ledger.to_dataframe(),
        rounds=strategy.ledger.rounds_dataframe(),
    )


def statuses(rows, server_round):
    rows = rows[rows["round"] == server_round]
    return dict(zip(rows.device, rows.status, strict=True))


def assert_average_of(devices, model):
    """That `model` is one round of FedAvg over these devices."""
    updates = [step(initial_model().to_numpy_ndarrays(), device)[0] for device in devices]
    for actual, layers in zip(model, zip(*updates, strict=True), strict=True):
        expected = np.average(layers, axis=0, weights=[samples_of(device) for device in devices])
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-6)
