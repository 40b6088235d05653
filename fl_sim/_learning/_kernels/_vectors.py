"""Vectors of float32 for compiled code. They stay in registers, which numba's own arrays never do.

LLVM splits a vector of any length into the processor's own, so the same code runs everywhere.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

_INDEX = ir.IntType(32)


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


def _load(_: Any, values: Any, start: Any, lanes: Any) -> Any:
    """`lanes` values of a contiguous array, from its flat position `start`. Nothing checks the bounds."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = _Vector(lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, values, given[0], given[1], vector.lanes), align=4)

    return vector(values, types.int64, lanes), emit


def _store(_: Any, values: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        builder.store(given[2], _address(context, builder, values, given[0], given[1], vector.lanes), align=4)

    return types.void(values, types.int64, vector), emit


def _plus_scaled(_: Any, total: Any, vector: Any, scale: Any) -> Any:
    """total + vector * scale"""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        kind = context.get_value_type(vector)
        fused = get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{vector.lanes}f32"
        )
        return builder.call(fused, [given[1], _in_every_lane(builder, given[2], vector.lanes), given[0]])

    return total(total, vector, types.float32), emit


def _store_largest(_: Any, values: Any, winners: Any, start: Any, vectors: Any, tags: Any) -> Any:
    """Store each lane's largest value or else 0, and the tag of the first vector that has it."""
    lanes = vectors.dtype.lanes

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        best, winner = ir.VectorType(ir.FloatType(), lanes)(None), ir.VectorType(_INDEX, lanes)(None)
        for number in range(len(vectors)):
            vector, tag = (builder.extract_value(group, number) for group in given[3:])
            wins = builder.fcmp_unordered(">", vector, best)
            best = builder.select(wins, vector, best)
            winner = builder.select(wins, _in_every_lane(builder, tag, lanes), winner)
        for kind, array, result in ((values, given[0], best), (winners, given[1], winner)):
            builder.store(result, _address(context, builder, kind, array, given[2], lanes), align=4)

    return types.void(values, winners, types.int64, vectors, types.UniTuple(types.int32, len(tags))), emit


load: Any = intrinsic(prefer_literal=True)(_load)
store: Any = intrinsic(_store)
plus_scaled: Any = intrinsic(_plus_scaled)
store_largest: Any = intrinsic(_store_largest)
