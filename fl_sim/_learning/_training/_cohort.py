"""Train a round's devices in this process, on all its cores."""

import copy
import itertools
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import torch
from torch import nn

from fl_sim._base._seeding import seeded_globals
from fl_sim._data._partition import has_class_labels
from fl_sim._learning._models import HIDDEN_WIDTHS, Weights, explained_model_errors, quickest_form
from fl_sim._learning._training._autograd import train_device
from fl_sim._learning._training._dense import GroupData, Layer, train_group
from fl_sim._learning._training._recipe import Recipe, Update
from fl_sim._settings._settings import MODEL_NAMES

Group = tuple[int, ...]

# A group's working set should stay in a core's cache through all its steps.
_GROUP_BYTES = 1 << 20
# Minibatch steps are so short that the cost of calling torch matters more than the cache.
_MINIBATCH_GROUP_BYTES = 8 << 20
# Devices' samples are kept ready as floats only where the whole fleet's fit in this.
_KEPT_BYTES = 1 << 30


class Cohort:
    """Each thread runs torch on one core. So results do not depend on the number of cores."""

    def __init__(self, name: str, model: nn.Module, recipe: Recipe, threads: int) -> None:
        self._name, self._model, self._recipe = name, model, recipe
        self._features: int = recipe.examples.inputs[0].size
        sizes = recipe.partition.sizes.astype(float)
        self._keeps_data = 4.0 * float(sizes @ (self._features + sizes)) <= _KEPT_BYTES
        self._kept: dict[Group, GroupData] = {}
        self._scratch = threading.local()
        self._pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def train(
        self, weights: Weights, devices: Sequence[int], server_round: int, mu: float
    ) -> dict[int, Update]:
        recipe = self._recipe
        draws_nothing = self._name in MODEL_NAMES and not (
            recipe.examples.redraw or recipe.objective.own_loss
        )
        is_classifier = recipe.train.loss == "cross-entropy" and has_class_labels(recipe.examples.labels)
        if self._name in HIDDEN_WIDTHS and draws_nothing and is_classifier:
            return self._train_dense(weights, devices, server_round, mu)

        def train_one(device: int) -> Update:
            if not hasattr(self._scratch, "model"):
                self._scratch.model = quickest_form(self._name, copy.deepcopy(self._model))
            return train_device(self._scratch.model, self._recipe, weights, server_round, device, mu)

        if draws_nothing:
            return dict(zip(devices, self._pool.map(train_one, devices), strict=True))
        # A user's code may draw from torch's one global generator, as dropout does, so it trains in turn.
        updates = {}
        for device in devices:
            with (
                seeded_globals(self._recipe.seed, "training", server_round, device),
                explained_model_errors(self._name),
            ):
                updates[device] = train_one(device)
        return updates

    def _train_dense(
        self, weights: Weights, devices: Sequence[int], server_round: int, mu: float
    ) -> dict[int, Update]:
        recipe = self._recipe
        tensors = [torch.from_numpy(array).to(recipe.torch_device) for array in weights.values()]
        layers: list[Layer] = list(zip(tensors[::2], tensors[1::2], strict=True))

        def train_one(group: Group) -> list[Update]:
            orders = None
            if not recipe.is_full_batch(recipe.samples(group[0])):
                orders = torch.stack([recipe.orders(server_round, device) for device in group])
            trained, losses = train_group(layers, self._data(group, layers), recipe, orders, server_round, mu)
            stacks = [tensor.cpu().numpy() for layer in trained for tensor in layer]
            per_device = zip(zip(*stacks, strict=True), losses.tolist(), strict=True)
            return [Update(dict(zip(weights, arrays, strict=True)), loss) for arrays, loss in per_device]

        groups = list(self._groups(devices, layers))
        # A group of several seldom meets again once it has broken up.
        current = set(groups)
        self._kept = {
            group: data for group, data in self._kept.items() if len(group) == 1 or group in current
        }
        updates = itertools.chain.from_iterable(self._pool.map(train_one, groups))
        return dict(zip(itertools.chain.from_iterable(groups), updates, strict=True))

    def _groups(self, devices: Sequence[int], layers: list[Layer]) -> Iterator[Group]:
        for samples, same_size in itertools.groupby(
            sorted(devices, key=self._recipe.samples), self._recipe.samples
        ):
            members = tuple(same_size)
            width = samples if self._uses_gram(samples, layers) else self._features
            floats = samples * (width + 3 * len(layers[0][1])) + sum(
                weight.numel() for weight, _ in layers[1:]
            )
            budget = _GROUP_BYTES if self._recipe.is_full_batch(samples) else _MINIBATCH_GROUP_BYTES
            size = max(budget // (4 * floats), 1)
            yield from (members[start : start + size] for start in range(0, len(members), size))

    def _uses_gram(self, samples: int, layers: list[Layer]) -> bool:
        """Compare the multiplications for one sample, with and without the Gram matrix."""
        if not self._recipe.train.is_plain_sgd:
            return False
        passes, units = self._recipe.passes(samples), len(layers[0][1])
        building = 0 if self._keeps_data else samples * self._features
        return (
            building + (passes * samples + 2 * self._features) * units < 2 * passes * self._features * units
        )

    def _data(self, group: Group, layers: list[Layer]) -> GroupData:
        if group in self._kept:
            return self._kept[group]
        inputs, labels = self._recipe.data(
            np.stack([self._recipe.partition.rows(device) for device in group])
        )
        use_gram = self._uses_gram(labels.shape[1], layers)
        data = GroupData.of(inputs.flatten(2), labels, len(layers[-1][1]), use_gram)
        if self._keeps_data:
            self._kept[group] = data
        return data


@contextmanager
def one_torch_thread() -> Iterator[int]:
    """Keep torch's own thread pool out of the way of ours. Gives the number of threads that it had."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)
