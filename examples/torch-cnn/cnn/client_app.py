"""The client. Its handler knows nothing of the plug-in."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from cnn import task
from strategies import accounting_mod

app = ClientApp(mods=[accounting_mod])  # was: ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    model, loader = task.network(), task.client_loader(int(context.node_config["partition-id"]))
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    loss = task.fit(model, loader, float(context.run_config["learning-rate"]))
    # Like many apps, this one gives its batches as its examples, and tells nobody its epochs.
    metrics = MetricRecord({"num-examples": len(loader), "train_loss": loss})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)
