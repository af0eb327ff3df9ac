"""Loading and storing vectors. They run along an array's last axis, which must be contiguous.

Arrays may be float32 or float64.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vectors import INDEX, INTEGERS, LANES, REALS, fill_lanes, vector_type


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
    return value if value.type == REALS else builder.fpext(value, REALS)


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
        mask = builder.icmp_signed("<", ir.Constant(INTEGERS, list(range(LANES))), fill_lanes(builder, arguments[2]))
        passed = [address, INDEX(4), mask, ir.Constant(stored, None)]
        name = f"llvm.masked.load.v{LANES}f{signature.args[0].dtype.bitwidth}.p0"
        kind = ir.FunctionType(stored, [each.type for each in passed])
        return _widen(builder, builder.call(cgutils.get_or_insert_function(builder.module, kind, name), passed))

    return vector_type(array, types.unliteral(index), types.int64), generate


@intrinsic
def store(context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = _stored(context, signature)
        value = arguments[2] if stored == REALS else builder.fptrunc(arguments[2], stored)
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
        vector = ir.Constant(REALS, None)
        for lane, pointer in enumerate(_down_a_column(context, builder, signature, arguments)):
            value = context.cast(builder, builder.load(pointer), matrix.dtype, types.float64)
            vector = builder.insert_element(vector, value, INDEX(lane))
        return vector

    return vector_type(matrix, types.intp, types.intp), generate


@intrinsic
def store_column(context: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, pointer in enumerate(_down_a_column(context, builder, signature, arguments)):
            value = builder.extract_element(arguments[3], INDEX(lane))
            builder.store(context.cast(builder, value, types.float64, matrix.dtype), pointer)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, vector_type), generate


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """In three rounds, which swap the off-diagonal blocks of one, two and four lanes."""
    for step in (1, 2, 4):
        low = [lane - step + LANES if lane & step else lane for lane in range(LANES)]
        high = [lane + LANES if lane & step else lane + step for lane in range(LANES)]
        masks = [ir.Constant(ir.VectorType(INDEX, LANES), lanes) for lanes in (low, high)]
        vectors = [
            builder.shuffle_vector(vectors[row & ~step], vectors[row | step], masks[bool(row & step)])
            for row in range(LANES)
        ]
    return vectors


@intrinsic
def transpose_block(context: Any, source: Any, out: Any, row: Any, column: Any) -> Any:
    """Copy the eight by eight float64 block at `source[row, column]` to `out[column, row]`, transposed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows_of(position: int, first: Any, across: Any) -> list[Any]:
            kinds = types.none(signature.args[position], types.UniTuple(types.intp, 2))
            corners = (cgutils.pack_array(builder, [builder.add(first, first.type(i)), across]) for i in range(LANES))
            return [_address(context, builder, kinds, [arguments[position], corner], _WHOLE) for corner in corners]

        vectors = [builder.load(address, align=4, typ=REALS) for address in rows_of(0, *arguments[2:])]
        for vector, address in zip(_transposed(builder, vectors), rows_of(1, arguments[3], arguments[2]), strict=True):
            builder.store(vector, address, align=4)
        return context.get_dummy_value()

    return types.none(source, out, types.intp, types.intp), generate
