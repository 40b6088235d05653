"""What a user might name by import path."""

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
