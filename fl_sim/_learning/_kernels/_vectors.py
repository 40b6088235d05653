"""Vectors of float32 for compiled code. They stay in registers, which numba's own arrays never do.

LLVM splits a vector of any length into the processor's own, so the same code runs everywhere.
"""

import math
import zlib
from functools import reduce
from pathlib import Path
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function, unpack_tuple
from numba.extending import intrinsic, models, register_model

from allocator._internal import entry_point

# What one register holds. Kernels put independent sums in the lanes, so results do not depend on it.
LANES = 16 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 8
_INDEX = ir.IntType(32)


def compiled_for(kernel: Any, *sizes: int) -> Any:
    """Each set of sizes gets its own cache files, or two processes compiling at once could mix them up."""
    # numba watches only the kernel's own file for changes.
    this_file = zlib.crc32(Path(__file__).read_bytes())
    kernel.__qualname__ += "".join(f"_{number}" for number in (*sizes, this_file))
    return entry_point(kernel, nogil=True)


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        lanes = ir.VectorType(ir.FloatType(), vector.lanes)
        super().__init__(manager, vector, lanes)  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, ir.VectorType(context.get_value_type(kind.dtype), lanes).as_pointer())


def _in_every_lane(builder: Any, value: Any, lanes: int) -> Any:
    one_lane = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(one_lane, one_lane, ir.VectorType(_INDEX, lanes)(None))


def _addresses(context: Any, builder: Any, kind: Any, given: Any, count: int, lanes: int) -> list[Any]:
    first = _address(context, builder, kind, given[0], given[1], lanes)
    return [builder.gep(first, [_INDEX(number)]) for number in range(count)]


def _addresses_at(context: Any, builder: Any, kind: Any, given: Any, lanes: int) -> list[Any]:
    starts = (builder.add(given[1], offset) for offset in unpack_tuple(builder, given[2]))
    return [_address(context, builder, kind, given[0], start, lanes) for start in starts]


def _multiply_add(builder: Any, total: Any, vector: Any, scale: Any) -> Any:
    kind = total.type
    fused = get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f32"
    )
    scales = scale if scale.type == kind else _in_every_lane(builder, scale, kind.count)
    return builder.call(fused, [vector, scales, total])


def _exp(builder: Any, powers: Any) -> Any:
    """Of powers up to 0, as 2^n e^r with |r| < 0.35, where eight terms of e^r reach float32's precision."""
    floats, integers = powers.type, ir.VectorType(_INDEX, powers.type.count)
    # A lower power has no normal float. NaN compares as false, and so stays.
    powers = builder.select(builder.fcmp_ordered("<", powers, floats(-87.0)), floats(-87.0), powers)
    # Adding this rounds to a whole number, and leaves that in the lowest bits.
    rounder = floats(1.5 * 2**23)
    shifted = _multiply_add(builder, rounder, powers, floats(1 / math.log(2)))
    whole, rest = builder.fsub(shifted, rounder), powers
    for part_of_log_2 in (355 / 512, math.log(2) - 355 / 512):  # the first product is exact
        rest = _multiply_add(builder, rest, whole, floats(-part_of_log_2))
    series = floats(1 / math.factorial(7))
    for order in reversed(range(7)):
        series = _multiply_add(builder, floats(1 / math.factorial(order)), series, rest)
    exponent = builder.shl(builder.add(builder.bitcast(shifted, integers), integers(127)), integers(23))
    return builder.fmul(series, builder.bitcast(exponent, floats))


def _load(_: Any, values: Any, start: Any, lanes: Any) -> Any:
    """`lanes` values of a contiguous array, from its flat position `start`. Nothing checks the bounds.

    Bytes are converted.
    """
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = _Vector(lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        address = _address(context, builder, values, given[0], given[1], vector.lanes)
        if values.dtype == types.uint8:
            return builder.uitofp(builder.load(address, align=1), context.get_value_type(vector))
        return builder.load(address, align=4)

    return vector(values, types.int64, lanes), emit


def _store(_: Any, values: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        builder.store(given[2], _address(context, builder, values, given[0], given[1], vector.lanes), align=4)

    return types.void(values, types.int64, vector), emit


def _plus_scaled(_: Any, total: Any, vector: Any, scale: Any) -> Any:
    """total + vector * scale"""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return _multiply_add(builder, *given)

    return total(total, vector, types.float32), emit


def _load_several(_: Any, values: Any, start: Any, count: Any, lanes: Any) -> Any:
    """A tuple of `count` vectors that follow each other."""
    if not (isinstance(count, types.IntegerLiteral) and isinstance(lanes, types.IntegerLiteral)):
        return None
    vectors = types.UniTuple(_Vector(lanes.literal_value), count.literal_value)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        places = _addresses(context, builder, values, given, len(vectors), vectors.dtype.lanes)
        return context.make_tuple(builder, vectors, [builder.load(place, align=4) for place in places])

    return vectors(values, types.int64, count, lanes), emit


def _store_several(_: Any, values: Any, start: Any, vectors: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        places = _addresses(context, builder, values, given, len(vectors), vectors.dtype.lanes)
        for vector, place in zip(unpack_tuple(builder, given[2]), places, strict=True):
            builder.store(vector, place, align=4)

    return types.void(values, types.int64, vectors), emit


def _each_plus_scaled(_: Any, totals: Any, vector: Any, scales: Any, start: Any) -> Any:
    """`plus_scaled` for a tuple of totals, with values of `scales` that lie a vector apart."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        first = builder.gep(context.make_array(scales)(context, builder, given[2]).data, [given[3]])
        sums = []
        for number, total in enumerate(unpack_tuple(builder, given[0])):
            scale = builder.load(builder.gep(first, [_INDEX(number * vector.lanes)]))
            sums.append(_multiply_add(builder, total, given[1], scale))
        return context.make_tuple(builder, totals, sums)

    return totals(totals, vector, scales, types.int64), emit


def _load_at(_: Any, values: Any, start: Any, offsets: Any, lanes: Any) -> Any:
    """A tuple of vectors, one from each offset after `start`."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vectors = types.UniTuple(_Vector(lanes.literal_value), len(offsets))

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        places = _addresses_at(context, builder, values, given, vectors.dtype.lanes)
        return context.make_tuple(builder, vectors, [builder.load(place, align=4) for place in places])

    return vectors(values, types.int64, offsets, lanes), emit


def _store_at(_: Any, values: Any, start: Any, offsets: Any, vectors: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        places = _addresses_at(context, builder, values, given, vectors.dtype.lanes)
        for vector, place in zip(unpack_tuple(builder, given[3]), places, strict=True):
            builder.store(vector, place, align=4)

    return types.void(values, types.int64, offsets, vectors), emit


def _all_plus_scaled(_: Any, totals: Any, vectors: Any, scale: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pairs = zip(unpack_tuple(builder, given[0]), unpack_tuple(builder, given[1]), strict=True)
        return context.make_tuple(
            builder, totals, [_multiply_add(builder, *pair, given[2]) for pair in pairs]
        )

    return totals(totals, vectors, types.float32), emit


def _softmax(_: Any, vectors: Any) -> Any:
    """Across a tuple of vectors, for each lane."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        scores = unpack_tuple(builder, given[0])
        largest = reduce(lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), scores)
        odds = [_exp(builder, builder.fsub(score, largest)) for score in scores]
        share = builder.fdiv(largest.type(1.0), reduce(builder.fadd, odds))
        return context.make_tuple(builder, vectors, [builder.fmul(odd, share) for odd in odds])

    return vectors(vectors), emit


def _store_largest(_: Any, values: Any, winners: Any, start: Any, vectors: Any, tags: Any) -> Any:
    """Store each lane's largest value or else 0, and the tag of the first vector that has it. NaN stays."""
    lanes = vectors.dtype.lanes

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        best, winner = ir.VectorType(ir.FloatType(), lanes)(None), ir.VectorType(_INDEX, lanes)(None)
        for number in range(len(vectors)):
            vector, tag = (builder.extract_value(group, number) for group in given[3:])
            wins = builder.and_(
                builder.fcmp_unordered(">", vector, best), builder.fcmp_ordered("ord", best, best)
            )
            best = builder.select(wins, vector, best)
            winner = builder.select(wins, _in_every_lane(builder, tag, lanes), winner)
        for kind, array, result in ((values, given[0], best), (winners, given[1], winner)):
            builder.store(result, _address(context, builder, kind, array, given[2], lanes), align=4)

    return types.void(values, winners, types.int64, vectors, types.UniTuple(types.int32, len(tags))), emit


load: Any = intrinsic(prefer_literal=True)(_load)
store: Any = intrinsic(_store)
plus_scaled: Any = intrinsic(_plus_scaled)
load_several: Any = intrinsic(prefer_literal=True)(_load_several)
store_several: Any = intrinsic(_store_several)
each_plus_scaled: Any = intrinsic(_each_plus_scaled)
load_at: Any = intrinsic(prefer_literal=True)(_load_at)
store_at: Any = intrinsic(_store_at)
all_plus_scaled: Any = intrinsic(_all_plus_scaled)
softmax: Any = intrinsic(_softmax)
store_largest: Any = intrinsic(_store_largest)
