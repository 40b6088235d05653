"""The global model's outputs on the test set, from all cores."""

import torch
from torch import Tensor, nn

from fl_sim._base._seeding import seeded_globals
from fl_sim._base._workers import Workers
from fl_sim._data._dataset import Examples
from fl_sim._learning._kernels._chain import ModelChain
from fl_sim._learning._kernels._replay import quickest_forward
from fl_sim._learning._model_state import hidden_state
from fl_sim._learning._models import Weights
from fl_sim._learning._objective import SCORING_BATCH, outputs_of
from fl_sim._learning._training._cohort import thread_pool
from fl_sim._learning._training._recipe import Recipe


class Scorer:
    """`model` is scratch space."""

    def __init__(self, name: str, model: nn.Module, recipe: Recipe, examples: Examples, cores: int) -> None:
        self._model, self._recipe = model, recipe
        self._batches = torch.from_numpy(examples.features()).to(recipe.torch_device).split(SCORING_BATCH)
        self.targets = torch.from_numpy(examples.labels).to(recipe.torch_device)
        self._chain = ModelChain(name, model, examples, is_training=False)
        self._pool = thread_pool(cores)
        self._workers = Workers(cores if self.targets.is_cpu else 1, lambda: hidden_state(model), "testing")

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._workers.close()

    def outputs(self, weights: Weights, server_round: int) -> Tensor:
        self._recipe.load(self._model.eval(), weights)
        chain = self._chain.now(lambda: map(len, self._batches))
        forward = quickest_forward(self._model, chain)

        def plain(number: int) -> Tensor:
            with torch.no_grad():
                return torch.as_tensor(outputs_of(forward, self._batches[number]))

        def seeded(number: int) -> Tensor:
            with seeded_globals(self._recipe.seed, "scoring a batch", server_round, number):
                return plain(number)

        numbers = range(len(self._batches))
        if chain is None or any(link.options.get("training") for link in chain):  # it may draw
            return torch.cat(self._workers.map(seeded, numbers))
        return torch.cat(list(self._pool.map(plain, numbers)))
