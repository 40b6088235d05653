"""Read nodes' replies: take the mod's note off, and see whether what is left can be aggregated."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.common.constant import ErrorCode

from strategies import _notes
from strategies._checks import is_number
from strategies._notes import Answer, Failure, records_of

NO_NOTE = Failure("no-mod", "its reply holds no note from accounting_mod")
_GONE = (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE, ErrorCode.NODE_UNAVAILABLE)
_LONGEST_REASON = 200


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
        status = "lost" if reply.error.code in _GONE else status_on_error
        return Failure(status, brief(reply.error.reason or "it sent an error"))
    note = reply.content.pop(_notes.RECORD, None)
    return NO_NOTE if note is None else dict(note.items())


def brief(reason: str) -> str:
    """One line from the end of a reason, which is where a traceback has its cause."""
    return " ".join(reason.split())[-_LONGEST_REASON:]


def misfits(contents: Mapping[int, RecordDict], weight_key: str | None) -> dict[int, str]:
    """The replies for which Flower's strategies would end the run or spoil the average, and why."""
    reasons, layouts = {}, {}
    for node, content in contents.items():
        metrics = records_of(content, MetricRecord)
        weight: Any = next((record.get(weight_key) for record in metrics.values()), None)
        if weight_key is not None and not (is_number(weight) and weight > 0):
            reasons[node] = f"its weight {weight_key} is {weight!r}"
        elif weight_key is not None:
            layouts[node] = _layout(records_of(content, ArrayRecord) | metrics)
    if layouts:
        usual = Counter(layouts.values()).most_common(1)[0][0]
        reasons |= {
            n: "its records differ in their keys from the others'" for n in layouts if layouts[n] != usual
        }
    return reasons


def _layout(records: Mapping[str, Mapping[str, object]]) -> Hashable:
    return frozenset((name, frozenset(record.keys())) for name, record in records.items())
