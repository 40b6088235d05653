"""Train a round's devices on all cores, each in the quickest way that its model allows."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import nn

from fl_sim._base._seeding import seeded_globals
from fl_sim._base._workers import CAN_FORK, Workers
from fl_sim._data._partition import has_class_labels
from fl_sim._learning._kernels._chain import Chain, ModelChain
from fl_sim._learning._kernels._replay import quickest_forward
from fl_sim._learning._kernels._small_maps import use_products_on_small_maps
from fl_sim._learning._model_state import hidden_state
from fl_sim._learning._models import Weights, explained_model_errors
from fl_sim._learning._objective import ELEMENTWISE_LOSSES
from fl_sim._learning._training._autograd import train_device
from fl_sim._learning._training._convolutional import (
    ConvolutionalNetwork,
    convolutional_network,
    train_convolutional,
)
from fl_sim._learning._training._dense_cohort import DenseCohort, DenseJob
from fl_sim._learning._training._dense_layers import DenseLayer, dense_layers
from fl_sim._learning._training._recipe import Recipe, Update
from fl_sim._settings._settings import MODEL_NAMES


class Cohort:
    """Each thread or process runs torch on one core. So results do not depend on the number of cores."""

    def __init__(self, name: str, model: nn.Module, recipe: Recipe, threads: int) -> None:
        self._name, self._model, self._recipe = name, model, recipe
        self._chain = ModelChain(name, model, recipe.examples, is_training=True)
        self._pool = thread_pool(threads)
        self._dense = DenseCohort(recipe, self._pool)
        parts = list(filter(None, [recipe.objective.own_loss]))
        self._workers = Workers(
            threads if recipe.can_train_in_workers else 1,
            lambda: hidden_state(self._scratch, parts),
            "training",
        )

    @cached_property
    def _scratch(self) -> nn.Module:
        model = copy.deepcopy(self._model)
        use_products_on_small_maps(model)
        return model

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._workers.close()

    def train(
        self, weights: Weights, devices: Sequence[int], server_round: int, mu: float
    ) -> dict[int, Update]:
        chain = self._chain_for(devices)
        if network := self._dense_network(chain, weights):
            return self._dense.train(DenseJob(network, weights, server_round, mu), devices)
        return self._train_each(chain, weights, devices, server_round, mu)

    def train_for_mean(
        self, weights: Weights, shares: Mapping[int, float], server_round: int, mu: float
    ) -> dict[int, Update]:
        """For a server that takes only the mean by these shares. Devices may then all give that one mean."""
        chain = self._chain_for(shares)
        if network := self._dense_network(chain, weights):
            losses, mean = self._dense.train_and_average(DenseJob(network, weights, server_round, mu), shares)
            return {device: Update(mean, loss) for device, loss in losses.items()}
        return self._train_each(chain, weights, list(shares), server_round, mu)

    def _chain_for(self, devices: Iterable[int]) -> Chain | None:
        def batch_sizes() -> Iterator[int]:
            for samples in set(map(self._recipe.samples, devices)):
                for sizes in self._recipe.batch_sizes(samples):
                    yield from sizes

        return self._chain.now(batch_sizes)

    def _train_each(
        self, chain: Chain | None, weights: Weights, devices: Sequence[int], server_round: int, mu: float
    ) -> dict[int, Update]:
        recipe, network = self._recipe, self._convolutional_network(chain, weights)

        def train_one(device: int, model: nn.Module) -> Update:
            if network:
                return train_convolutional(network, recipe, weights, server_round, device, mu)
            forward = quickest_forward(model, chain)
            return train_device(model, recipe, weights, server_round, device, mu, forward)

        def train_seeded(device: int) -> tuple[Weights, float]:
            with (
                seeded_globals(recipe.seed, "training", server_round, device),
                explained_model_errors(self._name),
            ):
                update = train_one(device, self._scratch)
            return update.weights, update.loss

        # Threads share the interpreter, which makes them slower, and the global generators too.
        may_draw = self._name not in MODEL_NAMES or recipe.examples.redraw or recipe.objective.own_loss
        if may_draw or (CAN_FORK and recipe.can_train_in_workers):
            updates = [Update(*update) for update in self._workers.map(train_seeded, devices)]
        else:
            updates = list(self._pool.map(lambda d: train_one(d, copy.deepcopy(self._model)), devices))
        return dict(zip(devices, updates, strict=True))

    def _dense_network(self, chain: Chain | None, weights: Weights) -> list[DenseLayer] | None:
        if chain is None or self._needs_autograd(weights):
            return None
        return dense_layers(chain, weights.keys(), self._recipe.train.loss)

    def _convolutional_network(self, chain: Chain | None, weights: Weights) -> ConvolutionalNetwork | None:
        if chain is None or self._needs_autograd(weights) or self._recipe.torch_device.type != "cpu":
            return None
        return convolutional_network(chain, weights.keys(), self._recipe.train.loss)

    def _needs_autograd(self, weights: Weights) -> bool:
        """Whether the data, the loss or untrained weights call for it, whatever the layers are."""
        recipe, loss = self._recipe, self._recipe.train.loss
        knows_loss = loss in ELEMENTWISE_LOSSES or (
            loss == "cross-entropy" and has_class_labels(recipe.examples.labels)
        )
        trainable = {name for name, parameter in self._model.named_parameters() if parameter.requires_grad}
        return bool(recipe.examples.redraw) or not knows_loss or trainable != weights.keys()


def thread_pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))


@contextmanager
def one_torch_thread() -> Iterator[int]:
    """Keep torch's own thread pool out of the way of ours. Gives the number of threads that it had."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)
