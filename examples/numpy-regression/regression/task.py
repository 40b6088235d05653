"""Linear regression on made-up data."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

FEATURES = 100
_TRUE_WEIGHTS = np.random.default_rng(0).normal(size=FEATURES)


def make_data(samples: int, seed: int) -> tuple[Floats, Floats]:
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(samples, FEATURES))
    return inputs, inputs @ _TRUE_WEIGHTS + rng.normal(scale=0.1, size=samples)


def client_data(partition: int) -> tuple[Floats, Floats]:
    """Clients hold 200 to 600 samples."""
    return make_data(200 + 100 * (partition % 5), seed=partition + 2)


def held_out_data() -> tuple[Floats, Floats]:
    return make_data(1000, seed=1)


def loss(weights: Floats, inputs: Floats, targets: Floats) -> float:
    return float(np.mean((inputs @ weights - targets) ** 2))


def fit(weights: Floats, inputs: Floats, targets: Floats, epochs: int, learning_rate: float) -> Floats:
    for _ in range(epochs):
        weights = weights - learning_rate * inputs.T @ (inputs @ weights - targets) / len(targets)
    return weights
