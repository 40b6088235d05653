"""The server: FedAvg, wrapped."""

from pathlib import Path

from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from cnn import task
from strategies import Ledger, ResourceAware

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    folder = Path(str(config["ledger-dir"])).expanduser() if config["ledger-dir"] else None
    if folder and not folder.is_absolute():
        raise ValueError(
            f"ledger-dir is '{folder}'. Give an absolute path: the app runs under the SuperLink."
        )

    strategy = ResourceAware(  # was: FedAvg(fraction_evaluate=0.0)
        FedAvg(fraction_evaluate=0.0),
        energy_weight=float(config["energy-weight"]),
        ledger=Ledger(tensorboard_dir=folder),
    )

    model = task.network()

    def after_round(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        if folder:
            strategy.ledger.to_csv(folder / "ledger.csv")
        model.load_state_dict(arrays.to_torch_state_dict())
        return MetricRecord({"accuracy": task.accuracy(model)})

    strategy.start(
        grid, ArrayRecord(model.state_dict()), num_rounds=int(config["rounds"]), evaluate_fn=after_round
    )

    shown = ["round", "device", "status", "work_source", "cycles", "payload_bits", "energy_j", "time_s"]
    print(strategy.ledger.to_dataframe()[shown].to_string(index=False))
    print(f"In all: {strategy.ledger.energy_j:.4g} J and {strategy.ledger.time_s:.4g} s")
