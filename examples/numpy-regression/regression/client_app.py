"""The client. Its handler knows nothing of the plug-in."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from regression import task
from strategies import accounting_mod

app = ClientApp(mods=[accounting_mod])  # was: ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    inputs, targets = task.client_data(int(context.node_config["partition-id"]))
    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    config = context.run_config
    weights = task.fit(weights, inputs, targets, int(config["local-epochs"]), float(config["learning-rate"]))
    metrics = MetricRecord({"num-examples": len(targets), "train_loss": task.loss(weights, inputs, targets)})
    return Message(RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics}), reply_to=message)
