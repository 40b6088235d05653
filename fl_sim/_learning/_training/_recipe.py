"""What every trainer follows, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from allocator._internal import Ints
from fl_sim._data._dataset import Examples
from fl_sim._data._partition import Partition
from fl_sim._learning._models import Weights
from strategies._internal import _keyed_random


class Update(NamedTuple):
    """`loss` is the mean over the first local iteration."""

    weights: Weights
    loss: float


@dataclass(frozen=True, eq=False)
class Recipe:
    """Plain SGD on the cross-entropy. A local iteration is a pass: one step, unless `batch_size` is set."""

    examples: Examples
    partition: Partition
    local_iterations: int
    learning_rate: float
    batch_size: int | None
    seed: int
    torch_device: torch.device

    def samples(self, device: int) -> int:
        return int(self.partition.sizes[device])

    def data(self, rows: Ints) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, labels = self.examples.features(rows), self.examples.labels[rows]
        return torch.from_numpy(inputs).to(self.torch_device), torch.from_numpy(labels).to(self.torch_device)

    def is_full_batch(self, samples: int) -> bool:
        return self.batch_size is None or self.batch_size >= samples

    def orders(self, server_round: int, device: int) -> torch.Tensor:
        """The order of the device's samples in each pass, as one row per pass."""
        rng = _keyed_random.generator(self.seed, "batches", server_round, device)
        orders = [
            torch.from_numpy(rng.permutation(self.samples(device))) for _ in range(self.local_iterations)
        ]
        return torch.stack(orders).to(self.torch_device)
