"""Python values as JSON and bytes, for a checkpoint that holds no pickle."""

import io
import json
import logging
import pickle
import random
import sys
import zlib
from collections import Counter, OrderedDict, deque
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord
from flwr.common import Parameters
from numpy.typing import NDArray

from fl_sim._base._own._namespaces import is_torch

Arrays = dict[str, NDArray[Any]]

STORABLE = "numbers, text, arrays, tensors, random generators and containers of those"
_CONTENTS = "contents"
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS: dict[str, Any] = {
    kind.__name__: kind for kind in (dict, OrderedDict, Counter, ArrayRecord, ConfigRecord, MetricRecord)
}
_STATELESS = (type, FunctionType, BuiltinFunctionType, ModuleType, logging.Logger, io.IOBase)


class UnstorableError(Exception):
    """Its text is the name of the type."""


class Digest(NamedTuple):
    """`is_live` says that the value holds an open file, a lock or the like, which belongs to one process."""

    crc: int
    size_bytes: int
    is_live: bool = False


def digest(value: Any) -> Digest | None:
    """It changes when the value does. None for what changes out of sight, as a generator does."""
    sink = _Checksum()
    describer = _Describer(sink, protocol=5)
    try:
        describer.dump(value)
    except UnstorableError:
        return None
    except Exception:  # a lock, a connection or the like, which is no state of the algorithm
        describer.is_live = True
    return Digest(sink.crc, sink.size_bytes, describer.is_live)


class _Checksum:
    crc = size_bytes = 0

    def write(self, data: Any) -> None:
        raw = data.raw() if isinstance(data, pickle.PickleBuffer) else data
        self.crc, self.size_bytes = zlib.crc32(raw, self.crc), self.size_bytes + len(raw)


class _Describer(pickle.Pickler):
    """Walks through any object for its checksum. What it writes is never kept or loaded."""

    is_live = False

    def persistent_id(self, value: Any) -> Any:
        self.is_live |= isinstance(value, io.IOBase)
        if isinstance(value, _STATELESS):
            return getattr(value, "__qualname__", type(value).__name__)
        if isinstance(value, Iterator):
            raise UnstorableError(type(value).__name__)
        if not is_torch(value, "Tensor"):
            return None
        flat = value.detach().cpu().to_dense().contiguous().reshape(-1)
        return [str(value.dtype), tuple(value.shape), flat.view(sys.modules["torch"].uint8).numpy()]


def encoded(value: Any, blobs: list[bytes], can_fill: bool = False) -> Any:
    """`can_fill` says that a value of the same type will be there to take the content."""

    def each(values: Any) -> list[Any]:
        return [encoded(item, blobs) for item in values]

    kind = type(value).__name__
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, bytes):
        blobs.append(value)
        return {"bytes": len(blobs) - 1}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        np.save(file := io.BytesIO(), value, allow_pickle=False)
        return {"scalar" if isinstance(value, np.generic) else "array": encoded(file.getvalue(), blobs)}
    if is_torch(value, "Tensor") and "bfloat" not in str(value.dtype):
        return {"tensor": each([value.detach().cpu().numpy(), str(value.device)])}
    if type(value) is _SEQUENCES.get(kind):
        return {kind: each(value)}
    if isinstance(value, deque):
        return {"deque": each([list(value), value.maxlen])}
    if type(value) is _MAPPINGS.get(kind) or (can_fill and isinstance(value, dict)):
        return {kind if kind in _MAPPINGS else "dict": each(value.items())}
    if isinstance(value, Array):
        return {"Array": encoded(value.numpy(), blobs)}
    if isinstance(value, Parameters):
        return {"Parameters": each([value.tensors, value.tensor_type])}
    if can_fill and (inner := _inner_state(value)) is not None:
        return {"inner": encoded(inner, blobs)}
    raise UnstorableError(kind)


def decoded(stored: Any, blobs: list[bytes]) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    if kind == "bytes":
        return blobs[content]
    inside: Any = (
        [decoded(item, blobs) for item in content] if isinstance(content, list) else decoded(content, blobs)
    )
    if kind in ("array", "scalar"):
        array = np.load(io.BytesIO(inside), allow_pickle=False)
        return array if kind == "array" else array[()]
    if kind == "tensor":
        import torch

        return torch.from_numpy(inside[0]).to(inside[1])
    if kind in _MAPPINGS:
        return _MAPPINGS[kind](dict(inside))
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](inside)
    if kind in ("deque", "Parameters"):
        return (deque if kind == "deque" else Parameters)(*inside)
    return Array(inside) if kind == "Array" else inside


def packed(stored: Any, blobs: list[bytes]) -> Arrays:
    """What `encoded` gave, as the arrays that checkpoints and messages hold."""
    named = {_CONTENTS: json.dumps(stored).encode()} | {str(n): blob for n, blob in enumerate(blobs)}
    return {name: np.frombuffer(blob, np.uint8) for name, blob in named.items()}


def unpacked(arrays: Mapping[str, NDArray[Any]]) -> tuple[Any, list[bytes]]:
    blobs = [arrays[str(number)].tobytes() for number in range(len(arrays) - 1)]
    return json.loads(arrays[_CONTENTS].tobytes()), blobs


def fill(target: Any, stored: Any, blobs: list[bytes]) -> bool:
    """Put the content into `target` if that can be done, since other names may refer to it too."""
    value = decoded(stored, blobs)
    if isinstance(stored, dict) and "inner" in stored:
        _set_inner_state(target, value)
    elif isinstance(target, dict | set) and isinstance(value, dict if isinstance(target, dict) else set):
        target.clear()
        target.update(value)
    elif isinstance(target, list | deque) and type(value) is type(target):
        target.clear()
        target.extend(value)
    elif _is_same_layout(target, value):
        (target if isinstance(target, np.ndarray) else target.data)[...] = value
    else:
        return False
    return True


def _is_same_layout(target: Any, value: Any) -> bool:
    is_array = type(target) is type(value) is np.ndarray and target.flags.writeable
    is_tensor = is_torch(target, "Tensor") and is_torch(value, "Tensor")
    return (is_array or is_tensor) and (target.shape, target.dtype) == (value.shape, value.dtype)


def _inner_state(value: Any) -> Any:
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, random.Random):
        return value.getstate()
    has_state = isinstance(value, np.random.RandomState) or is_torch(value, "Generator")
    return value.get_state() if has_state else None


def _set_inner_state(target: Any, state: Any) -> None:
    if isinstance(target, np.random.Generator):
        target.bit_generator.state = state
    else:
        (target.setstate if isinstance(target, random.Random) else target.set_state)(state)
