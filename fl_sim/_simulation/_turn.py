"""One device's training and upload, with the user's own parts where there are any."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fl_sim._base._seeding import seeded_globals
from fl_sim._learning._models import Weights, explained_model_errors
from fl_sim._learning._training._autograd import train_device
from fl_sim._learning._training._own import OwnUpdate, train_own
from fl_sim._learning._training._recipe import Update
from fl_sim._settings._settings import is_import_path
from fl_sim._simulation._experiment import Experiment
from strategies._internal import UPLOAD_BITS_METRIC, upload_bits

_CHARGED_METRICS = {"num-examples", "local-iterations", "train-flops", "train-cycles", UPLOAD_BITS_METRIC}


class Order(NamedTuple):
    """`config` has the strategy's settings, and its other array records by name."""

    server_round: int
    device: int
    weights: Weights
    config: dict[str, Any]

    @property
    def proximal_mu(self) -> float:
        return float(self.config.get("proximal-mu", 0.0))


# Trains a device, given the state that a user's own function has left on it.
Trainer = Callable[[Order, Weights], Update | OwnUpdate]


class Turn(NamedTuple):
    weights: Weights
    metrics: dict[str, float]
    other_uploads: dict[str, Weights]
    training_state: Weights
    compression_state: Weights


def take_turn(
    experiment: Experiment,
    order: Order,
    train: Trainer,
    training_state: Weights,
    compression_state: Weights,
) -> Turn:
    """Each engine has its own way to `train`."""
    recipe, (server_round, device, received, _) = experiment.recipe, order
    samples = recipe.samples(device)
    others: dict[str, Weights] = {}
    update = train(order, training_state)
    if isinstance(update, Update):
        weights, loss = update
        metrics = {"num-examples": samples, "local-iterations": recipe.passes(samples), "train-loss": loss}
    else:
        assert experiment.own_training is not None
        weights, flops, reported, others, training_state = update
        if taken := reported.keys() & _CHARGED_METRICS or others.keys() & {"arrays", "metrics"}:
            raise experiment.own_training.refuse(f"returned {min(taken)!r}, which fl-sim sets. Rename it.")
        # The passes of built-in training that would take as many FLOPs.
        passes = flops / (samples * experiment.work.flops_per_sample)
        metrics = {"num-examples": samples, "local-iterations": passes} | reported
    if is_import_path(experiment.settings.aggregation.name) and "train-loss" in metrics:
        metrics.setdefault("train_loss", metrics["train-loss"])  # as Flower's QFedAvg and examples spell it
    # What has diverged is left as it is, for the mod to see.
    if experiment.own_compression and all(np.isfinite(array).all() for array in weights.values()):
        weights, bits, compression_state = experiment.own_compression(
            weights, received, compression_state, server_round, device
        )
        metrics[UPLOAD_BITS_METRIC] = bits + sum(upload_bits(arrays, None) for arrays in others.values())
    return Turn(weights, metrics, others, training_state, compression_state)


def train_alone(experiment: Experiment, order: Order, state: Weights) -> Update | OwnUpdate:
    recipe, (server_round, device, weights, config) = experiment.recipe, order
    if part := experiment.own_training:
        return train_own(part, experiment.model, recipe, weights, server_round, device, config, state)
    with (
        seeded_globals(recipe.seed, "training", server_round, device),
        explained_model_errors(experiment.settings.model.name),
    ):
        return train_device(experiment.model, recipe, weights, server_round, device, order.proximal_mu)
