"""The wrapper for the strategies of `flwr.server.strategy`, whose clients are `NumPyClient`s."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flwr.common import (
    EvaluateIns,
    FitIns,
    FitRes,
    GetPropertiesIns,
    Parameters,
    Scalar,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from strategies._flower import _replies, _secure_aggregation
from strategies._flower._arrays import values_of_parameters
from strategies._flower._fit_watch import FitWatch
from strategies._flower._upload import infinities_in
from strategies._flower._wrapper import Wrapper
from strategies._round import _protocol
from strategies._round._compression import decompress
from strategies._round._protocol import Answer, Failure, Instruction, Response

Metrics = dict[str, Scalar]
# Flower's workflows report a client's exception without saying which client raised it.
_NO_RESULT = Failure("failed", "it raised an error or did not reply")
_ABANDONED = "the server ended the round without calling aggregate_fit"


class LegacyResourceAware(Wrapper[Strategy], Strategy):
    """`ResourceAware` for `flwr.server.strategy`, with the same options and the same `accounting_mod`.

    It also serves SecAgg and SecAgg+, and `start_simulation` with `with_accounting`.

    Args:
        inner: Any strategy of `flwr.server.strategy`, or your own.
        fleet, method, method_options, energy_weight, deadline_s, bandwidth_hz, noise_w_per_hz, seed, channel,
            estimate, selection, compression, spare_batteries, local_iterations, payload_bits, ledger,
            rate_efficiency, max_bits_per_hz, downlink, downlink_power_w: As in `ResourceAware`, in SI units.

    Example:
        >>> from flwr.server.strategy import FedAvg
        >>> from strategies import LegacyResourceAware
        >>> strategy = LegacyResourceAware(FedAvg(fraction_fit=0.5), energy_weight=0.9)
        >>> isinstance(strategy, FedAvg), strategy.fraction_fit
        (True, 0.5)
    """

    def _adopt(self, inner: Strategy) -> None:
        if not isinstance(inner, Strategy):
            raise TypeError(
                f"LegacyResourceAware wraps a strategy object from flwr.server.strategy, not {inner!r}. "
                "For one from flwr.serverapp.strategy, use ResourceAware."
            )
        self._clients: ClientManager | None = None
        self._sent: dict[int, Parameters] = {}
        self._proxies: dict[int, ClientProxy] = {}
        self._watch = FitWatch()
        self._node_of_cid: dict[str, int] = {}

    def configure_fit(
        self,
        server_round: int,
        parameters: Parameters,
        client_manager: ClientManager,
        *args: Any,
        **kwargs: Any,
    ) -> list[tuple[ClientProxy, FitIns]]:
        self._book_open_round()
        if server_round == 1:
            self._rounds_before = self._coordinator.last_round
        if self.stop_reason:
            return []
        pairs = self.inner.configure_fit(server_round, parameters, client_manager, *args, **kwargs)
        offered = {self._node(proxy): (proxy, ins) for proxy, ins in pairs}

        def probe(node: int, config: Instruction) -> Metrics:
            return offered[node][0].get_properties(GetPropertiesIns(config), None, server_round).properties

        def poll(node: int, config: Instruction) -> Metrics:
            proxy, ins = offered[node]
            configure = getattr(self.inner, "on_evaluate_config_fn", None)
            config = {**ins.config, **(configure(server_round) if configure else {}), **config}
            return proxy.evaluate(EvaluateIns(parameters, config), None, server_round).metrics

        coordinator, self._clients = self._coordinator, client_manager
        if new_nodes := coordinator.registry.new_nodes(list(offered), self._online):
            coordinator.registry.register(_ask(probe, dict.fromkeys(new_nodes, _protocol.PROBE)))
        model = values_of_parameters(parameters)
        chosen = coordinator.select(
            self._rounds_before + server_round,
            list(offered),
            model,
            lambda instructions: _ask(poll, instructions),
        )
        instructions = coordinator.allocate(chosen)
        self._sent = {node: offered[node][1].parameters for node in instructions}
        self._proxies = {node: offered[node][0] for node in instructions}
        for node, proxy in self._proxies.items():
            self._watch.watch(node, proxy, self._read)
        if not instructions:
            # Flower does not call aggregate_fit for a round with nobody in it.
            self._record_replies({})
            self._close_round(False)
        terms = infinities_in(model)
        return [
            (proxy, FitIns(ins.parameters, {**ins.config, **_protocol.prefixed(instructions[node] | terms)}))
            for node, (proxy, ins) in offered.items()
            if node in instructions
        ]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
        *args: Any,
        **kwargs: Any,
    ) -> tuple[Parameters | None, Metrics]:
        if not self._sent:  # the round is booked, and a server of the app's own aggregates once more
            return self.inner.aggregate_fit(server_round, results, failures, *args, **kwargs)
        by_node = {self._node(proxy): result for proxy, result in results}
        answers = self._answers(by_node, failures)
        arrived = {n: a for n, a in answers.items() if isinstance(a, dict) and a.get("status") == "ok"}
        reasons = self._unusable({node: result for node, result in by_node.items() if node in arrived})
        answers |= {node: _protocol.rejected(arrived[node], reason) for node, reason in reasons.items()}
        left_out = answers.keys() - self._record_replies(answers)
        kept = [pair for pair in results if self._node(pair[0]) not in left_out]
        failures = [*failures, *(pair for pair in results if self._node(pair[0]) in left_out)]
        outcome: Any = None, {}
        # Some strategies make an empty model from no results. Errors alone are the app's own business.
        if kept or not any(isinstance(answer, dict) for answer in answers.values()):
            outcome = self.inner.aggregate_fit(server_round, kept, failures, *args, **kwargs)
        parameters, metrics = outcome
        self._close_round(parameters is not None)
        return parameters, {**(metrics or {}), **self._round_metrics()}

    def _answers(self, results: Mapping[int, FitRes], failures: Iterable[Any]) -> dict[int, Answer]:
        answers = dict.fromkeys(self._sent, _NO_RESULT) | self._watch.answers
        unread = (self._sent.keys() & results.keys()) - self._watch.answers.keys()
        answers |= {node: self._read(node, results[node]) for node in unread}
        errors = (str(failure) for failure in failures if not isinstance(failure, tuple))
        if any(_secure_aggregation.WITHHELD in error for error in errors):
            answers |= self._recall([node for node, answer in answers.items() if answer is _NO_RESULT])
        return answers

    def _recall(self, nodes: Iterable[int]) -> dict[int, Response]:
        """The reports that secure aggregation kept from us. Raises ValueError if it cannot work as set up."""
        server_round = self._coordinator.current_round

        def ask(node: int, config: Instruction) -> Metrics:
            return self._proxies[node].get_properties(GetPropertiesIns(config), None, server_round).properties

        answers = _ask(ask, {node: {"recall": server_round} for node in nodes})
        reports = {node: answer for node, answer in answers.items() if isinstance(answer, dict)}
        for report in reports.values():
            if "refusal" in report:
                raise ValueError(report["refusal"])
        return reports

    def _book_open_round(self) -> None:
        """Book a round that ended without a call of `aggregate_fit`."""
        if not self._sent:
            return
        if self._watch.answers:  # the server has aggregated by itself
            self._record_replies(self._answers({}, []))
            self._close_round(True)
            return
        # Secure aggregation halts without a word to the strategy, if too few clients are left.
        answers: dict[int, Answer] = dict.fromkeys(self._sent, Failure("failed", _ABANDONED))
        for node, report in self._recall(self._sent).items():
            answers[node] = _protocol.rejected(report, _ABANDONED) if report.get("status") == "ok" else report
        self._record_replies(answers)
        self._close_round(False)

    def _close_round(self, is_aggregated: bool) -> None:
        self._sent, self._proxies = {}, {}
        self._watch.end()
        self._coordinator.close_round(is_aggregated)

    def _read(self, node: int, result: FitRes) -> Answer:
        response = _protocol.pop_prefixed(result.metrics)
        if response.get("status") != "ok":
            return response or _replies.NO_RESPONSE
        if compression := self._coordinator.options.compression:
            try:
                (sent,) = parameters_to_ndarrays(result.parameters)
                trained = decompress(compression, sent, parameters_to_ndarrays(self._sent[node]))
            except ValueError as error:
                return _protocol.rejected(response, str(error))
            result.parameters = ndarrays_to_parameters(trained)
        return response

    def _unusable(self, results: Mapping[int, FitRes]) -> dict[int, str]:
        """The results for which Flower's strategies would end the run, and why."""
        if not _replies.relies_on_flower(self.inner.aggregate_fit):
            return {}
        odd = [
            node for node, result in results.items() if not _same_shapes(result.parameters, self._sent[node])
        ]
        reasons = {}
        if len(odd) < len(results) and _replies.is_built_in(self.inner.aggregate_fit):
            reasons = dict.fromkeys(odd, _replies.ODD_SHAPES)
        if not any(result.num_examples for node, result in results.items() if node not in reasons):
            reasons = dict.fromkeys(results, "no reply has any examples") | reasons
        return reasons

    def _record_replies(self, answers: Mapping[int, Answer]) -> set[int]:
        rows = self._coordinator.record_replies(answers, self._online)
        return {node for node, row in rows.items() if row.status == "ok"}

    def _online(self) -> list[int]:
        return [] if self._clients is None else [*map(self._node, list(self._clients.all().values()))]

    def _node(self, proxy: ClientProxy) -> int:
        """The clients of `start_server` have no node ids, and are numbered as they are met."""
        if hasattr(proxy, "node_id"):
            return proxy.node_id
        return self._node_of_cid.setdefault(proxy.cid, len(self._node_of_cid))

    def initialize_parameters(self, *args: Any, **kwargs: Any) -> Parameters | None:
        return self.inner.initialize_parameters(*args, **kwargs)

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> list[tuple[ClientProxy, EvaluateIns]]:
        self._book_open_round()
        if self.stop_reason:
            return []
        chosen = self.inner.configure_evaluate(*args, **kwargs) or []
        return [(proxy, ins) for proxy, ins in chosen if self._coordinator.has_charge(self._node(proxy))]

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> tuple[float | None, Metrics]:
        return self.inner.aggregate_evaluate(*args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> tuple[float, Metrics] | None:
        return self.inner.evaluate(*args, **kwargs)


def _same_shapes(first: Parameters, second: Parameters) -> bool:
    models = (values_of_parameters(model).values() for model in (first, second))
    shapes = [[_replies.fixed_shape(array) for array in model] for model in models]
    return shapes[0] == shapes[1]


def _ask(
    call: Callable[[int, Instruction], dict[str, Any]], instructions: Mapping[int, Instruction]
) -> dict[int, Answer]:
    def answer(node: int) -> Answer:
        try:
            return (
                _protocol.pop_prefixed(call(node, _protocol.prefixed(instructions[node])))
                or _replies.NO_RESPONSE
            )
        except Exception as error:  # a proxy raises whatever went wrong on its client
            return Failure("failed", _replies.brief(str(error)))

    with ThreadPoolExecutor() as pool:
        return dict(zip(instructions, pool.map(answer, instructions), strict=True))
