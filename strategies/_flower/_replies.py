"""Read nodes' replies: take the mod's response off, and see whether what is left can be aggregated."""

import inspect
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.common.constant import ErrorCode
from numpy.typing import NDArray

from strategies._files._checks import is_number
from strategies._flower._flower_internals import entries, records_of
from strategies._round import _protocol
from strategies._round._protocol import Answer, Failure

NO_RESPONSE = Failure("no-mod", "its reply holds no response from accounting_mod")
ODD_SHAPES = "its arrays differ in their names or shapes from the model sent"
_GONE = (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE, ErrorCode.NODE_UNAVAILABLE)
# The app never ran, so nothing can be said of its mods.
_NOT_RUN = (ErrorCode.LOAD_CLIENT_APP_EXCEPTION, ErrorCode.INVALID_FAB, ErrorCode.CLIENT_APP_CRASHED)
_LONGEST_REASON = 200
_FLOWERS_AGGREGATION = {
    "aggregate_train",
    "aggregate_fit",
    "_check_and_log_replies",
    "aggregate_arrayrecords",
    "aggregate",
    "aggregate_inplace",
}


def by_node(replies: Iterable[Message], sent: Mapping[int, Message]) -> dict[int, Message]:
    """Replies in the order they came. The SuperLink answers for a node that is gone, under its own id."""
    node_asked = {message.metadata.message_id: node for node, message in sent.items()}
    node_asked.pop("", None)
    found = {}
    for reply in replies:
        source = reply.metadata.src_node_id
        node = source if source in sent else node_asked.get(reply.metadata.reply_to_message_id)
        if node is not None:
            found[node] = reply
    return found


def take_answer(reply: Message, status_on_error: str = "failed") -> Answer:
    if reply.has_error():
        code = reply.error.code
        status = "lost" if code in _GONE else "failed" if code in _NOT_RUN else status_on_error
        return Failure(status, brief(reply.error.reason or "it sent an error"))
    response = entries(reply.content).pop(_protocol.RECORD, None)
    return NO_RESPONSE if response is None else dict(entries(response))


def brief(reason: str) -> str:
    """One line from the end of a reason, which is where a traceback has its cause."""
    return " ".join(reason.split())[-_LONGEST_REASON:]


def unusable(contents: Mapping[int, RecordDict], strategy: Any, model: ArrayRecord) -> dict[int, str]:
    """The replies for which Flower's strategies would end the run or spoil the average, and why."""
    weight_key = getattr(strategy, "weighted_by_key", None)
    if weight_key is None or not relies_on_flower(type(strategy).aggregate_train):
        return {}
    # QFedAvg raises the loss to a power.
    needed = [key for key in (weight_key, getattr(strategy, "train_loss_key", None)) if key]
    reasons, layouts, weights = {}, {}, {}
    for node, content in contents.items():
        metrics = records_of(content, MetricRecord)
        figures: Any = next(map(entries, metrics.values()), {})
        for key in needed:
            if not (is_number(figure := figures.get(key)) and figure >= 0):
                reasons[node] = f"its {key} is {figure!r}"
        if node not in reasons:
            layouts[node] = _layout(records_of(content, ArrayRecord), metrics)
            weights[node] = figures[weight_key]
    if len(set(layouts.values())) > 1:
        # Flower's own aggregation needs models of one shape. A user's may expect several.
        reasons |= _outliers(
            layouts, _shapes(entries(model)) if is_built_in(type(strategy).aggregate_train) else None
        )
    if not any(weight for node, weight in weights.items() if node not in reasons):
        reasons = dict.fromkeys(weights, f"its {weight_key} is 0, like that of every other reply") | reasons
    return reasons


def is_built_in(method: object) -> bool:
    """Whether it is Flower's own, whose needs are known."""
    return getattr(method, "__module__", "").startswith("flwr.")


def relies_on_flower(aggregate: Any) -> bool:
    """Whether it is Flower's own, or calls that or its checks. Any other may want replies of every kind."""
    code = getattr(inspect.unwrap(aggregate), "__code__", None)
    return is_built_in(aggregate) or code is None or not _FLOWERS_AGGREGATION.isdisjoint(code.co_names)


def fixed_shape(array: Array | NDArray[Any]) -> tuple[int, ...] | None:
    """None for a row of bytes, such as XGBoost's trees, whose length differs from one reply to the next."""
    return None if len(array.shape) == 1 and array.dtype == "uint8" else tuple(array.shape)


class _Layout(NamedTuple):
    keys: frozenset[tuple[str, str]]
    shapes: Hashable


def _layout(arrays: Mapping[str, ArrayRecord], metrics: Mapping[str, MetricRecord]) -> _Layout:
    keys = [
        (name, key)
        for records in (arrays, metrics)
        for name, record in records.items()
        for key in entries(record)
    ]
    return _Layout(frozenset(keys), _shapes(next(map(entries, arrays.values()), {})))


def _shapes(model: Mapping[str, Array]) -> Hashable:
    return frozenset([(name, fixed_shape(array)) for name, array in model.items()])


def _outliers(layouts: Mapping[int, _Layout], sent_shapes: Hashable) -> dict[int, str]:
    reasons = {}
    if any(layout.shapes == sent_shapes for layout in layouts.values()):
        odd = (node for node, layout in layouts.items() if layout.shapes != sent_shapes)
        reasons = dict.fromkeys(odd, ODD_SHAPES)
    keys = {node: layout.keys for node, layout in layouts.items() if node not in reasons}
    counts = Counter(keys.values())
    # A tie must not depend on which reply came first.
    usual = max(counts, key=lambda some: (counts[some], len(some), sorted(some)))
    return reasons | {
        n: "its records differ in their keys from the others'" for n in keys if keys[n] != usual
    }
