"""The wrapper for the strategies of `flwr.serverapp.strategy`."""

from collections.abc import Iterable, Mapping, Sequence
from logging import INFO, WARNING
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Error, Message, MessageType, MetricRecord, RecordDict
from flwr.common.constant import ErrorCode
from flwr.common.logger import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedAvgM, FedProx, QFedAvg, Result, Strategy
from flwr.serverapp.strategy.fedopt import FedOpt
from numpy.typing import NDArray

from strategies._flower import _replies
from strategies._flower._arrays import record_of, values_of
from strategies._flower._flower_internals import entries, filled, records_of
from strategies._flower._node_subset import NodeSubset
from strategies._flower._own_start import Steps, start_arguments
from strategies._flower._upload import infinities_in
from strategies._flower._wrapper import Wrapper
from strategies._round import _protocol
from strategies._round._compression import Compression, decompress
from strategies._round._coordinator import NO_REPLY
from strategies._round._protocol import Answer, Instruction

# These offer a plain sample of the grid's nodes, and so all of them at a fraction of 1.
_PLAIN_SAMPLERS = {kind.configure_train for kind in (FedAvg, FedAvgM, FedOpt, FedProx, QFedAvg)}
# Bounds the memory that meeting a very large fleet takes.
_PROBES_AT_ONCE = 5_000


class ResourceAware(Wrapper[Strategy], Strategy):
    """Allocate frequency, power and bandwidth to the nodes that `inner` trains, and book what they spend.

    The clients need `accounting_mod`. Each round's training metrics gain `energy-j` and `time-s`, and
    `ledger` has the detail. Once nobody can take part, `stop_reason` says why and later rounds do nothing.
    The inner strategy's own `start`, attributes and methods work through the wrapper, as does `isinstance`.

    Args:
        inner: Any strategy of `flwr.serverapp.strategy`, or your own.
        fleet: The devices. By default the paper's, extended to as many nodes as there are.
        method: A name that `allocator.solve` knows, or your own function of a `Problem`.
        method_options: The method's options.
        energy_weight: From 0 (time only) to 1 (energy only).
        deadline_s: The longest that a round may take, in seconds, or a function of the round that gives it.
        bandwidth_hz: The band that a round's devices share, in hertz.
        noise_w_per_hz: The noise density, in watts per hertz.
        seed: Keys the default fleet, the channel, selection, quantisation and random methods.
        channel: The true gains of each round.
        estimate: What the allocator sees of them.
        selection: Narrows the nodes that `inner` picks.
        compression: Compresses the uploads.
        spare_batteries: Weigh a device's energy more as its battery empties.
        local_iterations: The passes over the local data to charge for. By default the app's own.
        payload_bits: An upload size to charge in place of the real one, in bits.
        ledger: Where to book.
        rate_efficiency: The share of Shannon's rate that the cell reaches.
        max_bits_per_hz: The best modulation's efficiency, in bit/s per hertz.
        downlink: Charge the time and energy of the model's broadcast.
        downlink_power_w: The base station's transmit power, in watts. The default, 46 dBm, is assumed.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import Fleet, ResourceAware
        >>> strategy = ResourceAware(FedAvg(fraction_train=0.5), fleet=Fleet.random(20), deadline_s=2.0)
        >>> strategy.fraction_train, strategy.ledger.energy_j
        (0.5, 0.0)
    """

    def _adopt(self, inner: Strategy) -> None:
        if not isinstance(inner, Strategy):
            raise TypeError(
                f"ResourceAware wraps an instance of a strategy from flwr.serverapp.strategy, not {inner!r}. "
                "For one from flwr.server.strategy, use LegacyResourceAware."
            )
        # Flower's privacy wrappers keep the strategy that knows the record keys in `strategy`.
        self._innermost: Any = inner
        self._has_own_outer_layer = False
        while isinstance(wrapped := getattr(self._innermost, "strategy", None), Strategy):
            self._has_own_outer_layer |= not _replies.is_built_in(self._innermost.configure_train)
            self._innermost = wrapped
        self._timeout_s = 3600.0
        self._evaluate_config = ConfigRecord()
        self._steps = Steps()
        self._model = ArrayRecord()
        self._grid: Grid | None = None
        self._sent: dict[int, Message] = {}
        self._sent_models: dict[int, dict[str, NDArray[Any]]] = {}

    def _weight_key(self) -> str:
        return getattr(self._innermost, "weighted_by_key", "num-examples")

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """Run the inner strategy's own `start`, with allocation and booking inside each round.

        The arguments are that method's. Flower's takes `grid`, `initial_arrays`, `num_rounds`, `timeout`,
        `train_config`, `evaluate_config` and `evaluate_fn`.
        """
        given, coordinator = start_arguments(self.inner, args, kwargs), self._coordinator
        self._timeout_s = given.get("timeout", 3600.0)
        self._evaluate_config = given.get("evaluate_config") or ConfigRecord()
        self._rounds_before = coordinator.last_round

        def evaluate_while_running(server_round: int, *rest: Any, **named: Any) -> Any:
            is_idle = self.stop_reason and self._rounds_before + server_round > coordinator.last_round
            return None if is_idle else evaluate_fn(server_round, *rest, **named)

        evaluate_fn: Any = given.get("evaluate_fn")
        if evaluate_fn is not None and _replies.is_built_in(self.inner.start):
            args = tuple(evaluate_while_running if value is evaluate_fn else value for value in args)
            kwargs = {k: evaluate_while_running if v is evaluate_fn else v for k, v in kwargs.items()}
        with self._steps.routed(self.inner, through=self):
            result = self.inner.start(*args, **kwargs)
        if (
            coordinator.last_round == self._rounds_before
            and given.get("num_rounds", 1)
            and not self.stop_reason
        ):
            name = type(self.inner).__name__
            log(
                WARNING,
                "Nothing was booked, since %s.start did not call configure_train and aggregate_train.",
                name,
            )
        # Flower leaves this empty if no round had anything to aggregate.
        if isinstance(result, Result) and not result.arrays and "initial_arrays" in given:
            result.arrays = given["initial_arrays"]
        return result

    def summary(self) -> None:
        options = self._coordinator.options
        log(INFO, "\t├──> Allocation: %s, energy weight %s", options.method, options.energy_weight)
        self._step("summary")

    def configure_train(
        self,
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        *args: Any,
        **kwargs: Any,
    ) -> Iterable[Message]:
        if self._sent:
            log(
                WARNING,
                "The last round is missing from the ledger. Put ResourceAware outside other wrappers.",
            )
        self._grid, self._sent, self._model = None, {}, arrays
        if self.stop_reason:
            return []
        coordinator = self._coordinator

        def offer(nodes_in: Grid) -> dict[int, Message]:
            return _by_destination(
                self._step("configure_train", server_round, arrays, config, nodes_in, *args, **kwargs)
            )

        def poll(instructions: Mapping[int, Instruction]) -> dict[int, Answer]:
            keys = (getattr(self._innermost, f"{kind}record_key", None) for kind in ("array", "config"))
            settings = ConfigRecord({**config, **self._evaluate_config, "server-round": server_round})
            content = RecordDict({next(keys) or "arrays": arrays, next(keys) or "config": settings})
            return self._ask(grid, instructions, MessageType.EVALUATE, content, "failed")

        # Where the inner strategy would offer everyone, select first: a large fleet then costs no messages.
        nodes = list(grid.get_node_ids()) if coordinator.options.selection else []
        offered = None if self._offers_all_of(nodes) else offer(grid)
        if offered is not None:
            nodes = list(offered)
        self._register_new_nodes(
            grid, nodes, next((m.metadata.message_type for m in (offered or {}).values()), MessageType.TRAIN)
        )
        model = values_of(arrays)
        chosen = coordinator.select(self._rounds_before + server_round, nodes, model, poll)
        if offered is None:
            offered = offer(NodeSubset(grid, chosen) if self._offers_all_of(chosen) else grid)

        instructions = coordinator.allocate(node for node in chosen if node in offered)
        self._grid = grid
        self._sent = {node: message for node, message in offered.items() if node in instructions}
        terms = infinities_in(model)
        for node, message in self._sent.items():
            message.content = _with_instruction(message.content, instructions[node] | terms)
        if coordinator.options.compression:
            records = {node: _only_model(message.content) for node, message in self._sent.items()}
            # Most strategies send one model to all, so read each only once.
            models = {key: values_of(record) for key, record in {id(r): r for r in records.values()}.items()}
            self._sent_models = {node: models[id(record)] for node, record in records.items()}
        return list(self._sent.values())

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message], *args: Any, **kwargs: Any
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        outcome: Any = None, None
        if (grid := self._grid) is None:
            # Any replies answer messages that an own `start` sent past the wrapper.
            if replies := list(replies):
                outcome = self._step("aggregate_train", server_round, replies, *args, **kwargs)
            return cast("tuple[ArrayRecord | None, MetricRecord | None]", outcome)
        received = _replies.by_node(replies, self._sent)
        answers = {node: _replies.take_answer(reply) for node, reply in received.items()}
        self._reject_unusable(received, answers)
        rows = self._coordinator.record_replies(answers, lambda: list(grid.get_node_ids()))

        # Some strategies make an empty model from no updates. Errors alone are the app's own business.
        is_for_inner = any(row.status == "ok" for row in rows.values()) or all(
            reply.has_error() for reply in received.values()
        )
        # What is left out arrives as an error, which is how Flower's strategies learn of a missing update.
        for node, reply in received.items():
            if rows[node].status != "ok" and not reply.has_error():
                reason = f"left out by ResourceAware: {rows[node].status} {rows[node].note}".strip()
                received[node] = Message(Error(ErrorCode.UNKNOWN, reason), reply_to=self._sent[node])
        if received and is_for_inner:
            outcome = self._step("aggregate_train", server_round, list(received.values()), *args, **kwargs)
        arrays, metrics = outcome
        self._coordinator.close_round(is_aggregated=arrays is not None)
        self._grid, self._sent, self._sent_models = None, {}, {}

        metrics = MetricRecord() if metrics is None else metrics
        metrics.update(self._round_metrics())
        return arrays, metrics

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Iterable[Message]:
        if self.stop_reason:
            return []
        messages = self._step("configure_evaluate", *args, **kwargs)
        return [message for message in messages if self._coordinator.has_charge(message.metadata.dst_node_id)]

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> MetricRecord | None:
        return None if self.stop_reason else self._step("aggregate_evaluate", *args, **kwargs)

    def _step(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        return self._steps.call(self.inner, name, *args, **kwargs)

    def _offers_all_of(self, nodes: Sequence[int]) -> bool:
        inner = self._innermost
        return (
            isinstance(inner, FedAvg)
            and not self._has_own_outer_layer
            and type(inner).configure_train in _PLAIN_SAMPLERS
            and inner.fraction_train == 1.0
            and len(nodes) >= max(inner.min_train_nodes, inner.min_available_nodes, 1)
        )

    def _register_new_nodes(self, grid: Grid, nodes: Sequence[int], message_type: str) -> None:
        """Ask new nodes who they are. A message of the training type is the one sure to reach the mod."""
        registry = self._coordinator.registry
        new_nodes = registry.new_nodes(nodes, grid.get_node_ids)
        for start in range(0, len(new_nodes), _PROBES_AT_ONCE):
            probes = dict.fromkeys(new_nodes[start : start + _PROBES_AT_ONCE], _protocol.PROBE)
            registry.register(self._ask(grid, probes, message_type, RecordDict(), "no-mod"))

    def _ask(
        self,
        grid: Grid,
        instructions: Mapping[int, Instruction],
        message_type: str,
        content: RecordDict,
        status_on_error: str,
    ) -> dict[int, Answer]:
        sent = {
            node: Message(_with_instruction(content, instruction), node, message_type)
            for node, instruction in instructions.items()
        }
        replies = _replies.by_node(grid.send_and_receive(list(sent.values()), timeout=self._timeout_s), sent)
        return {
            n: _replies.take_answer(replies[n], status_on_error) if n in replies else NO_REPLY
            for n in instructions
        }

    def _reject_unusable(self, received: Mapping[int, Message], answers: dict[int, Answer]) -> None:
        """Decompress the uploads that arrived, and mark those that cannot be aggregated."""
        arrived = {n: a for n, a in answers.items() if isinstance(a, dict) and a.get("status") == "ok"}
        contents = {node: received[node].content for node in arrived}
        reasons = {}
        if compression := self._coordinator.options.compression:
            for node in arrived:
                try:
                    _expand(contents[node], compression, self._sent_models[node])
                except ValueError as error:
                    reasons[node] = str(error)
                    del contents[node]
        reasons |= _replies.unusable(contents, self._innermost, self._model)
        answers.update({node: _protocol.rejected(arrived[node], reason) for node, reason in reasons.items()})


def _by_destination(messages: Iterable[Message]) -> dict[int, Message]:
    listed = list(messages)
    by_node = {message.metadata.dst_node_id: message for message in listed}
    if len(by_node) < len(listed):
        raise ValueError("The inner strategy sent a node several training messages. Send one per round.")
    return by_node


def _with_instruction(content: RecordDict, instruction: Instruction) -> RecordDict:
    """A copy, since Flower's strategies share one RecordDict among all their messages."""
    return filled(RecordDict, {**entries(content), _protocol.RECORD: filled(ConfigRecord, instruction)})


def _only_model(content: RecordDict) -> ArrayRecord:
    models = records_of(content, ArrayRecord)
    if len(models) != 1:
        raise ValueError(f"compression needs one ArrayRecord in a message, and this has {len(models)}")
    model: ArrayRecord = next(iter(models.values()))
    return model


def _expand(content: RecordDict, compression: Compression, model: Mapping[str, NDArray[Any]]) -> None:
    upload = _only_model(content)
    if "compressed" not in upload:
        raise ValueError("its update is not compressed")
    trained = decompress(compression, upload.pop("compressed").numpy(), model)
    upload.update(record_of(zip(model, trained, strict=True)))
