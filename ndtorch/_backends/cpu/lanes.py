"""A vector of float64 lanes for kernels. LLVM keeps it in registers, which it does not do for a loop over lanes."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes("ndtorch.lanes")


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]], source_etype=_VECTOR)


@intrinsic
def load(context: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous (rows, LANES) array."""
    return _lanes(array, types.intp), lambda *call: call[1].load(_row(*call), align=8, typ=_VECTOR)


@intrinsic
def store(context: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), generate


def _column(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Pointers to `array[row + lane, column]`. Written as a loop, this becomes scatters, which are slow on AVX-512."""
    array, (row, column) = context.make_array(signature.args[0])(context, builder, arguments[0]), arguments[1:3]
    width = builder.extract_value(array.shape, 1)
    first = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
    return [builder.gep(first, [builder.mul(width, width.type(lane))]) for lane in range(LANES)]


@intrinsic
def load_column(context: Any, array: Any, row: Any, column: Any) -> Any:
    """One element from each of `LANES` consecutive rows of a contiguous float32 or float64 matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane, pointer in enumerate(_column(context, builder, signature, arguments)):
            value = context.cast(builder, builder.load(pointer), array.dtype, types.float64)
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    return _lanes(array, types.intp, types.intp), generate


@intrinsic
def store_column(context: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, pointer in enumerate(_column(context, builder, signature, arguments)):
            value = builder.extract_element(arguments[3], ir.IntType(32)(lane))
            builder.store(context.cast(builder, value, types.float64, array.dtype), pointer)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _lanes), generate


@intrinsic
def spread(context: Any, value: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _lanes(types.float64), generate


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def operation(context: Any, left: Any, right: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda context, builder, signature, arguments: emit(builder, *arguments)

    return intrinsic(operation)


add = _binary(lambda builder, a, b: builder.fadd(a, b))
times = _binary(lambda builder, a, b: builder.fmul(a, b))
greater = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
lesser = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
