"""A client's turn under a grant, whichever API brought it: watch the handler, and price what it did."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

from flwr.app import ConfigRecord, Context

from strategies._cell._node_hardware import flat_hardware
from strategies._files._checks import is_number
from strategies._files._hardware._file import may_name_hardware
from strategies._files._text import quoted
from strategies._flower import _upload
from strategies._flower._flower_internals import entries, filled
from strategies._flower._upload import Arrays
from strategies._round import _protocol
from strategies._round._compression import upload_bits
from strategies._round._grant import Work, spend
from strategies._round._protocol import Instruction, InvalidReplyError, Report, Response
from strategies._round._work._flop_counter import FlopCount, counting_flops
from strategies._round._work._measure import computation, epochs_in, figure

GRANT_STATE = "fl-sim.grant"
# By this metric the simulator gives the size that a user's own compression produced.
UPLOAD_BITS_METRIC = "fl-sim.upload-bits"

Result = TypeVar("Result")


class Reply(NamedTuple):
    """What a handler gave back. `uploads` has the arrays of each record, and `other_bytes` the rest."""

    metrics: Mapping[str, Any]
    uploads: Mapping[str, Arrays]
    other_bytes: int


class Outcome(NamedTuple):
    """`arrays` are what to send in place of the reply's own, or None to send those."""

    response: Response
    arrays: Arrays | None = None


def node_facts(context: Context) -> Response:
    """The answer to a probe."""
    config = context.node_config
    facts = _protocol.PROBE | {key: config[key] for key in _protocol.NODE_KEYS if key in config}
    if _protocol.HARDWARE_KEY not in config:
        return facts
    if not may_name_hardware(choice := str(config[_protocol.HARDWARE_KEY])):
        # An app may use this key for something of its own.
        return facts | {
            "warnings": f"A node's hardware, {quoted(choice)}, is not read. Give paper, phones or a file."
        }
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            facts[_protocol.HARDWARE_KEY] = json.dumps(flat_hardware(choice))
    except ValueError as error:
        return facts | {"fault": str(error)}
    return facts | {"warnings": "\n".join(str(warning.message) for warning in caught or ())}


class Turn:
    """Make it before the handler runs, which may consume the message's `configs` and `model`."""

    def __init__(
        self,
        instruction: Instruction,
        context: Context,
        configs: Iterable[Mapping[str, Any]],
        model: Callable[[], Arrays],
    ) -> None:
        self._instruction, self._context = instruction, context
        self._epochs = epochs_in([*configs, context.run_config])
        self._compression = _upload.compression_in(instruction)
        self._received = model() if self._compression else {}
        self._count = FlopCount()

    def run(self, handler: Callable[[], Result]) -> Result:
        state = entries(self._context.state)
        state[GRANT_STATE] = filled(ConfigRecord, self._instruction)
        counter = counting_flops() if "count_flops" in self._instruction else nullcontext(self._count)
        try:
            with counter as self._count:
                return handler()
        finally:
            state.pop(GRANT_STATE, None)

    def price(self, reply: Reply) -> Outcome:
        try:
            report, arrays = self._report(reply)
        except InvalidReplyError as fault:
            return Outcome({"fault": str(fault)})
        return Outcome(_protocol.response_of(report), arrays)

    def _report(self, reply: Reply) -> tuple[Report, Arrays | None]:
        instruction, metrics = self._instruction, reply.metrics
        keys = ("num-examples", "num_examples", instruction.get("weight_key", ""))
        given = next((metrics[key] for key in keys if key in metrics), self._context.node_config.get(keys[0]))
        done = computation(instruction, metrics, given, self._epochs.stated, self._count.flops)
        trained = [] if "poll" in instruction else self._trained(reply)
        payload_bits = instruction.get("payload_bits") or self._payload_bits(reply, trained)
        work = Work(done.samples, done.local_iterations, payload_bits, done.cycles)
        spending, remark = spend(_protocol.grant_in(instruction), work), ""
        if spending.status == "ok" and _upload.has_diverged(trained, instruction):
            spending, remark = spending._replace(status="diverged"), _protocol.DIVERGED

        arrays: Arrays | None = None
        if spending.status != "ok":
            arrays = {}  # nothing of use arrived, and the error feedback stays as it was
        elif self._compression:
            sent = _upload.compressed(self._compression, trained, self._received, instruction, self._context)
            arrays = {"compressed": sent}
        knows_passes = "local_iterations" in instruction or "local-iterations" in metrics
        lookalike = "" if knows_passes else self._epochs.lookalike
        report = Report(
            work, spending, _loss_in(metrics), remark, done.source, lookalike, self._count.failure
        )
        return report, arrays

    def _trained(self, reply: Reply) -> list[Any]:
        if not (reply.uploads or reply.other_bytes):
            raise InvalidReplyError("its reply holds no ArrayRecord")
        if self._compression:
            return _upload.trained_model(reply.uploads, self._received)
        return [array for upload in reply.uploads.values() for array in upload.values()]

    def _payload_bits(self, reply: Reply, trained: list[Any]) -> float:
        if UPLOAD_BITS_METRIC in reply.metrics:
            return figure(UPLOAD_BITS_METRIC, reply.metrics[UPLOAD_BITS_METRIC])
        model = self._received if self._compression else trained
        return upload_bits(model, self._compression) + 8.0 * reply.other_bytes


def _loss_in(metrics: Mapping[str, Any]) -> float | None:
    """The first metric named like a loss, unless another is named like a training loss."""
    names = [name for name in metrics if "loss" in name.lower()]
    name = next((name for name in names if "train" in name.lower()), names[0] if names else "")
    return float(metrics[name]) if is_number(metrics.get(name)) else None
