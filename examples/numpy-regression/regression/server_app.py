"""The server: FedAvg, wrapped."""

from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from regression import task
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

    def after_round(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        if folder:
            strategy.ledger.to_csv(folder / "ledger.csv")
        (weights,) = arrays.to_numpy_ndarrays()
        return MetricRecord({"loss": task.loss(weights, *task.held_out_data())})

    model = ArrayRecord([np.zeros(task.FEATURES)])
    strategy.start(grid, model, num_rounds=int(config["rounds"]), evaluate_fn=after_round)

    shown = ["round", "device", "status", "samples", "frequency_hz", "bandwidth_hz", "energy_j", "time_s"]
    print(strategy.ledger.to_dataframe()[shown].to_string(index=False))
    print(f"In all: {strategy.ledger.energy_j:.4g} J and {strategy.ledger.time_s:.4g} s")
