"""Flower's own strategies by name, and their optimiser state as arrays."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAdagrad, FedAdam, FedAvg, FedAvgM, FedProx, FedYogi, Strategy

from fl_sim._base._errors import UserError
from fl_sim._learning._models import Weights
from fl_sim._settings._settings import Aggregation

_ADAPTIVE = {"fedadam": FedAdam, "fedyogi": FedYogi, "fedadagrad": FedAdagrad}
# Flower's classes, of either API, whose result is not within the range of the updates.
_STEPPING = ("FedOpt", "FedAvgM", "QFedAvg", "DifferentialPrivacy", "DPFedAvg")
_MOMENTS = ("m_t", "v_t")


def inner_strategy(chosen: Aggregation, cohort: int) -> FedAvg:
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
    if chosen.name == "fedmedian":
        return flower.FedMedian(**everyone)
    if chosen.name == "fedtrimmedavg":
        return flower.FedTrimmedAvg(beta=chosen.trim_fraction, **everyone)
    if chosen.name in ("krum", "multikrum", "bulyan"):
        return _against_malicious(chosen, cohort, everyone)
    return FedAvg(**everyone)


def _against_malicious(chosen: Aggregation, cohort: int, everyone: dict[str, Any]) -> FedAvg:
    malicious = chosen.malicious_devices
    least = (4 if chosen.name == "bulyan" else 2) * malicious + 3
    if cohort < least:
        raise UserError(
            f"{chosen.name} needs {least} devices in a round to withstand {malicious}, and there are "
            f"{cohort}. Use more, or lower aggregation.malicious-devices."
        )
    kind = {"krum": flower.Krum, "multikrum": _AllButMalicious, "bulyan": flower.Bulyan}[chosen.name]
    strategy: FedAvg = kind(num_malicious_nodes=malicious, **everyone)
    return strategy


class _AllButMalicious(flower.MultiKrum):
    """Multi-Krum that keeps n - f of the n updates that arrive, where Flower's keeps a fixed number."""

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Any:
        replies = list(replies)
        arrived = sum(not reply.has_error() for reply in replies)
        self.num_nodes_to_select = max(arrived - self.num_malicious_nodes, 1)
        return super().aggregate_train(server_round, replies)


def takes_only_the_mean(chosen: Aggregation) -> bool:
    """Whether it uses the devices' models only through their mean, weighted by samples."""
    return chosen.name in ("fedavg", "fedprox", "fedavgm", *_ADAPTIVE)


def server_learning_rate(chosen: Aggregation) -> float | None:
    """The rate in force, which is Flower's default if none is set."""
    strategy = inner_strategy(chosen, cohort=sys.maxsize)
    return getattr(strategy, "eta", getattr(strategy, "server_learning_rate", chosen.server_learning_rate))


def layers_of(strategy: Any) -> list[Any]:
    """Flower's privacy wrappers keep the next one in `strategy`, as does our driver of legacy ones."""
    inner = getattr(strategy, "strategy", None)
    return [strategy, *(layers_of(inner) if hasattr(inner, "aggregate_evaluate") else ())]


def leaves_buffers_to_us(strategy: Strategy) -> bool:
    """Buffers are statistics, and Flower's optimisers and noise would take a variance below zero.

    A robust rule must keep the outliers out of the buffers too, and what a user's own rule gives stands.
    """
    kinds = [kind for layer in layers_of(strategy) for kind in type(layer).__mro__]
    return type(strategy).aggregate_train is FedAvg.aggregate_train or any(
        kind.__module__.startswith("flwr.") and kind.__name__.startswith(_STEPPING) for kind in kinds
    )


def plain_averages(replies: list[Message], names: set[str]) -> Weights:
    if not names:
        return {}
    # The mod empties the arrays of a reply that did not arrive. A user's strategy may have used them up.
    models = [next(iter(reply.content.array_records.values()), ArrayRecord()) for reply in replies]
    arrived = [
        (model, reply.content) for model, reply in zip(models, replies, strict=True) if names <= model.keys()
    ]
    samples: Any = [content.metric_records["metrics"]["num-examples"] for _, content in arrived]
    return {
        name: np.average([model[name].numpy() for model, _ in arrived], 0, np.array(samples))
        for name in (names if arrived else ())
    }


def optimiser_state(strategy: Strategy) -> Weights:
    state = {
        f"momentum/{n}": array for n, array in enumerate(getattr(strategy, "momentum_vector", None) or ())
    }
    for moment in _MOMENTS:
        state |= {
            f"{moment}/{name}": array for name, array in (getattr(strategy, moment, None) or {}).items()
        }
    return state


def restore_optimiser(strategy: Strategy, state: Weights) -> None:
    parts: dict[str, Weights] = {}
    for key, array in state.items():
        part, _, name = key.partition("/")
        parts.setdefault(part, {})[name] = array
    if isinstance(strategy, FedAvgM) and parts:
        strategy.momentum_vector = list(parts.pop("momentum").values())
    for moment, arrays in parts.items():
        setattr(strategy, moment, arrays)
