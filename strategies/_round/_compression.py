"""Really compress a model update, so that the upload size is the length of the bytes sent.

The bytes hold, in this order: a 32-bit scale for each block of quantised values, the packed indices of the
kept values, the packed values, and the arrays that travel whole: counters and running statistics.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from strategies._files._checks import check_count, check_positive, check_range

Model = Sequence[NDArray[Any]] | Mapping[str, NDArray[Any]]
Vector = NDArray[np.float32]
Bytes = NDArray[np.uint8]

FULL_BITS = 32
MAX_QUANTISED_BITS = 16
# Values that share a scale. Short blocks keep one large value from coarsening all the others.
BLOCK = 256
_MANY_VALUES = 1_000_000
_PARAMETER = re.compile(r"(weight|bias|kernel|gamma|beta)[^./]*$", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(^|[\W_])(running|moving|stats|mean|var|variance|std|count|tracked)($|[\W_])", re.IGNORECASE
)


@dataclass(frozen=True, kw_only=True)
class Compression:
    """Send the largest `keep_fraction` of an update's values, each in `bits` bits.

    Below 32 bits, values are rounded at random so that their mean is right. Where values are left out, the
    client adds what it did not send to its next update (error feedback). Counters and running statistics,
    such as BatchNorm's, travel whole and are charged so.

    Args:
        bits: From 2 to 16, or 32 for no quantisation.
        keep_fraction: The share of the values to send, above 0 and at most 1.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import Compression, ResourceAware
        >>> strategy = ResourceAware(FedAvg(), compression=Compression(bits=8, keep_fraction=0.1))
    """

    bits: int = FULL_BITS
    keep_fraction: float = 1.0

    def __post_init__(self) -> None:
        if self.bits != FULL_BITS:
            check_count("bits", self.bits, 2, MAX_QUANTISED_BITS)
        check_positive("keep_fraction", self.keep_fraction)
        check_range("keep_fraction", self.keep_fraction, 0.0, 1.0)
        # Clients get plain numbers, and must round to the same layout as the server.
        self.__dict__.update(bits=int(self.bits), keep_fraction=float(self.keep_fraction))


@dataclass(frozen=True)
class _Layout:
    size: int
    kept: int
    scales: int
    index_bits: int
    value_bits: int
    raw_bytes: int
    is_compressed: list[bool]

    @classmethod
    def of(cls, compression: Compression, model: Model) -> "_Layout":
        arrays, is_compressed = _arrays(model), _compressible(model)
        size = sum(array.size for array, chosen in zip(arrays, is_compressed, strict=True) if chosen)
        kept = min(max(round(compression.keep_fraction * size), 1), size)
        return cls(
            size=size,
            kept=kept,
            scales=0 if compression.bits == FULL_BITS else math.ceil(kept / BLOCK),
            index_bits=0 if kept == size else (size - 1).bit_length(),
            value_bits=compression.bits,
            raw_bytes=sum(a.nbytes for a, chosen in zip(arrays, is_compressed, strict=True) if not chosen),
            is_compressed=is_compressed,
        )

    @property
    def part_bytes(self) -> list[int]:
        packed = [math.ceil(self.kept * bits / 8) for bits in (self.index_bits, self.value_bits)]
        return [4 * self.scales, *packed, self.raw_bytes]

    @property
    def top_level(self) -> int:
        """Levels run from -top_level to top_level, so that zero is one of them."""
        return (1 << (self.value_bits - 1)) - 1


def upload_bits(model: Model, compression: Compression | None) -> float:
    if compression is None:
        return 8.0 * sum(array.nbytes for array in _arrays(model))
    return 8.0 * sum(_Layout.of(compression, model).part_bytes)


def compress(
    compression: Compression, trained: Model, received: Model, unsent: Vector | None, rng: np.random.Generator
) -> tuple[Bytes, Vector | None]:
    """The bytes to upload, and what to carry over to the next update.

    What is carried has a place for every value, since which arrays are compressed can change.
    """
    layout = _Layout.of(compression, received)
    pairs = list(zip(_arrays(trained), _arrays(received), layout.is_compressed, strict=True))
    floats = [(new - old).ravel() for new, old, is_compressed in pairs if is_compressed]
    update = np.concatenate([np.empty(0), *floats], dtype=np.float32)
    sizes = [old.size for _, old, _ in pairs]
    places = slice(None) if layout.size == sum(sizes) else np.repeat(layout.is_compressed, sizes)
    if unsent is not None:
        update += unsent[places]
    indices, values = np.empty(0, dtype=np.int64), update
    if layout.index_bits:
        indices = _largest(update, layout.kept)
        values = update[indices]
    scales, packed = np.empty(0, dtype="<f4"), values.astype("<f4").view(np.uint8)
    if layout.scales:
        scales = np.maximum.reduceat(np.abs(values), np.arange(0, layout.kept, BLOCK)).astype("<f4")
        step = _steps(scales, layout)
        levels = np.floor(values / np.where(step > 0, step, 1.0) + rng.random(layout.kept))
        levels = np.clip(levels, -layout.top_level, layout.top_level)
        packed, values = (
            _pack(levels + layout.top_level, layout.value_bits),
            (levels * step).astype(np.float32),
        )
    raw = [
        np.frombuffer(new.astype(old.dtype).tobytes(), dtype=np.uint8)
        for new, old, is_compressed in pairs
        if not is_compressed
    ]
    sent = np.concatenate([scales.view(np.uint8), _pack(indices, layout.index_bits), packed, *raw])
    if not layout.index_bits:
        return sent, None
    update[indices] -= values
    unsent = np.zeros(sum(sizes), dtype=np.float32)
    unsent[places] = update
    return sent, unsent


def decompress(compression: Compression, sent: Bytes, received: Model) -> list[NDArray[Any]]:
    """The client's model, as far as its upload tells it."""
    layout = _Layout.of(compression, received)
    if sent.dtype != np.uint8 or sent.shape != (sum(layout.part_bytes),):
        raise ValueError(f"its compressed update has {sent.nbytes} bytes, not {sum(layout.part_bytes)}")
    scales, indices, packed, raw = np.split(sent, np.cumsum(layout.part_bytes[:-1]))
    if layout.scales:
        levels = _unpack(packed, layout.kept, layout.value_bits) - layout.top_level
        update = (levels * _steps(np.frombuffer(scales.tobytes(), "<f4"), layout)).astype(np.float32)
    else:
        update = np.frombuffer(packed.tobytes(), "<f4")
    if not np.isfinite(update).all():
        raise ValueError("its compressed update holds NaN or infinity")
    if layout.index_bits:
        values, update = update, np.zeros(layout.size, dtype=np.float32)
        np.put(update, _unpack(indices, layout.kept, layout.index_bits), values, mode="clip")
    model = []
    for old, is_compressed in zip(_arrays(received), layout.is_compressed, strict=True):
        if is_compressed:
            model.append(np.asarray(old + update[: old.size].reshape(old.shape), dtype=old.dtype))
            update = update[old.size :]
        else:
            model.append(np.frombuffer(raw[: old.nbytes].tobytes(), old.dtype).reshape(old.shape).copy())
            raw = raw[old.nbytes :]
    return model


def _arrays(model: Model) -> Sequence[NDArray[Any]]:
    return list(model.values()) if isinstance(model, Mapping) else model


def _compressible(model: Model) -> list[bool]:
    """All but counters and running statistics: an error in a variance can make it negative.

    Where names do not tell, a vector with no negative value is taken for a variance if it follows one of its
    own length, which is then its mean. Taking a weight for one costs a few bytes, and nothing else.
    """
    arrays = _arrays(model)
    names = list(model) if isinstance(model, Mapping) else [""] * len(arrays)
    chosen: list[bool] = []
    for place, (name, array) in enumerate(zip(names, arrays, strict=True)):
        # The change of an infinite value, as in an attention mask, is NaN.
        is_whole = array.dtype.kind != "f" or bool(np.isinf(array).any())
        if not (is_whole or _PARAMETER.search(name)):
            is_whole = array.ndim == 0 or bool(_STATISTIC.search(name))
            follows_its_like = place and array.ndim == 1 and arrays[place - 1].shape == array.shape
            if not is_whole and follows_its_like and array.any() and (array >= 0).all():
                is_whole, chosen[-1] = True, False
        chosen.append(not is_whole)
    return chosen


def _largest(update: Vector, count: int) -> NDArray[np.intp]:
    """The places of the largest values, in order. NumPy takes seconds to partition millions of zeros."""
    if update.size > _MANY_VALUES and count <= len(places := np.flatnonzero(update)):
        return np.sort(places[np.argpartition(np.abs(update[places]), -count)[-count:]])
    return np.sort(np.argpartition(np.abs(update), -count)[-count:])


def _steps(scales: Vector, layout: _Layout) -> NDArray[np.float64]:
    return np.repeat(scales.astype(np.float64) / layout.top_level, BLOCK)[: layout.kept]


def _pack(numbers: NDArray[Any], bits: int) -> Bytes:
    words = numbers.astype("<u4").view(np.uint8)
    return np.packbits(np.unpackbits(words, bitorder="little").reshape(-1, 32)[:, :bits], bitorder="little")


def _unpack(packed: Bytes, count: int, bits: int) -> NDArray[np.int64]:
    digits = np.zeros((count, 32), dtype=np.uint8)
    digits[:, :bits] = np.unpackbits(packed, count=count * bits, bitorder="little").reshape(count, bits)
    return np.packbits(digits, bitorder="little").view("<u4").astype(np.int64)
