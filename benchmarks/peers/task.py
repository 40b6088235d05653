"""The training task as the peers see it: plain torch, on a folder of arrays. Imports nothing of fl-sim."""

import json
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import torch
from torch import nn


class LeNet(nn.Module):
    """With dropout, and written with functions as many users do."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.conv2 = nn.Conv2d(1, 6, 5), nn.Conv2d(6, 16, 5)
        self.fc1, self.fc2, self.fc3 = nn.Linear(256, 120), nn.Linear(120, 84), nn.Linear(84, 10)
        self.dropout = nn.Dropout(0.25)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        hidden = nn.functional.max_pool2d(torch.relu(self.conv1(images)), 2)
        hidden = nn.functional.max_pool2d(torch.relu(self.conv2(hidden)), 2)
        hidden = self.dropout(torch.relu(self.fc1(hidden.flatten(1))))
        return self.fc3(torch.relu(self.fc2(hidden)))


def resnet18() -> nn.Module:
    """torchvision's, for grey images."""
    from torchvision import models

    model = models.resnet18(num_classes=10)
    model.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)
    return model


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
        self.start = [torch.from_numpy(array) for array in np.load(self.folder / "start.npz").values()]

    def model(self) -> nn.Module:
        name, _, own = self.recipe["model"].partition(":")
        model = {"LeNet": LeNet, "resnet18": resnet18}[own]() if own else nn.Sequential(*_layers(name))
        model.load_state_dict(dict(zip(model.state_dict(), self.start, strict=True)))
        # This layout speeds up the small convolutional models, and does nothing for the ResNet.
        return model if own == "resnet18" else model.to(memory_format=torch.channels_last)

    @cached_property
    def scratch_model(self) -> nn.Module:
        return self.model()

    def train(self, model: nn.Module, server_round: int, client: int) -> None:
        torch.default_generator.manual_seed(self.recipe["seeds"][server_round - 1][client])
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
        pairs = zip(arrays, self.start, strict=True)
        weights = np.concatenate([np.ravel(array) for array, start in pairs if start.is_floating_point()])
        np.savez(self.folder / f"{peer}.npz", weights=weights, round_s=round_s)


load_task = cache(Task)
