"""A user's own data and model, small enough to train in milliseconds."""

import numpy as np
from torch import nn


def blobs(test_shift=0):
    """With a `test_shift`, every test label is wrong."""
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=400)
    inputs = 3.0 * np.eye(3, 5)[labels] + rng.normal(size=(400, 5))
    return (inputs[:300], labels[:300]), (inputs[300:], (labels[300:] + test_shift) % 3)


def lines_by_device():
    rng = np.random.default_rng(0)

    def part(count):
        inputs = rng.normal(size=(count, 5))
        return inputs, inputs.sum(axis=1).astype(np.float32)

    return [part(count) for count in (20, 30, 40)], part(50)


def network(width=4):
    return nn.Sequential(nn.Linear(5, width), nn.Tanh(), nn.Linear(width, 3))


def refuses(problem):
    raise RuntimeError("not today")
