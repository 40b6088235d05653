"""The local engine's rounds without a message for each device, where no code of the user's would see one."""

import math
from collections.abc import Mapping

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp.strategy import Strategy
from numpy.typing import NDArray

from allocator._internal import Ints
from fl_sim._base._flower_internals import FIRST_FREE_NODE_ID, LiveContent, live_record
from fl_sim._learning._aggregation import takes_only_the_mean
from fl_sim._learning._models import Weights
from fl_sim._settings._settings import Settings, is_import_path
from fl_sim._simulation._engines._client import polled_loss, read_order
from fl_sim._simulation._engines._local import LocalGrid
from fl_sim._simulation._turn import Order
from strategies._internal import DirectRounds, NodeSubset, Trained, filled, has_diverged, infinities_in


def needs_messages(settings: Settings) -> bool:
    compression = settings.compression
    own_parts = is_import_path(settings.aggregation.name), settings.train.function, compression.name
    return any(own_parts) or compression.is_built_in


class DirectEngine:
    """Flower's strategy still aggregates. It sees one node, which sends it every upload that arrives."""

    def __init__(self, grid: LocalGrid, rounds: DirectRounds, strategy: Strategy) -> None:
        self._grid, self._rounds, self._strategy = grid, rounds, strategy

    def train_round(self, server_round: int, weights: Weights) -> tuple[ArrayRecord | None, list[Message]]:
        """The new model, if any upload arrived, and the replies that it was made from."""
        grid, one_node = self._grid, NodeSubset(self._grid, [FIRST_FREE_NODE_ID])
        [sent] = self._strategy.configure_train(server_round, live_record(weights), ConfigRecord(), one_node)
        _, order = read_order(sent, 0, server_round, grid.experiment)
        replies: list[Message] = []

        def train(devices: Ints, arrives: NDArray[np.bool_]) -> Trained:
            losses, uploads = self._train(order, devices, arrives)
            sizes, terms, diverged = grid.experiment.recipe.partition.sizes, infinities_in(weights), []
            for model, senders in uploads:
                if has_diverged(model.values(), terms):
                    diverged += senders
                else:
                    metrics = filled(MetricRecord, {"num-examples": int(sizes[senders].sum())})
                    content = filled(LiveContent, {"arrays": live_record(model), "metrics": metrics})
                    replies.append(Message(content, reply_to=sent))
            return Trained([loss if math.isfinite(loss) else None for loss in losses], diverged)

        def poll(statuses: Mapping[int, str]) -> dict[int, float]:
            return {
                device: polled_loss(grid.experiment, order._replace(device=device)) for device in statuses
            }

        self._rounds.play(server_round, weights, train, poll)
        return self._strategy.aggregate_train(server_round, replies)[0] if replies else None, replies

    def _train(
        self, order: Order, devices: Ints, arrives: NDArray[np.bool_]
    ) -> tuple[list[float], list[tuple[Weights, list[int]]]]:
        """Each device's loss, and each model that arrives with the devices that send it."""
        cohort, experiment, listed = self._grid.cohort, self._grid.experiment, devices.tolist()
        if takes_only_the_mean(experiment.settings.aggregation):
            samples = experiment.recipe.partition.sizes[devices] * arrives
            shares = dict(zip(listed, (samples / max(samples.sum(), 1)).tolist(), strict=True))
            updates = cohort.train_for_mean(order.weights, shares, order.server_round, order.proximal_mu)
        else:
            updates = cohort.train(order.weights, listed, order.server_round, order.proximal_mu)
        uploads: dict[int, tuple[Weights, list[int]]] = {}
        for device in devices[arrives].tolist():
            model = updates[device].weights
            uploads.setdefault(id(model), (model, []))[1].append(device)
        return [updates[device].loss for device in listed], list(uploads.values())
