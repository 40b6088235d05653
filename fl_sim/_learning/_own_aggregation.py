"""A user's own Flower strategy, of either API, as the simulator's aggregation."""

import inspect
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import SimpleClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Strategy

from fl_sim._base._errors import RunWarning
from fl_sim._base._imports import import_callable
from fl_sim._base._own._part import OwnPart
from fl_sim._learning._aggregation import layers_of
from fl_sim._learning._models import Weights
from fl_sim._settings._settings import Settings
from strategies._internal import record_of, values_of

_SETTING = "aggregation.name"
_MINIMUMS = ("min_available_nodes", "min_train_nodes", "min_available_clients", "min_fit_clients")


def own_strategy(settings: Settings, weights: Weights) -> tuple[OwnPart, Strategy]:
    path, options = settings.aggregation.name, dict(settings.aggregation.options)
    factory = import_callable(path, _SETTING)
    with suppress(ValueError):  # a compiled function may not tell its arguments
        if "initial_parameters" in inspect.signature(factory).parameters:
            options["initial_parameters"] = ndarrays_to_parameters(list(weights.values()))
    part = OwnPart.made_by(_SETTING, path, options, settings.seed)
    given = part.target
    if not isinstance(given, Strategy | LegacyStrategy):
        raise part.refuse(f"returns a {type(given).__name__}. Return a Flower strategy.")
    for layer in layers_of(given):
        if hasattr(layer, "ledger") and hasattr(layer, "device_of_node"):
            raise part.refuse(
                "returns a ResourceAware. Return the strategy inside it, which fl-sim wraps itself."
            )
        if "ClientSide" in type(layer).__name__:
            raise part.refuse(
                "leaves the clipping to a client's mod, and fl-sim has none. Clip on the server."
            )
        for name in _MINIMUMS:
            if getattr(layer, name, 0) > (settings.fleet.devices or 0):
                raise part.refuse(
                    f"would wait for ever, since its {name} is {getattr(layer, name)} and the fleet has "
                    f"{settings.fleet.devices}. Lower it."
                )
    if isinstance(given, LegacyStrategy):
        return part, _Legacy(part, weights)
    if type(given).start is not Strategy.start:
        message = f"The start method of {path} is not used, since fl-sim runs the rounds itself."
        warnings.warn(message, RunWarning, stacklevel=2)
    return part, given


def may_pick_devices(strategy: Strategy) -> bool:
    """Unless it is certain to offer all of them."""
    layers = layers_of(strategy.strategy if isinstance(strategy, _Legacy) else strategy)
    step, fraction = ("configure_fit", "fraction_fit")
    if not isinstance(strategy, _Legacy):
        step, fraction = "configure_train", "fraction_train"
    is_flowers = all(getattr(layer, step).__module__.startswith("flwr.") for layer in layers)
    return not (is_flowers and getattr(layers[-1], fraction, None) == 1.0)


class _Node(ClientProxy):
    """Names a device to a legacy strategy. Only the engine sends messages."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("a strategy cannot call a simulated client itself")

    get_properties = get_parameters = fit = evaluate = reconnect = _refuse


class _Legacy(FedAvg):
    """Drives a strategy of `flwr.server.strategy` with messages."""

    def __init__(self, part: OwnPart, weights: Weights) -> None:
        super().__init__()
        self.strategy: LegacyStrategy = part.target
        self._names = list(weights)
        self._nodes = SimpleClientManager()
        with part.errors():
            start = self.strategy.initialize_parameters(self._nodes)
        arrays = list(weights.values()) if start is None else parameters_to_ndarrays(start)
        if len(arrays) != len(weights) or not all(map(np.array_equal, arrays, weights.values())):
            raise part.refuse(
                "starts from other weights than model.name. Give your function an argument "
                "initial_parameters, which fl-sim fills in, and pass that to the strategy."
            )

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        for node in grid.get_node_ids():
            self._nodes.register(_Node(str(node)))
        sent = ndarrays_to_parameters(list(values_of(arrays).values()))
        messages = []
        for client, order in self.strategy.configure_fit(server_round, sent, self._nodes):
            settings: dict[str, Any] = {**order.config, "server-round": server_round}
            if "proximal_mu" in settings:
                settings["proximal-mu"] = settings["proximal_mu"]
            model = arrays if order.parameters is sent else self._record(order.parameters)
            content = RecordDict({"arrays": model, "config": ConfigRecord(settings)})
            messages.append(Message(content, int(client.cid), MessageType.TRAIN))
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        results: list[Any] = []
        failures: list[Any] = []
        for reply in replies:
            if reply.has_error():
                failures.append(RuntimeError(reply.error.reason))
                continue
            metrics: Any = dict(reply.content.metric_records["metrics"])
            model = ndarrays_to_parameters(list(values_of(reply.content.array_records["arrays"]).values()))
            result = FitRes(Status(Code.OK, ""), model, metrics.pop("num-examples"), metrics)
            results.append((self._nodes.clients[str(reply.metadata.src_node_id)], result))
        parameters, _ = self.strategy.aggregate_fit(server_round, results, failures)
        return None if parameters is None else self._record(parameters), None

    def _record(self, parameters: Any) -> ArrayRecord:
        return record_of(zip(self._names, map(np.asarray, parameters_to_ndarrays(parameters)), strict=True))
