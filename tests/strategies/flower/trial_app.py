"""Three trainings in one `flwr run`, since each start of the runtime is slow.

They are the torch example without the plug-in, the example as it is, and its network under SecAgg+.
The test copies this file into the example's package.
"""

import json
from collections import Counter
from pathlib import Path

from cnn import client_app, server_app, task
from flwr.app import ArrayRecord
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.common.serde import message_to_proto
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from strategies import LegacyResourceAware, accounting_mod

unwrapped = ClientApp()
unwrapped.train()(client_app.train)


class Echo(NumPyClient):
    def fit(self, parameters, config):
        return parameters, 1, {}


def choose_app(message, context, call_next):
    if "fl-sim" in message.content:
        return client_app.app(message, context)
    return (unwrapped if "arrays" in message.content else call_next)(message, context)


client = ClientApp(lambda context: Echo().to_client(), [choose_app, accounting_mod, secaggplus_mod])
server = ServerApp()


@server.main()
def main(grid, context):
    send, sent_bytes, models = grid.send_and_receive, Counter(), []

    def send_and_watch(messages, **options):
        messages = list(messages)
        models.extend(m.content["arrays"].object_id for m in messages[:1] if "arrays" in m.content)
        # In one order, so that every sum rounds alike.
        replies = sorted(send(messages, **options), key=lambda reply: reply.metadata.src_node_id)
        sent_bytes.update(
            {reply.metadata.src_node_id: message_to_proto(reply).ByteSize() for reply in replies}
        )
        return replies

    grid.send_and_receive = send_and_watch
    initial = ArrayRecord(task.network().state_dict())
    FedAvg(fraction_evaluate=0.0, min_train_nodes=3).start(grid, initial, context.run_config["rounds"])
    server_app.app(grid, context)

    sent_bytes.clear()
    parameters = ndarrays_to_parameters(initial.to_numpy_ndarrays())
    secure = LegacyResourceAware(
        LegacyFedAvg(fraction_evaluate=0, min_fit_clients=3, initial_parameters=parameters)
    )
    DefaultWorkflow(SecAggPlusWorkflow(3, 2))(grid, LegacyContext(context, ServerConfig(1), secure))

    folder = Path(context.run_config["ledger-dir"])
    secure.ledger.to_csv(folder / "secure.csv")
    by_device = sorted(secure.device_of_node, key=secure.device_of_node.get)
    seen = {"models": models, "secure_bytes": [sent_bytes[node] for node in by_device]}
    (folder / "seen.json").write_text(json.dumps(seen))
