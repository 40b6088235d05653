"""Accounting for apps that have a `client_fn` and no ClientApp, and so cannot take a mod."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.common import (
    Code,
    EvaluateIns,
    EvaluateRes,
    FitIns,
    FitRes,
    GetParametersIns,
    GetParametersRes,
    GetPropertiesIns,
    GetPropertiesRes,
    Status,
    ndarrays_to_parameters,
)

from strategies._flower._arrays import values_of_parameters
from strategies._flower._turn import Reply, Turn, node_facts
from strategies._flower._upload import bytes_beside_arrays
from strategies._round import _protocol


def with_accounting(client_fn: Callable[[Any], Client | NumPyClient]) -> Callable[[Context], Client]:
    """Do what `accounting_mod` does, for `start_simulation(client_fn=...)`, which takes no mods.

    Args:
        client_fn: The app's own function. It takes a `Context`, or the older `cid: str`.

    Returns:
        A function to pass in its place, beside a `LegacyResourceAware` strategy.

    Example:
        >>> from flwr.client import NumPyClient
        >>> from strategies import with_accounting
        >>> client_fn = with_accounting(lambda context: NumPyClient().to_client())
    """
    first = next(iter(inspect.signature(client_fn).parameters.values()), None)
    if first is None:
        raise TypeError("client_fn takes no argument. Give the function that makes a client from a Context.")
    takes_cid = first.name == "cid" or first.annotation in (str, "str")

    def accounted_client_fn(context: Context) -> Client:
        argument = str(context.node_config.get("partition-id", context.node_id)) if takes_cid else context
        return _AccountedClient(lambda: client_fn(argument).to_client(), context)

    return accounted_client_fn


class _AccountedClient(Client):
    def __init__(self, make_client: Callable[[], Client], context: Context) -> None:
        self._make_client, self._node_context = make_client, context

    @cached_property
    def _client(self) -> Client:
        """Made at first use, so that a probe loads no data."""
        return self._make_client()

    def get_properties(self, ins: GetPropertiesIns) -> GetPropertiesRes:
        instruction = _protocol.pop_prefixed(ins.config)
        if not instruction:
            return self._client.get_properties(ins)
        facts = node_facts(self._node_context) if "probe" in instruction else {}
        # start_simulation numbers its partitions in text.
        if isinstance(number := facts.get("partition-id"), str) and number.isdecimal():
            facts["partition-id"] = int(number)
        return GetPropertiesRes(Status(Code.OK, ""), _protocol.prefixed(facts))

    def get_parameters(self, ins: GetParametersIns) -> GetParametersRes:
        return self._client.get_parameters(ins)

    def fit(self, ins: FitIns) -> FitRes:
        if (turn := self._turn(ins)) is None:
            return self._client.fit(ins)
        result = turn.run(lambda: self._client.fit(ins))
        metrics = {**result.metrics, "num_examples": result.num_examples}
        uploads = {"parameters": values_of_parameters(result.parameters)}
        response, arrays = turn.price(Reply(metrics, uploads, bytes_beside_arrays([result.metrics])))
        parameters = result.parameters if arrays is None else ndarrays_to_parameters(list(arrays.values()))
        return replace(result, parameters=parameters, metrics=result.metrics | _protocol.prefixed(response))

    def evaluate(self, ins: EvaluateIns) -> EvaluateRes:
        if (turn := self._turn(ins)) is None:
            return self._client.evaluate(ins)
        result = turn.run(lambda: self._client.evaluate(ins))
        response, _ = turn.price(Reply({"loss": result.loss, "num_examples": result.num_examples}, {}, 0))
        return replace(result, metrics=result.metrics | _protocol.prefixed(response))

    def _turn(self, ins: FitIns | EvaluateIns) -> Turn | None:
        if not (instruction := _protocol.pop_prefixed(ins.config)):
            return None
        return Turn(
            instruction, self._node_context, [ins.config], lambda: values_of_parameters(ins.parameters)
        )
