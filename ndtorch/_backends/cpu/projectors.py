"""One calling convention for the isotonic kernels.

Each kind of order compiles to a C function that other kernels call by address. So a kernel that projects is
compiled once, whatever the order, and a fit compiles only the kinds of order that it has.

A projector replaces `values` by their weighted isotonic regression. Values are finite, weights positive,
and both are float64. The caller clips at zero. `program` is the header below followed by `Plan.table`.
"""

from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from ..._base.types import Array
from .chain import pool_chain, pool_unimodal
from .compiler import SUMS, c_function, helper
from .forest import pool_forest
from .ideals import pool_ideals
from .mincut import pool_graph

if TYPE_CHECKING:  # it imports torch
    from ..._orders.plan import Plan

ADDRESS, SIZE, SIGN, EDGES, REALS, INTEGERS, LENGTH, HEADER = range(8)
NONNEGATIVE, GUESS = 1, 2  # flags: the caller will clip; the ties of `guess` are likely blocks

_reals, _integers = types.CPointer(types.float64), types.CPointer(types.int64)
_SIGNATURE = types.void(_integers, _reals, _reals, _reals, _reals, _integers, types.int64)


def _chain(program: Any, values: Any, weights: Any, guess: Any, reals: Any, integers: Any, flags: int) -> None:
    size = program[SIZE]
    row, weight, sign = carray(values, size), carray(weights, size), float(program[SIGN])
    pool_chain(row, weight, sign, carray(reals, (2, size)), carray(integers, size + 1))


def _unimodal(program: Any, values: Any, weights: Any, guess: Any, reals: Any, integers: Any, flags: int) -> None:
    size = program[SIZE]
    path = carray(program, program[LENGTH])[HEADER:]
    scratch, ends = carray(reals, (6, size + 1)), carray(integers, size + 1)
    pool_unimodal(carray(values, size), carray(weights, size), path, flags & NONNEGATIVE != 0, scratch, ends)


def _forest(program: Any, values: Any, weights: Any, guess: Any, reals: Any, integers: Any, flags: int) -> None:
    size = program[SIZE]
    table = carray(program, program[LENGTH])[HEADER:]
    scratch, heaps = carray(reals, (2, size)), carray(integers, (3, size))
    pool_forest(carray(values, size), carray(weights, size), float(program[SIGN]), table, scratch, heaps)


def _graph(program: Any, values: Any, weights: Any, guess: Any, reals: Any, integers: Any, flags: int) -> None:
    size = program[SIZE]
    pool_graph(
        carray(values, size),
        carray(weights, size),
        carray(guess, size if flags & GUESS else 0),
        program[EDGES],
        carray(program, program[LENGTH])[HEADER:],
        carray(reals, program[REALS]),
        carray(integers, (10, size + 1)),
    )


def _ideals(program: Any, values: Any, weights: Any, guess: Any, reals: Any, integers: Any, flags: int) -> None:
    size, sets = program[SIZE], program[REALS] // 2
    table = carray(program, program[LENGTH])[HEADER:]
    pool_ideals(carray(values, size), carray(weights, size), program[EDGES], table, carray(reals, (2, sets)))


PROJECTORS = {"chain": _chain, "unimodal": _unimodal, "forest": _forest, "graph": _graph, "ideals": _ideals}


@cache
def compiled(name: str) -> Any:
    return c_function(_SIGNATURE, PROJECTORS[name])


@lru_cache(maxsize=32)
def program_of(plan: "Plan") -> Array:
    """The header and table of a plan. An address of 0 stands for no order."""
    size, edges = plan.size, plan.edges.shape[1]
    ideals = plan.ideals if plan.kind == "graph" else None
    name, table = (plan.kind, plan.table) if ideals is None else ("ideals", np.append(plan.edges, ideals))
    reals, integers = {
        "free": (0, 0),
        "chain": (2 * size, size + 1),
        "unimodal": (6 * (size + 1), size + 1),
        "forest": (2 * size, 3 * size),
        "graph": (6 * size + edges, 10 * (size + 1)),
        "ideals": (2 * ((len(table) - 2 * edges) // 3), 0),
    }[name]
    address = 0 if name == "free" else compiled(name).address
    header = [address, size, plan.sign, edges, reals, integers, HEADER + len(table)]
    return np.concatenate([np.array(header, dtype=np.int64), table])


@intrinsic
def call_projector(
    context: Any, program: Any, values: Any, weights: Any, guess: Any, reals: Any, integers: Any, flags: Any
) -> Any:
    """Call the projector whose address heads `program`, on contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[:-1], arguments[:-1], strict=True)
        passed = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        passed.append(arguments[-1])
        function = ir.FunctionType(ir.VoidType(), [each.type for each in passed])
        builder.call(builder.inttoptr(builder.load(passed[0]), function.as_pointer()), passed)
        return context.get_dummy_value()

    return types.none(program, values, weights, guess, reals, integers, types.int64), generate


class Cone(NamedTuple):
    """`_orders.cone.Cone`, as kernels take it."""

    program: Array
    floor: float  # 0, or minus infinity for a signed mode
    rays: Array  # (known columns, size)


@helper(fastmath=SUMS)
def onto_cone(
    cone: Cone, column: int, values: Array, weights: Array, guess: Array, reals: Array, integers: Array
) -> None:
    """Project one column of a factor in place. One that is not finite gets a NaN, so its step is rejected."""
    program = cone.program
    if column < len(cone.rays):
        along = length = 0.0
        for i in range(len(values)):
            along += weights[i] * cone.rays[column, i] * values[i]
            length += weights[i] * cone.rays[column, i] ** 2
        for i in range(len(values)):
            values[i] = cone.rays[column, i] * (0.0 if along <= 0 else along / length)
        return
    if program[ADDRESS]:
        magnitude = 0.0
        for i in range(len(values)):
            magnitude += abs(values[i]) + weights[i]
        if not magnitude < 1e150:
            values[0] = np.nan
            return
        call_projector(program, values, weights, guess, reals, integers, GUESS + NONNEGATIVE * (cone.floor == 0))
    for i in range(len(values)):
        values[i] = cone.floor if values[i] < cone.floor else values[i]
