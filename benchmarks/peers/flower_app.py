"""Stock FedAvg under `flwr run`. With `wrap`, rounds under ResourceAware alternate with stock ones."""

import time

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from task import load_task


def mod_in_wrapped_rounds(message, context, call_next):
    if "fl-sim" not in message.content:
        return call_next(message, context)
    from strategies import accounting_mod

    return accounting_mod(message, context, call_next)


server = ServerApp()
client = ClientApp(mods=[mod_in_wrapped_rounds])


@client.train()
def train(message: Message, context: Context) -> Message:
    task, index = load_task(context.run_config["task"]), context.node_config["partition-id"]
    model = task.scratch_model
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    task.train(model, message.content["config"]["server-round"], index)
    metrics = MetricRecord({"num-examples": len(task.labels[index])})
    return Message(
        RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics}), reply_to=message
    )


@server.main()
def main(grid: Grid, context: Context) -> None:
    task = load_task(context.run_config["task"])
    everyone = {"min_train_nodes": len(task.labels), "min_available_nodes": len(task.labels)}
    sides = {"flwr run": FedAvg(**everyone)}
    if context.run_config["wrap"]:
        from strategies import RadioChannel, ResourceAware

        # Under fading, no round can reuse the allocation before it.
        sides["wrapped"] = ResourceAware(FedAvg(**everyone), channel=RadioChannel(fading="rayleigh"))
    arrays = {name: ArrayRecord(task.model().state_dict()) for name in sides}
    round_s = {name: [] for name in sides}
    for server_round in range(1, task.recipe["rounds"] + 1):
        for name, strategy in list(sides.items())[:: 1 if server_round % 2 else -1]:
            start_s = time.perf_counter()
            messages = strategy.configure_train(server_round, arrays[name], ConfigRecord(), grid)
            arrays[name], _ = strategy.aggregate_train(server_round, grid.send_and_receive(messages))
            round_s[name].append(time.perf_counter() - start_s)
    for name in sides:
        task.hand_in(name, arrays[name].to_numpy_ndarrays(), round_s[name])
