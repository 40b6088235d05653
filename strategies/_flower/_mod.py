"""The client's side: take the grant, let the app's handler work, and report what that cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from numpy.typing import NDArray

from strategies._cell import _keyed_random
from strategies._files._checks import is_number
from strategies._flower._arrays import record_of, values_of
from strategies._flower._flower_internals import entries, filled, records_of
from strategies._round import _protocol
from strategies._round._compression import Compression, compress, upload_bits
from strategies._round._grant import Grant, Work, spend
from strategies._round._protocol import Instruction, Report

GRANT_STATE = "fl-sim.grant"
UNSENT_STATE = "fl-sim.unsent"
# A legacy app's reply has fixed records, and its response goes into the one that matches the request's.
_LEGACY_REPLY_RECORD = {
    "fitins.config": "fitres.metrics",
    "evaluateins.config": "evaluateres.metrics",
    "getpropertiesins.config": "getpropertiesres.properties",
}


class _FaultError(Exception):
    """The handler's reply cannot be priced."""


def current_grant(context: Context) -> Grant | None:
    """The grant of the message being handled, or None if it has none."""
    instruction = context.state.get(GRANT_STATE)
    return None if instruction is None else _protocol.grant_in(dict(instruction.items()))


def accounting_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Account for a client's energy and time under `ResourceAware`. List it first in a ClientApp's `mods`.

    It prices what the handler really did: the `num-examples` and, if given, the `local-iterations` of its
    metrics, and the size of the arrays that it returns. Messages without a grant pass through untouched.
    """
    instruction_record, reply_record = _take_instruction(message.content)
    instruction: Instruction = {} if instruction_record is None else dict(entries(instruction_record))
    if not instruction:
        return call_next(message, context)
    if "probe" in instruction:
        return Message(_node_facts(context, reply_record), reply_to=message)

    # Read before the handler runs, which may consume the message's records.
    iterations = instruction.get("local_iterations") or _local_epochs(message.content, context)
    received = _model_in(message.content) if "bits" in instruction else None
    entries(context.state)[GRANT_STATE] = instruction_record
    try:
        reply = call_next(message, context)
    finally:
        entries(context.state).pop(GRANT_STATE, None)
    if reply.has_error():
        return reply
    try:
        response = _protocol.response_of(_account(instruction, iterations, received, reply.content, context))
    except _FaultError as fault:
        response = {"fault": str(fault)}
    if reply_record is None:
        entries(reply.content)[_protocol.RECORD] = filled(ConfigRecord, response)
    else:
        reply.content.config_records[reply_record].update(_protocol.prefixed(response))
    return reply


def _take_instruction(content: RecordDict) -> tuple[Any, str | None]:
    """Remove the wrapper's instruction, since handlers and Flower's own mods expect a single ConfigRecord."""
    if (record := entries(content).pop(_protocol.RECORD, None)) is not None:
        return record, None
    for request_record, reply_record in _LEGACY_REPLY_RECORD.items():
        if request_record in content:
            return ConfigRecord(_protocol.pop_prefixed(content.config_records[request_record])), reply_record
    return None, None


def _node_facts(context: Context, reply_record: str | None) -> RecordDict:
    response = _protocol.PROBE | {
        key: context.node_config[key] for key in _protocol.NODE_KEYS if key in context.node_config
    }
    if reply_record is None:
        return filled(RecordDict, {_protocol.RECORD: filled(ConfigRecord, response)})
    status = ConfigRecord({"code": 0, "message": ""})
    return RecordDict(
        {reply_record: ConfigRecord(_protocol.prefixed(response)), "getpropertiesres.status": status}
    )


def _local_epochs(content: RecordDict, context: Context) -> Any:
    """The passes over its data that an app asks for, by the name that Flower's templates use."""
    for config in (*records_of(content, ConfigRecord).values(), context.run_config):
        for key in ("local-epochs", "local_epochs"):
            if key in config:
                # Older apps send their settings as text.
                epochs = config[key]
                return int(epochs) if isinstance(epochs, str) and epochs.isdecimal() else epochs
    return 1.0


def _model_in(content: RecordDict) -> dict[str, NDArray[Any]]:
    return values_of(next(iter(records_of(content, ArrayRecord).values()), ArrayRecord()))


def _account(
    instruction: Instruction,
    iterations: Any,
    received: dict[str, NDArray[Any]] | None,
    content: RecordDict,
    context: Context,
) -> Report:
    metrics = _metrics_in(content)
    keys = ("num-examples", "num_examples", instruction.get("weight_key"))
    counted = next((metrics[key] for key in keys if key in metrics), context.node_config.get("num-examples"))
    samples, loss = _figure("num-examples", counted), _loss_in(metrics)
    grant = _protocol.grant_in(instruction)
    if "poll" in instruction:
        work = Work(samples, iterations, instruction["payload_bits"])
        return Report(work, spend(grant, work), loss)

    uploads = {name: values_of(record) for name, record in records_of(content, ArrayRecord).items()}
    if not uploads:
        raise _FaultError("its reply holds no ArrayRecord")
    arrays = [array for upload in uploads.values() for array in upload.values()]
    compression = None
    if received is not None:
        compression = Compression(bits=instruction["bits"], keep_fraction=instruction["keep_fraction"])
        _check_same_shapes(uploads, received)
        arrays = [upload[name] for upload in uploads.values() for name in received]
    work = Work(
        samples,
        _figure("local-iterations", metrics.get("local-iterations", iterations)),
        instruction.get("payload_bits")
        or upload_bits(list(received.values()) if received else arrays, compression),
    )
    spending, remark = spend(grant, work), ""
    if spending.status == "ok" and not all(a.dtype.kind != "f" or np.isfinite(a).all() for a in arrays):
        spending, remark = spending._replace(status="diverged"), "its model holds NaN or infinity"

    if spending.status != "ok":
        # Nothing of use arrived, and the error feedback stays as it was.
        for name in uploads:
            content[name] = ArrayRecord()
    elif compression is not None and received is not None:
        rng = _keyed_random.generator(
            int(instruction["seed"]), "quantisation", grant.server_round, grant.device
        )
        carried = context.state.array_records.get(UNSENT_STATE)
        unsent = None if carried is None else carried["unsent"].numpy()
        sent, unsent = compress(compression, arrays, list(received.values()), unsent, rng)
        content[next(iter(uploads))] = record_of([("compressed", sent)])
        if unsent is not None:
            context.state[UNSENT_STATE] = record_of([("unsent", unsent)])
    return Report(work, spending, loss, remark)


def _metrics_in(content: RecordDict) -> dict[str, Any]:
    records = [*records_of(content, MetricRecord).values()]
    if "fitres.metrics" in entries(content):
        records.append(content["fitres.metrics"])
    return {key: value for record in records for key, value in entries(record).items()}


def _loss_in(metrics: Mapping[str, Any]) -> float | None:
    """The first metric named like a loss, unless another is named like a training loss."""
    names = [name for name in metrics if "loss" in name.lower()]
    name = next((name for name in names if "train" in name.lower()), names[0] if names else "")
    return float(metrics[name]) if is_number(metrics.get(name)) else None


def _figure(name: str, value: Any) -> float:
    if value is None:
        raise _FaultError(f"its metrics hold no {name}")
    if not (is_number(value) and 0 <= value <= _protocol.MAX_COUNT):
        raise _FaultError(f"its {name} is {value!r}")
    return float(value)


def _check_same_shapes(
    uploads: Mapping[str, Mapping[str, NDArray[Any]]], received: Mapping[str, NDArray[Any]]
) -> None:
    shapes = [{name: array.shape for name, array in model.items()} for model in (received, *uploads.values())]
    if len(shapes) != 2 or shapes[0] != shapes[1]:
        raise _FaultError("compression needs one ArrayRecord with the names and shapes of the model sent")
