"""Deal a round's devices into groups for the dense kernel, and keep their samples ready."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import torch

from fl_sim._learning._models import Weights
from fl_sim._learning._training._dense import GroupData, Layer, TrainedLayer, train_group
from fl_sim._learning._training._dense_layers import DenseLayer, parameter_names
from fl_sim._learning._training._recipe import Recipe, Update

if TYPE_CHECKING:
    from fl_sim._learning._training._logistic import LogisticGroup

Group = tuple[int, ...]
Result = TypeVar("Result")

# A group's working set should stay in a core's cache through all its steps.
_GROUP_BYTES = 1 << 20
# Minibatch steps are so short that the cost of calling torch matters more than the cache.
_MINIBATCH_GROUP_BYTES = 8 << 20
# The compiled kernel takes one device at a time, so its groups only save on calling it.
_COMPILED_GROUP_BYTES = 6 << 20
# Devices' samples are kept ready as floats only where the whole fleet's fit in this.
_KEPT_BYTES = 1 << 30
# A smaller fleet does not repay compiling, and the sums of more classes would not fit in the registers.
_LEAST_COMPILED_SAMPLES, _MOST_COMPILED_CLASSES = 10_000, 14


class DenseJob(NamedTuple):
    network: list[DenseLayer]
    weights: Weights
    server_round: int
    proximal_mu: float

    def named(self, layers: Iterable[Layer]) -> Weights:
        """In the order of the model's own weights."""
        names = parameter_names(self.network)
        tensors = dict(zip(names, itertools.chain.from_iterable(layers), strict=True))
        return {name: tensors[name].cpu().numpy() for name in self.weights}


class DenseCohort:
    """The groups do not depend on the number of threads, and so neither do the results."""

    def __init__(self, recipe: Recipe, pool: Executor) -> None:
        self._recipe, self._pool = recipe, pool
        self._features: int = recipe.examples.inputs[0].size
        sizes = recipe.partition.sizes.astype(float)
        self._keeps_data = 4.0 * float(sizes @ (self._features + sizes)) <= _KEPT_BYTES
        is_worth_it = self._keeps_data and sizes.sum() >= _LEAST_COMPILED_SAMPLES
        self._may_compile = is_worth_it and recipe.torch_device.type == "cpu"
        self._kept: dict[Group, GroupData | LogisticGroup] = {}
        self._kept_for: list[DenseLayer] = []

    def train(self, job: DenseJob, devices: Sequence[int]) -> dict[int, Update]:
        def models_of(_: Group, layers: list[TrainedLayer]) -> list[Weights]:
            stacks = job.named(layer.result() for layer in layers)
            return [dict(zip(stacks, arrays, strict=True)) for arrays in zip(*stacks.values(), strict=True)]

        losses, models = self._run(job, devices, models_of)
        updates = zip(losses.items(), itertools.chain.from_iterable(models), strict=True)
        return {device: Update(model, loss) for (device, loss), model in updates}

    def train_and_average(
        self, job: DenseJob, shares: Mapping[int, float]
    ) -> tuple[dict[int, float], Weights]:
        """Each device's loss, and the mean of their models by these shares."""

        def change_of(group: Group, layers: list[TrainedLayer]) -> Weights:
            theirs = torch.tensor([shares[device] for device in group], device=self._recipe.torch_device)
            return job.named(layer.mean_change(theirs) for layer in layers)

        losses, (total, *changes) = self._run(job, list(shares), change_of)
        for change in changes:
            for name, array in change.items():
                total[name] += array
        return losses, {name: array + total[name] for name, array in job.weights.items()}

    def _run(
        self, job: DenseJob, devices: Sequence[int], result_of: Callable[[Group, list[TrainedLayer]], Result]
    ) -> tuple[dict[int, float], list[Result]]:
        """The losses are in the order of the groups, which have one result each."""
        recipe = self._recipe
        tensors = {name: torch.from_numpy(a).to(recipe.torch_device) for name, a in job.weights.items()}
        layers: list[Layer] = [(tensors[layer.weight], tensors[layer.bias]) for layer in job.network]
        activations = [layer.activations for layer in job.network]

        @torch.inference_mode()
        def train_one(group: Group) -> tuple[list[float], Result]:
            data = self._data(group, job, layers)
            if isinstance(data, GroupData):
                trained, losses = train_group(
                    layers, activations, group, data, recipe, job.server_round, job.proximal_mu
                )
            else:
                steps = len(recipe.batch_sizes(recipe.samples(group[0])))
                rate = recipe.learning_rate_in(job.server_round)
                trained, losses = data.train(layers[0], steps, rate, job.proximal_mu)
            return losses.tolist(), result_of(group, trained)

        groups = list(self._groups(devices, job, layers))
        if job.network != self._kept_for:
            self._kept, self._kept_for = {}, job.network
        # A group of several seldom meets again once it has broken up.
        current = set(groups)
        self._kept = {
            group: data for group, data in self._kept.items() if len(group) == 1 or group in current
        }
        losses, results = zip(*self._pool.map(train_one, groups), strict=True)
        return dict(zip(itertools.chain(*groups), itertools.chain(*losses), strict=True)), list(results)

    def _groups(self, devices: Sequence[int], job: DenseJob, layers: list[Layer]) -> Iterator[Group]:
        for samples, same_size in itertools.groupby(
            sorted(devices, key=self._recipe.samples), self._recipe.samples
        ):
            members = tuple(same_size)
            width = samples if self._uses_gram(samples, layers) else self._features
            floats = samples * (width + 3 * len(layers[0][1])) + sum(
                weight.numel() for weight, _ in layers[1:]
            )
            budget = _GROUP_BYTES if self._recipe.is_full_batch(samples) else _MINIBATCH_GROUP_BYTES
            # A group that breaks up loses its Gram matrices, which only the whole fleet is safe from.
            if self._is_logistic(samples, job, layers) and len(devices) == len(self._recipe.partition.sizes):
                budget = _COMPILED_GROUP_BYTES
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

    def _is_logistic(self, samples: int, job: DenseJob, layers: list[Layer]) -> bool:
        recipe = self._recipe
        return (
            self._may_compile
            and (len(layers), job.network[0].activations, recipe.train.loss) == (1, [], "cross-entropy")
            and len(layers[0][1]) <= _MOST_COMPILED_CLASSES
            and recipe.is_full_batch(samples)
            and self._uses_gram(samples, layers)
        )

    def _data(self, group: Group, job: DenseJob, layers: list[Layer]) -> "GroupData | LogisticGroup":
        if group in self._kept:
            return self._kept[group]
        recipe = self._recipe
        rows = np.stack([recipe.partition.rows(device) for device in group])
        data: GroupData | LogisticGroup
        if self._is_logistic(rows.shape[1], job, layers):
            from fl_sim._learning._training import _logistic  # loads numba

            data = _logistic.LogisticGroup(recipe.examples, rows)
        else:
            inputs, labels = recipe.data(rows)
            use_gram = self._uses_gram(rows.shape[1], layers)
            data = GroupData.of(inputs.flatten(2), labels, len(layers[-1][1]), recipe.train.loss, use_gram)
        if self._keeps_data:
            self._kept[group] = data
        return data
