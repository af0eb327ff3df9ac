"""A vector of eight float64 lanes, for kernels. LLVM keeps it in registers, as it does not for a loop over lanes.

Vectors add, subtract, multiply and divide with each other and with numbers. Loads and stores run along an array's
last axis, which must be contiguous. Arrays may be float32 or float64.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

LANES = 8
Vector = Annotated[Any, "eight float64 lanes"]

_INDEX = ir.IntType(32)
_REALS = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)


class _VectorType(types.Type):
    pass


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _REALS)


vector_type = _VectorType("ndtorch.vector")


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, _INDEX(0)), [0] * LANES)


@lower_cast(types.Number, _VectorType)
def _from_number(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    return _splat(builder, context.cast(builder, value, source, types.float64))


def _lanewise(emit: Callable[..., Any], operation: Any = None) -> Any:
    """Register `emit(builder, *vectors)` as a function, or as the operator `operation`. Numbers fill all lanes."""
    function = operation or emit

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, _: Any) -> Any:
            applies = operation is None or vector_type in arguments
            return vector_type(*[vector_type] * len(arguments)) if applies else None

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, *[_VectorType] * (emit.__code__.co_argcount - 1))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)

    return function


for _emit, _keys in (
    (lambda builder, a, b: builder.fadd(a, b, flags=["contract"]), (operator.add, operator.iadd)),
    (lambda builder, a, b: builder.fsub(a, b, flags=["contract"]), (operator.sub, operator.isub)),
    (lambda builder, a, b: builder.fmul(a, b, flags=["contract"]), (operator.mul, operator.imul)),
    (lambda builder, a, b: builder.fdiv(a, b), (operator.truediv,)),
):
    for _key in _keys:
        _lanewise(_emit, _key)


@_lanewise
def splat(builder: Any, number: Any) -> Any:
    return number


@_lanewise
def if_zero(builder: Any, a: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("==", a, ir.Constant(_REALS, None)), then, otherwise)


@_lanewise
def at_least(builder: Any, a: Any, floor: Any) -> Any:
    """A NaN in `a` stays."""
    return builder.select(builder.fcmp_ordered("<", a, floor), floor, a)


@_lanewise
def at_most(builder: Any, a: Any, ceiling: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, ceiling), ceiling, a)


@_lanewise
def sqrt(builder: Any, a: Any) -> Any:
    kind = ir.FunctionType(_REALS, [_REALS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), [a])


@_lanewise
def ones_before(builder: Any, count: Any) -> Any:
    """One in the first `count` lanes, and zero in the others."""
    return builder.uitofp(builder.fcmp_ordered("<", ir.Constant(_REALS, list(map(float, range(LANES)))), count), _REALS)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _exponent_gap(builder: Any, a: Any, b: Any) -> Any:
    """In the exponent's bits. Those of a positive, normal number are its logarithm, to within 0.09."""
    gap = builder.sub(builder.bitcast(a, _INTEGERS), builder.bitcast(b, _INTEGERS))
    return builder.and_(builder.add(gap, _integers(1 << 51)), _integers(-1 << 52))


@_lanewise
def doublings(builder: Any, a: Any, b: Any) -> Any:
    """A whole number within 0.59 of log2(a / b), for positive, normal numbers."""
    count = builder.ashr(_exponent_gap(builder, a, b), _integers(52))
    return builder.sitofp(builder.trunc(count, ir.VectorType(_INDEX, LANES)), _REALS)


@_lanewise
def doubled_towards(builder: Any, a: Any, b: Any) -> Any:
    """b * 2**doublings(a, b)."""
    return builder.bitcast(builder.add(builder.bitcast(b, _INTEGERS), _exponent_gap(builder, a, b)), _REALS)


@_lanewise
def power_of_two(builder: Any, exponent: Any) -> Any:
    """For a whole number from -1022 to 1023. Adding 2**52 moves it into the low bits."""
    biased = builder.fadd(exponent, ir.Constant(_REALS, [2.0**52 + 1023] * LANES))
    return builder.bitcast(builder.shl(builder.bitcast(biased, _INTEGERS), _integers(52)), _REALS)


@intrinsic
def total(context: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) >= 1:
            low, high = (_shuffle(builder, value, list(range(start, start + half))) for start in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INDEX(0))

    return types.float64(vector_type), generate


@intrinsic
def all_zero(context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        differs = builder.fcmp_unordered("!=", arguments[0], ir.Constant(_REALS, None))
        return builder.icmp_unsigned("==", builder.bitcast(differs, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(vector_type), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any, reach: Any) -> Any:
    """Of `array[index]`, for the call's first two arguments. `reach` more elements will be touched."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    is_tuple = isinstance(index_kind, types.BaseTuple)
    parts = cgutils.unpack_tuple(builder, arguments[1]) if is_tuple else [arguments[1]]
    kinds = index_kind if is_tuple else [index_kind]
    index = [context.cast(builder, part, each, types.intp) for part, each in zip(parts, kinds, strict=True)]
    if context.enable_boundscheck:
        furthest = [*index[:-1], builder.add(index[-1], reach)]
        cgutils.get_item_pointer(context, builder, kind, array, furthest, boundscheck=True)
    row = cgutils.get_item_pointer(context, builder, kind, array, [*index[:-1], index[-1].type(0)])
    element = context.get_value_type(kind.dtype)
    return builder.bitcast(builder.gep(row, [index[-1]]), ir.VectorType(element, LANES).as_pointer())


def _stored(context: Any, signature: Any) -> Any:
    return ir.VectorType(context.get_value_type(signature.args[0].dtype), LANES)


def _widen(builder: Any, value: Any) -> Any:
    return value if value.type == _REALS else builder.fpext(value, _REALS)


_WHOLE = ir.IntType(64)(LANES - 1)


@intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _WHOLE)
        return _widen(builder, builder.load(address, align=4, typ=_stored(context, signature)))

    return vector_type(array, types.unliteral(index)), generate


@intrinsic
def load_some(context: Any, array: Any, index: Any, count: Any) -> Any:
    """The first `count` lanes, if there are fewer than eight left to read. The others are zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        last = builder.sub(arguments[2], _WHOLE.type(1))
        reach = builder.select(builder.icmp_signed("<", last, _WHOLE), last, _WHOLE)
        address, stored = _address(context, builder, signature, arguments, reach), _stored(context, signature)
        mask = builder.icmp_signed("<", ir.Constant(_INTEGERS, list(range(LANES))), _splat(builder, arguments[2]))
        passed = [address, _INDEX(4), mask, ir.Constant(stored, None)]
        name = f"llvm.masked.load.v{LANES}f{signature.args[0].dtype.bitwidth}.p0"
        kind = ir.FunctionType(stored, [each.type for each in passed])
        return _widen(builder, builder.call(cgutils.get_or_insert_function(builder.module, kind, name), passed))

    return vector_type(array, types.unliteral(index), types.int64), generate


@intrinsic
def store(context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = _stored(context, signature)
        value = arguments[2] if stored == _REALS else builder.fptrunc(arguments[2], stored)
        builder.store(value, _address(context, builder, signature, arguments, _WHOLE), align=4)
        return context.get_dummy_value()

    return types.none(array, types.unliteral(index), vector_type), generate


def _down_a_column(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Pointers to `matrix[row + lane, column]`. Written as a loop, this becomes scatters, which are slow on AVX-512."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = arguments[1:3]
    rows = (builder.add(row, row.type(lane)) for lane in range(LANES))
    return [cgutils.get_item_pointer(context, builder, signature.args[0], matrix, [each, column]) for each in rows]


@intrinsic
def load_column(context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """One element from each of eight consecutive rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_REALS, None)
        for lane, pointer in enumerate(_down_a_column(context, builder, signature, arguments)):
            value = context.cast(builder, builder.load(pointer), matrix.dtype, types.float64)
            vector = builder.insert_element(vector, value, _INDEX(lane))
        return vector

    return vector_type(matrix, types.intp, types.intp), generate


@intrinsic
def store_column(context: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, pointer in enumerate(_down_a_column(context, builder, signature, arguments)):
            value = builder.extract_element(arguments[3], _INDEX(lane))
            builder.store(context.cast(builder, value, types.float64, matrix.dtype), pointer)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, vector_type), generate
