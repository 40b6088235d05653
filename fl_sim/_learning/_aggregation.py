"""Flower's own strategies by name, and their optimiser state as arrays."""

from typing import Any

import numpy as np
from flwr.app import Message
from flwr.serverapp.strategy import FedAdagrad, FedAdam, FedAvg, FedAvgM, FedProx, FedYogi

from fl_sim._learning._models import Weights
from fl_sim._settings._settings import Aggregation

_ADAPTIVE = {"fedadam": FedAdam, "fedyogi": FedYogi, "fedadagrad": FedAdagrad}
_MOMENTS = ("m_t", "v_t")


def inner_strategy(chosen: Aggregation) -> FedAvg:
    """It offers every node, since `ResourceAware` does the selecting with keyed draws."""
    everyone: dict[str, Any] = {"min_train_nodes": 1, "min_available_nodes": 1}
    rate = chosen.server_learning_rate
    if chosen.name == "fedprox":
        return FedProx(proximal_mu=chosen.proximal_mu, **everyone)
    if chosen.name == "fedavgm":
        return FedAvgM(server_learning_rate=rate or 1.0, server_momentum=chosen.server_momentum, **everyone)
    if chosen.name in _ADAPTIVE:
        strategy: FedAvg = _ADAPTIVE[chosen.name](**everyone, **({} if rate is None else {"eta": rate}))
        return strategy
    return FedAvg(**everyone)


def server_learning_rate(chosen: Aggregation) -> float | None:
    """The rate in force, which is Flower's default if none is set."""
    strategy = inner_strategy(chosen)
    return getattr(strategy, "eta", getattr(strategy, "server_learning_rate", chosen.server_learning_rate))


def plain_averages(replies: list[Message], names: set[str]) -> Weights:
    """For buffers, which are statistics: a server optimiser would step a variance below zero."""
    if not names:
        return {}
    # The mod empties the arrays of a reply that did not arrive.
    arrived = [reply.content for reply in replies if reply.content["arrays"]]
    samples = [content.metric_records["metrics"]["num-examples"] for content in arrived]
    return {
        name: np.average([c.array_records["arrays"][name].numpy() for c in arrived], 0, np.array(samples))
        for name in names
    }


def optimiser_state(strategy: FedAvg) -> Weights:
    state = {
        f"momentum/{n}": array for n, array in enumerate(getattr(strategy, "momentum_vector", None) or ())
    }
    for moment in _MOMENTS:
        state |= {
            f"{moment}/{name}": array for name, array in (getattr(strategy, moment, None) or {}).items()
        }
    return state


def restore_optimiser(strategy: FedAvg, state: Weights) -> None:
    parts: dict[str, Weights] = {}
    for key, array in state.items():
        part, _, name = key.partition("/")
        parts.setdefault(part, {})[name] = array
    if isinstance(strategy, FedAvgM) and parts:
        strategy.momentum_vector = list(parts.pop("momentum").values())
    for moment, arrays in parts.items():
        setattr(strategy, moment, arrays)
