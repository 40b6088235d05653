"""What a user might name by import path."""

import random

import numpy as np
import torch
from torch import nn


def blobs():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=400)
    inputs = 4.0 * np.eye(3, 5)[labels] + rng.normal(size=(400, 5))
    test = torch.utils.data.TensorDataset(torch.tensor(inputs[300:]), torch.tensor(labels[300:]))
    return (inputs[:300], labels[:300]), test


def network():
    return nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.1), nn.Linear(8, 3))


def half_speed(problem):
    return problem.f_max_hz / 2, problem.p_max_w, np.full(len(problem), problem.bandwidth_hz / len(problem))


def split_at_random():
    """Draws from each of the three global generators."""
    inputs = torch.randn(400, 5) + torch.tensor(np.random.rand(400, 1)) + random.random()  # noqa: NPY002
    return torch.utils.data.random_split(
        torch.utils.data.TensorDataset(inputs, torch.randint(3, (400,))), [300, 100]
    )


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rows, self.scores = nn.LSTM(28, 16, batch_first=True), nn.Linear(16, 10)

    def forward(self, images):
        return self.scores(self.rows(images[:, 0])[0][:, -1])


def attention():
    layer = nn.TransformerEncoderLayer(28, 2, 8, batch_first=True)
    return nn.Sequential(nn.Flatten(1, 2), layer, nn.Flatten(), nn.LazyLinear(10))


def depthwise():
    layers = nn.Conv2d(1, 10, 1), nn.Conv2d(10, 10, 3, padding=1, groups=10)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


def masked():
    model = depthwise()
    model.register_buffer("mask", torch.tensor([-torch.inf]))
    return model
