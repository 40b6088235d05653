"""The client's mod: take the grant out of a message, and put the report into the reply."""

from collections.abc import Mapping
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable

from strategies._flower import _secure_aggregation
from strategies._flower._arrays import record_of, values_of
from strategies._flower._flower_internals import entries, filled, records_of
from strategies._flower._turn import GRANT_STATE, Reply, Turn, node_facts
from strategies._flower._upload import Arrays, bytes_beside_arrays
from strategies._round import _protocol
from strategies._round._grant import Grant
from strategies._round._protocol import Instruction, Response

# A legacy app's reply has fixed records, and the response goes into the one that matches the request's.
_LEGACY_REPLY_RECORD = {
    "fitins.config": "fitres.metrics",
    "evaluateins.config": "evaluateres.metrics",
    "getpropertiesins.config": "getpropertiesres.properties",
}


def current_grant(context: Context) -> Grant | None:
    """The frequency, power and bandwidth with which the message being handled is charged.

    Args:
        context: The context that Flower gave the handler or `client_fn`.

    Returns:
        The grant, or None for a message that has none, such as an evaluation.

    Example:
        >>> from flwr.app import Context, RecordDict
        >>> from strategies import current_grant
        >>> current_grant(Context(1, 2, {}, RecordDict(), {})) is None
        True
    """
    instruction = context.state.get(GRANT_STATE)
    return None if instruction is None else _protocol.grant_in(dict(instruction.items()))


def accounting_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Account for a client's energy and time under `ResourceAware`. List it first in a ClientApp's `mods`.

    It prices what the handler really did. The work is the FLOPs that torch performed, or the metric
    `train-flops` or `train-cycles`, or else `num-examples` times the local epochs. The upload is the bytes
    of the reply. Messages without a grant pass through untouched.

    Args:
        message: The server's message. Flower passes all three arguments.
        context: The node's context.
        call_next: The next mod, or the handler.

    Example:
        >>> from flwr.clientapp import ClientApp
        >>> from strategies import accounting_mod
        >>> app = ClientApp(mods=[accounting_mod])
    """
    stage = _secure_aggregation.stage_of(message.content)
    instruction, reply_record = _take_instruction(message.content)
    if not instruction:
        reply = call_next(message, context)
        if stage:
            _secure_aggregation.count_key_exchange(stage, reply, context)
        return reply
    if "probe" in instruction:
        return _answer(message, node_facts(context), reply_record)
    if "recall" in instruction:
        return _answer(message, _secure_aggregation.kept_report(context, instruction["recall"]), reply_record)
    if stage is not None and (refusal := _secure_aggregation.refusal(stage, instruction)):
        _secure_aggregation.keep_report(context, instruction["server_round"], {"refusal": refusal})
        return _secure_aggregation.drop_out(message)

    configs = map(entries, records_of(message.content, ConfigRecord).values())
    turn = Turn(instruction, context, configs, lambda: _model_in(message.content))
    reply = turn.run(lambda: call_next(message, context))
    if reply.has_error():
        return reply
    earlier_bytes = _secure_aggregation.bytes_in_other_stages(context) if stage else 0
    response, arrays = turn.price(_read(reply.content, earlier_bytes))
    if stage:
        _secure_aggregation.keep_report(context, instruction["server_round"], response)
        if response.get("status") != "ok":
            return _secure_aggregation.drop_out(message)
    if arrays is not None:
        for name in records_of(reply.content, ArrayRecord):
            reply.content[name] = record_of(arrays.items())
    _attach(response, reply.content, reply_record)
    return reply


def _take_instruction(content: RecordDict) -> tuple[Instruction, str | None]:
    """Remove the wrapper's instruction, since handlers and Flower's own mods expect a single ConfigRecord."""
    if (record := entries(content).pop(_protocol.RECORD, None)) is not None:
        return dict(entries(record)), None
    for request_record, reply_record in _LEGACY_REPLY_RECORD.items():
        if request_record in content:
            return _protocol.pop_prefixed(content.config_records[request_record]), reply_record
    return {}, None


def _attach(response: Response, content: RecordDict, reply_record: str | None) -> None:
    if reply_record is None:
        entries(content)[_protocol.RECORD] = filled(ConfigRecord, response)
    else:
        content.config_records[reply_record].update(_protocol.prefixed(response))


def _answer(message: Message, response: Response, reply_record: str | None) -> Message:
    """Reply without calling the app."""
    content = filled(RecordDict, {})
    if reply_record is not None:
        content[reply_record] = ConfigRecord()
        content["getpropertiesres.status"] = ConfigRecord({"code": 0, "message": ""})
    _attach(response, content, reply_record)
    return Message(content, reply_to=message)


def _model_in(content: RecordDict) -> Arrays:
    return values_of(next(iter(records_of(content, ArrayRecord).values()), ArrayRecord()))


def _read(content: RecordDict, earlier_bytes: int) -> Reply:
    metrics: list[Mapping[str, Any]] = [*map(entries, records_of(content, MetricRecord).values())]
    configs = {name: entries(record) for name, record in records_of(content, ConfigRecord).items()}
    other_bytes = earlier_bytes + bytes_beside_arrays([*metrics, *configs.values()])
    metrics.append(configs.get("fitres.metrics", {}))
    uploads = {name: values_of(record) for name, record in records_of(content, ArrayRecord).items()}
    return Reply({key: value for record in metrics for key, value in record.items()}, uploads, other_bytes)
