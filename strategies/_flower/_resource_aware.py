"""The wrapper for the strategies of `flwr.serverapp.strategy`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from logging import INFO, WARNING
from typing import TYPE_CHECKING, Any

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
from strategies._flower._wrapper import Wrapper
from strategies._ledger._account import Row
from strategies._round import _protocol
from strategies._round._compression import Compression, decompress
from strategies._round._coordinator import NO_REPLY
from strategies._round._protocol import Answer, Instruction

if TYPE_CHECKING:
    import pandas as pd

# These offer a plain sample of the grid's nodes, and so all of them at a fraction of 1.
_PLAIN_SAMPLERS = {kind.configure_train for kind in (FedAvg, FedAvgM, FedOpt, FedProx, QFedAvg)}
# Bounds the memory that meeting a very large fleet takes.
_PROBES_AT_ONCE = 5_000


class ResourceAware(Wrapper[Strategy], Strategy):
    """Allocate frequency, power and bandwidth to the nodes that `inner` trains, and book what they spend.

    The clients need `accounting_mod`. Each round's training metrics gain `energy-j` and `time-s`, and
    `ledger` has the detail. Once nobody can take part, `stop_reason` says why and later rounds do nothing.

    Options, all by keyword:
        fleet: the devices. By default the paper's, extended to as many nodes as there are.
        method, method_options: a name that `allocator.solve` knows, or a callable; and its options.
        energy_weight, deadline_s, bandwidth_hz, noise_w_per_hz: as in `allocator.Problem`.
        seed: keys the default fleet, the channel, selection and quantisation.
        channel, estimate: the true gains of each round, and what the allocator sees of them.
        selection: narrows the nodes that `inner` picks.
        compression: of the uploads.
        spare_batteries: weigh a device's energy more as its battery empties.
        local_iterations: passes over the local data, for clients whose metrics do not say. By default the
            app's `local-epochs`, or else 1.
        payload_bits: charge this upload size in place of the real one.
        ledger: a `Ledger` to book into.
    """

    def _adopt(self, inner: Strategy) -> None:
        if not isinstance(inner, Strategy):
            raise TypeError(
                f"ResourceAware wraps an instance of a strategy from flwr.serverapp.strategy, not {inner!r}. "
                "For one from flwr.server.strategy, use LegacyResourceAware."
            )
        # Flower's privacy wrappers keep the strategy that knows the record keys in `strategy`.
        self._innermost: Any = inner
        while isinstance(wrapped := getattr(self._innermost, "strategy", None), Strategy):
            self._innermost = wrapped
        self._timeout_s = 3600.0
        self._evaluate_config = ConfigRecord()
        # Flower counts each start from round 1, and the ledger counts on.
        self._rounds_before = 0
        self._model = ArrayRecord()
        self._grid: Grid | None = None
        self._sent: dict[int, Message] = {}
        self._sent_models: dict[int, dict[str, NDArray[Any]]] = {}

    def _weight_key(self) -> str:
        return getattr(self._innermost, "weighted_by_key", "num-examples")

    def restore(self, rows: "pd.DataFrame") -> None:
        """Take up an earlier run's batteries and selection history, from rows of its ledger in order.

        `start` then numbers the ledger's rounds on from the last of them.
        """
        if missing := [name for name in Row._fields if name not in rows.columns]:
            raise ValueError(f"The rows lack {', '.join(missing)}. Give those of Ledger.to_dataframe().")
        cells = rows[list(Row._fields)].astype(object).where(rows.notna(), None)
        self._coordinator.restore(map(Row._make, cells.itertuples(index=False, name=None)))

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        self._timeout_s, self._evaluate_config = timeout, evaluate_config or ConfigRecord()
        self._rounds_before = self._coordinator.last_round
        if type(self.inner).start is not Strategy.start:
            log(WARNING, "ResourceAware runs Flower's own loop, not %s.start.", type(self.inner).__name__)

        def evaluate_while_running(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
            is_idle = self.stop_reason and self._rounds_before + server_round > self._coordinator.last_round
            return None if is_idle or evaluate_fn is None else evaluate_fn(server_round, arrays)

        evaluate = evaluate_fn and evaluate_while_running
        result = super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate
        )
        # Flower leaves this empty if no round had anything to aggregate.
        result.arrays = result.arrays or initial_arrays
        return result

    def summary(self) -> None:
        options = self._coordinator.options
        iterations = options.local_iterations or "as reported, or else local-epochs, or else 1"
        log(INFO, "\t├──> Allocation: %s, energy weight %s", options.method, options.energy_weight)
        log(INFO, "\t│\t└── Local iterations charged: %s", iterations)
        self.inner.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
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
            return _by_destination(self.inner.configure_train(server_round, arrays, config, nodes_in))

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
        model = list(values_of(arrays).values())
        chosen = coordinator.select(self._rounds_before + server_round, nodes, model, poll)
        if offered is None:
            offered = offer(NodeSubset(grid, chosen) if self._offers_all_of(chosen) else grid)

        instructions = coordinator.allocate(node for node in chosen if node in offered)
        self._grid, self._sent = (
            grid,
            {node: message for node, message in offered.items() if node in instructions},
        )
        for node, message in self._sent.items():
            message.content = _with_instruction(message.content, instructions[node])
        if coordinator.options.compression:
            records = {node: _only_model(message.content) for node, message in self._sent.items()}
            # Most strategies send one model to all, so read each only once.
            models = {key: values_of(record) for key, record in {id(r): r for r in records.values()}.items()}
            self._sent_models = {node: models[id(record)] for node, record in records.items()}
        return list(self._sent.values())

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if (grid := self._grid) is None:
            return None, None
        received = _replies.by_node(replies, self._sent)
        answers = {node: _replies.take_answer(reply) for node, reply in received.items()}
        self._reject_unusable(received, answers)
        rows = self._coordinator.record_replies(answers, lambda: list(grid.get_node_ids()))

        # What is left out arrives as an error, which is how Flower's strategies learn of a missing update.
        for node, reply in received.items():
            if rows[node].status != "ok" and not reply.has_error():
                reason = f"left out by ResourceAware: {rows[node].status} {rows[node].note}".strip()
                received[node] = Message(Error(ErrorCode.UNKNOWN, reason), reply_to=self._sent[node])
        arrays, metrics = (
            self.inner.aggregate_train(server_round, list(received.values())) if received else (None, None)
        )
        self._grid, self._sent, self._sent_models = None, {}, {}

        metrics = MetricRecord() if metrics is None else metrics
        metrics.update(self._round_metrics())
        return arrays, metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return [] if self.stop_reason else self.inner.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        return None if self.stop_reason else self.inner.aggregate_evaluate(server_round, replies)

    def _offers_all_of(self, nodes: Sequence[int]) -> bool:
        inner = self.inner
        return (
            isinstance(inner, FedAvg)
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
    return filled(RecordDict, entries(content) | {_protocol.RECORD: filled(ConfigRecord, instruction)})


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
    trained = decompress(compression, upload.pop("compressed").numpy(), list(model.values()))
    upload.update(record_of(zip(model, trained, strict=True)))
