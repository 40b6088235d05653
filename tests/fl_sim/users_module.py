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


def frozen():
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10))
    model[1].requires_grad_(False)
    return model


def frozen_attention():
    layer = nn.TransformerEncoderLayer(28, 2, 512, batch_first=True).requires_grad_(False)
    return nn.Sequential(nn.Flatten(1, 2), layer, nn.Flatten(), nn.Linear(784, 10))


def dense(batch_norm):
    middle = [nn.BatchNorm1d(32)] * batch_norm
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 32), *middle, nn.ReLU(), nn.Linear(32, 10))


def three_users():
    """Each holds one class."""
    users = [(np.eye(5)[[user] * size], np.full(size, user)) for user, size in enumerate([30, 50, 20])]
    return [torch.utils.data.TensorDataset(*map(torch.tensor, users[0])), *users[1:]], users


class Augmented(torch.utils.data.Dataset):
    """Images that are flipped and shifted at random."""

    def __init__(self, size, seed, side=32):
        generator = torch.Generator().manual_seed(seed)
        self.labels = torch.randint(3, (size,), generator=generator)
        self.images = torch.randn(size, 3, side, side, generator=generator) + self.labels[:, None, None, None]

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        image = self.images[index].roll(random.randrange(8), 1)
        return image.flip(2) if torch.rand(1) < 0.5 else image, self.labels[index]


def augmented_users():
    test = Augmented(6, 9)
    return [Augmented(size, seed) for seed, size in enumerate([9, 8])], (test.images, test.labels)


def resnet():
    from torchvision.models import resnet18

    return resnet18(num_classes=3)
