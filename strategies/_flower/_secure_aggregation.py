"""A client's part in Flower's SecAgg and SecAgg+, whose round has four messages and only one grant.

The stages send keys, key shares, the masked model, and shares for unmasking. The third carries the grant,
and is charged for all four. A masked update cannot be taken out of the sum afterwards, so a client that is
cut off replies with an error, which the protocol treats as a drop-out. The wrapper then asks for its report.
"""

from collections.abc import Mapping
from typing import Any

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict

from strategies._flower._flower_internals import entries
from strategies._flower._upload import bytes_beside_arrays
from strategies._round._protocol import Instruction, Response

# Flower's names for the protocol's records.
_MESSAGE_RECORD = "secaggplus_configs"
_STATE_RECORD = "secaggplus_state"
_SEED_SHARES = "rd_seed_share_dict:V"

WITHHELD = "accounting_mod withheld this update"
_SENT_STATE = "fl-sim.keys-sent"
_REPORT_STATE = "fl-sim.last-report"
_NODE_ID_BYTES = 8


def stage_of(content: RecordDict) -> str | None:
    """None outside secure aggregation, and "" if its mod has already read the message."""
    record = entries(content).get(_MESSAGE_RECORD)
    return None if record is None else str(record.get("stage", ""))


def refusal(stage: str, instruction: Instruction) -> str | None:
    if not stage:
        return (
            "accounting_mod comes after the mod of secure aggregation, and cannot see what is sent. "
            "List it first: mods=[accounting_mod, secaggplus_mod]."
        )
    if "bits" in instruction:
        return "Masked vectors cannot be compressed. Remove the option compression, or secure aggregation."
    return None


def count_key_exchange(stage: str, reply: Message, context: Context) -> None:
    if stage in ("setup", "share_keys") and not reply.has_error():
        before = 0 if stage == "setup" else _key_bytes(context)
        sent = bytes_beside_arrays(reply.content.config_records.values())
        context.state[_SENT_STATE] = ConfigRecord({"bytes": before + sent})


def bytes_in_other_stages(context: Context) -> int:
    """What the key exchange sent, and the shares that unmasking will ask for if no neighbour drops out."""
    shares = _stored(context, _STATE_RECORD).get(_SEED_SHARES, [])
    return _key_bytes(context) + sum(len(share) + _NODE_ID_BYTES for share in shares)


def keep_report(context: Context, server_round: int, response: Response) -> None:
    context.state[_REPORT_STATE] = ConfigRecord(response | {"round": server_round})


def kept_report(context: Context, server_round: int) -> Response:
    """Empty if the node did not get as far in that round."""
    report = dict(_stored(context, _REPORT_STATE))
    return report if report.get("round") == server_round else {}


def drop_out(message: Message) -> Message:
    return Message(Error(0, WITHHELD), reply_to=message)


def _key_bytes(context: Context) -> int:
    return int(_stored(context, _SENT_STATE).get("bytes", 0))


def _stored(context: Context, name: str) -> Mapping[str, Any]:
    return context.state.config_records.get(name, {})
