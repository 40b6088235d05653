"""What every trainer follows, and what it gives back."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from allocator._internal import Ints
from fl_sim._data._dataset import Examples
from fl_sim._data._partition import Partition
from fl_sim._learning._models import Weights, load_weights, weights_of
from fl_sim._learning._objective import Objective
from fl_sim._settings._local_work import batch_sizes, passes_of
from fl_sim._settings._settings import Train
from strategies._internal import _keyed_random


class Update(NamedTuple):
    """`loss` is the mean over the first local iteration."""

    weights: Weights
    loss: float


@dataclass(frozen=True, eq=False)
class Recipe:
    """A local iteration is a pass: one step, unless `batch_size` is set. `kept` weights never travel."""

    examples: Examples
    partition: Partition
    train: Train
    objective: Objective
    seed: int
    torch_device: torch.device
    needs_two_samples: bool = False
    kept: Weights = field(default_factory=dict)
    has_own_generator: bool = False

    @property
    def can_train_in_workers(self) -> bool:
        """A forked process cannot use our GPU, and would repeat the draws of a data set's own generator."""
        return self.torch_device.type == "cpu" and not self.has_own_generator

    @property
    def local_iterations(self) -> int:
        return self.train.local_iterations

    @property
    def batch_size(self) -> int | None:
        return self.train.batch_size

    @cached_property
    def learning_rate(self) -> float:
        assert self.train.learning_rate is not None
        return self.train.learning_rate

    def learning_rate_in(self, server_round: int) -> float:
        return self.learning_rate * self.train.learning_rate_decay ** (server_round - 1)

    def optimizer(self, parameters: Iterable[Tensor], server_round: int) -> torch.optim.Optimizer:
        train, rate = self.train, self.learning_rate_in(server_round)
        if train.optimizer == "sgd":
            return torch.optim.SGD(parameters, rate, train.momentum, weight_decay=train.weight_decay)
        kind = torch.optim.Adam if train.optimizer == "adam" else torch.optim.AdamW
        return kind(parameters, rate, weight_decay=train.weight_decay)

    def samples(self, device: int) -> int:
        return int(self.partition.sizes[device])

    def passes(self, samples: int) -> float:
        return passes_of(self.train, samples, self.needs_two_samples)

    def batch_sizes(self, samples: int) -> list[list[int]]:
        return batch_sizes(self.train, samples, self.needs_two_samples)

    def is_full_batch(self, samples: int) -> bool:
        return self.batch_size is None or self.batch_size >= samples

    def data(self, rows: Ints) -> tuple[Tensor, Tensor]:
        inputs, labels = self.examples.features(rows), self.examples.labels[rows]
        return torch.from_numpy(inputs).to(self.torch_device), torch.from_numpy(labels).to(self.torch_device)

    def drawn_data(self, rows: Ints) -> tuple[Tensor, Tensor]:
        """As `data`, but random samples are drawn afresh."""
        if self.examples.redraw is None:
            return self.data(rows)
        inputs, labels = self.examples.redraw(rows)
        inputs = self.examples.for_model(inputs)
        return torch.from_numpy(inputs).to(self.torch_device), torch.from_numpy(labels).to(self.torch_device)

    def orders(self, server_round: int, device: int) -> Tensor:
        """The order of the device's samples in each pass, as one row per pass."""
        rng, samples = (
            _keyed_random.generator(self.seed, "batches", server_round, device),
            self.samples(device),
        )
        orders = [torch.from_numpy(rng.permutation(samples)) for _ in self.batch_sizes(samples)]
        return torch.stack(orders).to(self.torch_device)

    def batches(self, server_round: int, device: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The number of the pass from 0, the inputs and the targets, for each step of a round."""
        rows = self.partition.rows(device)
        orders = None if self.is_full_batch(len(rows)) else self.orders(server_round, device)
        fixed = self.data(rows) if self.examples.redraw is None else None
        for number, sizes in enumerate(self.batch_sizes(len(rows))):
            for batch in [None] if orders is None else orders[number, : sum(sizes)].split(sizes):
                if fixed is None:
                    yield number, *self.drawn_data(rows if batch is None else rows[batch.cpu().numpy()])
                else:
                    yield (number, *fixed) if batch is None else (number, fixed[0][batch], fixed[1][batch])

    def load(self, model: nn.Module, weights: Weights) -> None:
        load_weights(model, self.kept | weights)

    def upload(self, model: nn.Module) -> Weights:
        return {name: array for name, array in weights_of(model).items() if name not in self.kept}
