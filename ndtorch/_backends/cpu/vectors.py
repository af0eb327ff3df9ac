"""A vector of eight float64 lanes, for kernels. LLVM keeps it in registers, as it does not for a loop over lanes.

Vectors add, subtract, multiply and divide with each other and with numbers.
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

INDEX = ir.IntType(32)
REALS = ir.VectorType(ir.DoubleType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(64), LANES)


class _VectorType(types.Type):
    pass


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, REALS)


vector_type = _VectorType("ndtorch.vector")


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(INDEX, len(lanes)), lanes))


def fill_lanes(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, INDEX(0)), [0] * LANES)


@lower_cast(types.Number, _VectorType)
def _from_number(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    return fill_lanes(builder, context.cast(builder, value, source, types.float64))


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
    return builder.select(builder.fcmp_ordered("==", a, ir.Constant(REALS, None)), then, otherwise)


@_lanewise
def at_least(builder: Any, a: Any, floor: Any) -> Any:
    """A NaN in `a` stays."""
    return builder.select(builder.fcmp_ordered("<", a, floor), floor, a)


@_lanewise
def at_most(builder: Any, a: Any, ceiling: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, ceiling), ceiling, a)


@_lanewise
def sqrt(builder: Any, a: Any) -> Any:
    kind = ir.FunctionType(REALS, [REALS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), [a])


@_lanewise
def ones_before(builder: Any, count: Any) -> Any:
    """One in the first `count` lanes, and zero in the others."""
    return builder.uitofp(builder.fcmp_ordered("<", ir.Constant(REALS, list(map(float, range(LANES)))), count), REALS)


def _integers(value: int) -> Any:
    return ir.Constant(INTEGERS, [value] * LANES)


def _exponent_gap(builder: Any, a: Any, b: Any) -> Any:
    """In the exponent's bits. Those of a positive, normal number are its logarithm, to within 0.09."""
    gap = builder.sub(builder.bitcast(a, INTEGERS), builder.bitcast(b, INTEGERS))
    return builder.and_(builder.add(gap, _integers(1 << 51)), _integers(-1 << 52))


@_lanewise
def doublings(builder: Any, a: Any, b: Any) -> Any:
    """A whole number within 0.59 of log2(a / b), for positive, normal numbers."""
    count = builder.ashr(_exponent_gap(builder, a, b), _integers(52))
    return builder.sitofp(builder.trunc(count, ir.VectorType(INDEX, LANES)), REALS)


@_lanewise
def doubled_towards(builder: Any, a: Any, b: Any) -> Any:
    """b * 2**doublings(a, b)."""
    return builder.bitcast(builder.add(builder.bitcast(b, INTEGERS), _exponent_gap(builder, a, b)), REALS)


@_lanewise
def power_of_two(builder: Any, exponent: Any) -> Any:
    """For a whole number from -1022 to 1023. Adding 2**52 moves it into the low bits."""
    biased = builder.fadd(exponent, ir.Constant(REALS, [2.0**52 + 1023] * LANES))
    return builder.bitcast(builder.shl(builder.bitcast(biased, INTEGERS), _integers(52)), REALS)


@intrinsic
def total(context: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) >= 1:
            low, high = (_shuffle(builder, value, list(range(start, start + half))) for start in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, INDEX(0))

    return types.float64(vector_type), generate


@intrinsic
def all_zero(context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        differs = builder.fcmp_unordered("!=", arguments[0], ir.Constant(REALS, None))
        return builder.icmp_unsigned("==", builder.bitcast(differs, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(vector_type), generate
