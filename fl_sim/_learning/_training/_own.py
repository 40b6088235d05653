"""Run a user's own training function, and count what it does."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from allocator._internal import Ints
from fl_sim._base._own._part import OwnPart
from fl_sim._base._own._values import UnstorableError, decoded, encoded, packed, unpacked
from fl_sim._base._seeding import seeded_globals
from fl_sim._learning._models import Weights
from fl_sim._learning._objective import scores_in
from fl_sim._learning._training._autograd import start_training
from fl_sim._learning._training._local_task import LocalTask
from fl_sim._learning._training._recipe import Recipe
from strategies._internal import counting_flops


class OwnUpdate(NamedTuple):
    weights: Weights
    flops: int
    metrics: dict[str, float]
    other_uploads: dict[str, Weights]
    state: Weights


def train_own(
    part: OwnPart,
    model: nn.Module,
    recipe: Recipe,
    weights: Weights,
    server_round: int,
    device: int,
    config: Mapping[str, Any],
    state: Weights,
) -> OwnUpdate:
    # A copy, since the function may freeze layers or add hooks, which the next device must not inherit.
    model = copy.deepcopy(model)
    start_training(model, recipe, weights, device)
    task = LocalTask(
        model=model,
        batches=lambda: ((inputs, targets) for _, inputs, targets in recipe.batches(server_round, device)),
        loss=lambda outputs, targets: recipe.objective.loss(scores_in(outputs), targets),
        optimizer=lambda: recipe.optimizer([p for p in model.parameters() if p.requires_grad], server_round),
        data=_DeviceData(recipe, recipe.partition.rows(device)),
        learning_rate=recipe.learning_rate_in(server_round),
        server_round=server_round,
        device=device,
        config={k: _tensors(v, recipe) if isinstance(v, dict) else v for k, v in config.items()},
        state=decoded(*unpacked(state)) if state else {},
    )
    with seeded_globals(recipe.seed, "training", server_round, device), counting_flops() as count:
        result = part(task)
    if count.failure:
        raise part.refuse(f"did work whose FLOPs cannot be counted ({count.failure}).")
    trained = recipe.upload(model)
    if {k: v.shape for k, v in trained.items()} != {k: v.shape for k, v in weights.items()}:
        raise part.refuse(
            "changed the names or shapes of the model's weights. Put them back before it returns."
        )
    if not count.flops and not all(map(np.array_equal, trained.values(), weights.values())):
        raise part.refuse(
            "changed the model without a matrix product or convolution in torch, so its work would be free. "
            "Train with torch, in this process."
        )
    reported = (
        dict(result) if isinstance(result, Mapping) else {} if result is None else {"train-loss": result}
    )
    uploads = {k: _arrays(part, v, f"its {k!r}") for k, v in reported.items() if isinstance(v, Mapping)}
    metrics = {k: _number(part, k, v) for k, v in reported.items() if k not in uploads}
    return OwnUpdate(trained, count.flops, metrics, uploads, _packed_state(part, task.state))


class _DeviceData(torch.utils.data.Dataset[tuple[Tensor, Tensor]]):
    def __init__(self, recipe: Recipe, rows: Ints) -> None:
        self._recipe, self._rows = recipe, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, targets = self._recipe.drawn_data(np.atleast_1d(self._rows[index]))
        return (inputs, targets) if np.ndim(self._rows[index]) else (inputs[0], targets[0])


def _tensors(arrays: Weights, recipe: Recipe) -> dict[str, Tensor]:
    return {name: torch.tensor(array, device=recipe.torch_device) for name, array in arrays.items()}


def _packed_state(part: OwnPart, state: dict[str, Any]) -> Weights:
    blobs: list[bytes] = []
    try:
        return packed(encoded(state, blobs), blobs) if state else {}
    except UnstorableError as error:
        raise part.refuse(
            f"put an object of the type {error} in task.state, which holds only numbers, text, arrays, "
            "tensors and plain containers of those. For a model or an optimiser, keep its state_dict()."
        ) from None


def _arrays(part: OwnPart, given: Mapping[Any, Any], where: str) -> Weights:
    arrays = {}
    for name, value in given.items():
        if not (isinstance(name, str) and isinstance(value, Tensor | np.ndarray | np.generic | int | float)):
            raise part.refuse(
                f"put a {type(value).__name__} under {name!r} in {where}. Give tensors, with texts as keys."
            )
        arrays[name] = np.array(value.detach().cpu().numpy() if isinstance(value, Tensor) else value)
    return arrays


def _number(part: OwnPart, name: str, value: Any) -> float:
    try:
        return float(value.item() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise part.refuse(
            f"returned a {type(value).__name__} as its {name}. Train task.model in place. Return a number."
        ) from None
