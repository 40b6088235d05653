"""How large an upload is, and its compression on the client."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from flwr.app import Context
from numpy.typing import NDArray

from strategies._cell import _keyed_random
from strategies._flower._arrays import record_of
from strategies._round._compression import Bytes, Compression, compress
from strategies._round._protocol import Instruction, InvalidReplyError

Arrays = dict[str, NDArray[Any]]

UNSENT_STATE = "fl-sim.unsent"
# A longer text is data, such as JSON or base64.
_LONGEST_NAME = 256
_NUMBER_BYTES = 8


def bytes_beside_arrays(records: Iterable[Mapping[str, Any]]) -> int:
    """The bytes, lists and long texts in configuration and metric records. Numbers and names are free."""
    total = 0
    for record in records:
        for value in record.values():
            if isinstance(value, list):
                total += sum(map(_size, value))
            elif isinstance(value, bytes) or (isinstance(value, str) and len(value) > _LONGEST_NAME):
                total += _size(value)
    return total


def _size(value: Any) -> int:
    if isinstance(value, str | bytes):
        return len(value.encode() if isinstance(value, str) else value)
    return 1 if isinstance(value, bool) else _NUMBER_BYTES


def infinities_in(model: Arrays) -> Instruction:
    """What a client must know of the model sent: an attention mask, say, holds infinities by design."""
    count = _infinities(model.values())
    return {"infinities": count} if count else {}


def has_diverged(trained: Iterable[NDArray[Any]], instruction: Instruction) -> bool:
    odd = [array for array in trained if array.dtype.kind == "f" and not np.isfinite(array).all()]
    return any(np.isnan(array).any() for array in odd) or _infinities(odd) > instruction.get("infinities", 0)


def _infinities(arrays: Iterable[NDArray[Any]]) -> int:
    return sum(int(np.count_nonzero(np.isinf(array))) for array in arrays if array.dtype.kind == "f")


def compression_in(instruction: Instruction) -> Compression | None:
    if "bits" not in instruction:
        return None
    return Compression(bits=instruction["bits"], keep_fraction=instruction["keep_fraction"])


def trained_model(uploads: Mapping[str, Arrays], received: Arrays) -> list[NDArray[Any]]:
    """The arrays to compress, in the order of the model that was received."""
    shapes = [{name: array.shape for name, array in model.items()} for model in (received, *uploads.values())]
    if len(shapes) != 2 or shapes[0] != shapes[1]:
        raise InvalidReplyError(
            "compression needs one ArrayRecord with the names and shapes of the model sent"
        )
    return [upload[name] for upload in uploads.values() for name in received]


def compressed(
    compression: Compression,
    trained: list[NDArray[Any]],
    received: Arrays,
    instruction: Instruction,
    context: Context,
) -> Bytes:
    """The bytes to send. What is left out waits in the node's state for the next round."""
    key = int(instruction["seed"]), "quantisation", instruction["server_round"], instruction["device"]
    carried = context.state.array_records.get(UNSENT_STATE)
    unsent = None if carried is None else carried["unsent"].numpy()
    sent, unsent = compress(compression, trained, received, unsent, _keyed_random.generator(*key))
    if unsent is not None:
        context.state[UNSENT_STATE] = record_of([("unsent", unsent)])
    return sent
