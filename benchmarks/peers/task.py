"""The training task as the peers see it: plain torch, on a folder of arrays. Imports nothing of fl-sim."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn


def _layers(name: str) -> list[nn.Module]:
    if name == "logistic":
        return [nn.Flatten(), nn.Linear(784, 10)]
    if name == "mlp":
        return [
            nn.Flatten(),
            nn.Linear(784, 200),
            nn.ReLU(),
            nn.Linear(200, 200),
            nn.ReLU(),
            nn.Linear(200, 10),
        ]
    blocks = [
        (nn.Conv2d(inputs, outputs, 5), nn.MaxPool2d(2), nn.ReLU()) for inputs, outputs in ((1, 8), (8, 16))
    ]
    return [*blocks[0], *blocks[1], nn.Flatten(), nn.Linear(256, 10)]


class Task:
    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        self.recipe = json.loads((self.folder / "recipe.json").read_text())
        self.inputs, self.labels, self.orders = (
            torch.from_numpy(np.load(self.folder / f"{name}.npy")) for name in ("inputs", "labels", "orders")
        )

    def model(self) -> nn.Module:
        model = nn.Sequential(*_layers(self.recipe["model"]))
        start = torch.from_numpy(np.load(self.folder / "start.npy"))
        nn.utils.vector_to_parameters(start, model.parameters())
        return model

    def train(self, model: nn.Module, server_round: int, client: int) -> None:
        optimiser = torch.optim.SGD(model.parameters(), lr=self.recipe["learning_rate"])
        inputs, labels, size = self.inputs[client], self.labels[client], self.recipe["batch_size"]
        for iteration in range(self.recipe["local_iterations"]):
            for batch in (
                self.orders[server_round - 1, client, iteration].split(size) if size else [slice(None)]
            ):
                optimiser.zero_grad()
                nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
                optimiser.step()

    def hand_in(self, peer: str, arrays: list, round_s: list[float]) -> None:
        weights = np.concatenate([np.ravel(array) for array in arrays])
        np.savez(self.folder / f"{peer}.npz", weights=weights, round_s=round_s)


load_task = cache(Task)
