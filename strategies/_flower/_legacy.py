"""The wrapper for the strategies of `flwr.server.strategy`, whose clients are `NumPyClient`s."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flwr.common import (
    EvaluateIns,
    EvaluateRes,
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
from strategies._flower._wrapper import Wrapper
from strategies._round import _protocol
from strategies._round._compression import decompress
from strategies._round._protocol import Answer, Failure, Instruction, Response

Metrics = dict[str, Scalar]
# This API reports a client's exception without saying which client raised it.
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

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        self._book_abandoned_round()
        if server_round == 1:
            self._rounds_before = self._coordinator.last_round
        if self.stop_reason:
            return []
        offered = {
            p.node_id: (p, ins)
            for p, ins in self.inner.configure_fit(server_round, parameters, client_manager)
        }

        def probe(node: int, config: Instruction) -> Metrics:
            return offered[node][0].get_properties(GetPropertiesIns(config), None, server_round).properties

        def poll(node: int, config: Instruction) -> Metrics:
            proxy, ins = offered[node]
            configure = getattr(self.inner, "on_evaluate_config_fn", None)
            config = ins.config | (configure(server_round) if configure else {}) | config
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
        if not instructions:
            # Flower does not call aggregate_fit for a round with nobody in it.
            self._record_replies({})
            self._close_round(False)
        return [
            (proxy, FitIns(ins.parameters, ins.config | _protocol.prefixed(instructions[node])))
            for node, (proxy, ins) in offered.items()
            if node in instructions
        ]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, Metrics]:
        answers: dict[int, Answer] = dict.fromkeys(self._sent, _NO_RESULT)
        answers |= {proxy.node_id: self._read(proxy.node_id, result) for proxy, result in results}
        if any(
            _secure_aggregation.WITHHELD in str(failure)
            for failure in failures
            if not isinstance(failure, tuple)
        ):
            answers |= self._recall([node for node, answer in answers.items() if answer is _NO_RESULT])
        arrived = {n: a for n, a in answers.items() if isinstance(a, dict) and a.get("status") == "ok"}
        reasons = self._unusable({p.node_id: result for p, result in results if p.node_id in arrived})
        answers |= {node: _protocol.rejected(arrived[node], reason) for node, reason in reasons.items()}
        usable = self._record_replies(answers)
        parameters, metrics = self.inner.aggregate_fit(
            server_round,
            [pair for pair in results if pair[0].node_id in usable],
            [*failures, *(pair for pair in results if pair[0].node_id not in usable)],
        )
        self._close_round(parameters is not None)
        return parameters, metrics | self._round_metrics()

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

    def _book_abandoned_round(self) -> None:
        """Secure aggregation halts without a word to the strategy, if too few clients are left."""
        if not self._sent:
            return
        answers: dict[int, Answer] = dict.fromkeys(self._sent, Failure("failed", _ABANDONED))
        for node, report in self._recall(self._sent).items():
            answers[node] = _protocol.rejected(report, _ABANDONED) if report.get("status") == "ok" else report
        self._record_replies(answers)
        self._close_round(False)

    def _close_round(self, is_aggregated: bool) -> None:
        self._sent, self._proxies = {}, {}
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
        return (
            [] if self._clients is None else [proxy.node_id for proxy in list(self._clients.all().values())]
        )

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        return self.inner.initialize_parameters(client_manager)

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        self._book_abandoned_round()
        if self.stop_reason:
            return []
        chosen = self.inner.configure_evaluate(server_round, parameters, client_manager)
        return [(proxy, ins) for proxy, ins in chosen if self._coordinator.has_charge(proxy.node_id)]

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, Metrics]:
        return self.inner.aggregate_evaluate(server_round, results, failures)

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Metrics] | None:
        return self.inner.evaluate(server_round, parameters)


def _same_shapes(first: Parameters, second: Parameters) -> bool:
    shapes = [[array.shape for array in values_of_parameters(model).values()] for model in (first, second)]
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
