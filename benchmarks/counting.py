"""What counting torch's FLOPs adds to a client's training, over 20 rounds of the torch example.

The clients run in this process, so no runtime hides the cost. Rounds with and without counting alternate.
Run it from the repository's root: python benchmarks/counting.py
"""

import logging
import sys
import time
from pathlib import Path

import torch
from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp.strategy import FedAvg

ROOT = Path(__file__).parent.parent
sys.path[:0] = [str(ROOT), str(ROOT / "examples" / "torch-cnn")]

from cnn import client_app, task  # noqa: E402

from strategies import Fleet, ResourceAware  # noqa: E402
from strategies._round._work._flop_counter import counting_flops  # noqa: E402
from tests.strategies.federation import Federation  # noqa: E402

ROUNDS = 20
CLIENTS = 5


def logistic_regression() -> torch.nn.Module:
    """Each step is two tiny products."""
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(28 * 28, task.CLASSES))


def measure() -> dict[str, float]:
    # Cycles that the user sets turn counting off.
    fleets = {
        "assumed": Fleet.random(CLIENTS, cycles_per_sample=(1e6, 1e6)),
        "counted": Fleet.random(CLIENTS),
    }
    sides = {source: ResourceAware(FedAvg(), fleet=fleet) for source, fleet in fleets.items()}
    models = {source: ArrayRecord(task.network().state_dict()) for source in sides}
    grid = Federation(CLIENTS, client_app.app, run_config={"learning-rate": 0.1})
    total_s = dict.fromkeys(sides, 0.0)
    for server_round in range(1, ROUNDS + 2):
        for source in list(sides)[:: 1 if server_round % 2 else -1]:
            # The hooks stay in a client's process. The side without counting must not pay for them.
            with counting_flops(then_uninstall=source == "assumed"):
                pass
            strategy, start_s = sides[source], time.perf_counter()
            messages = strategy.configure_train(server_round, models[source], ConfigRecord(), grid)
            in_order = sorted(messages, key=lambda message: message.metadata.dst_node_id)
            models[source], _ = strategy.aggregate_train(server_round, grid.send_and_receive(in_order))
            if server_round > 1:  # the first loads the solver and torch's optimisers
                total_s[source] += time.perf_counter() - start_s
    assert models["counted"] == models["assumed"]
    assert all(set(side.ledger.to_dataframe().work_source) == {source} for source, side in sides.items())
    return total_s


def main() -> None:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    print("| Model | Without counting | With counting | Added |\n| --- | --- | --- | --- |")
    for name, network in (("The example's CNN", task.network), ("Logistic regression", logistic_regression)):
        task.network = network
        plain_s, counted_s = measure().values()
        print(f"| {name} | {plain_s:.2f} s | {counted_s:.2f} s | {counted_s / plain_s - 1:.1%} |")


if __name__ == "__main__":
    main()
