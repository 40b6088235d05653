"""What a user's own training function is given."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalTask:
    """One device's turn, as the function named by `train.function` gets it.

    The function trains `model` in place, and is charged the FLOPs that torch then performs. It returns its
    training loss, or None, or a dict for your own strategy. In that dict, a number is a metric, of which
    "train-loss" is the loss. A dict of tensors is uploaded as a further ArrayRecord, and charged.

    Attributes:
        model: The global model, in training mode.
        batches: `batches()` yields the (inputs, targets) of the steps that the `train` settings describe.
        loss: `loss(outputs, targets)` is the mean of `train.loss` over a batch.
        optimizer: `optimizer()` makes the torch optimiser that the `train` settings describe for the model.
        data: The device's samples, as a torch Dataset of (input, target), for a DataLoader of your own.
        learning_rate: This round's, after any decay.
        server_round: The round, from 1.
        device: The number of the simulated device, from 0.
        config: What the strategy sent beside the model: its settings, and further ArrayRecords by name as
            dicts of tensors.
        state: What the device keeps until its next turn: numbers, text, arrays, tensors, and lists or dicts
            of those, such as a `state_dict()`. It is checkpointed.

    Example:
        >>> import fl_sim
        >>> def clipped(task: fl_sim.LocalTask):
        ...     optimizer = task.optimizer()
        ...     for inputs, targets in task.batches():
        ...         optimizer.zero_grad()
        ...         task.loss(task.model(inputs), targets).backward()
        ...         for parameter in task.model.parameters():
        ...             parameter.grad.clamp_(-0.01, 0.01)
        ...         optimizer.step()
        >>> run = fl_sim.run({"rounds": 1, "fleet.devices": 2, "train.function": clipped}, progress=False)
        >>> run.devices["local_iterations"].tolist()
        [10.0, 10.0]
    """

    model: nn.Module
    batches: Callable[[], Iterator[tuple[Tensor, Tensor]]]
    loss: Callable[[Any, Tensor], Tensor]
    optimizer: Callable[[], torch.optim.Optimizer]
    data: torch.utils.data.Dataset[tuple[Tensor, Tensor]]
    learning_rate: float
    server_round: int
    device: int
    config: Mapping[str, Any]
    state: dict[str, Any]
