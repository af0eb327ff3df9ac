"""The fused factor update: HALS sweeps, extrapolation and the change in the objective."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from .compiler import SUMS, at, compiling, helper, kernel
from .projectors import HEADER, INTEGERS, REALS, Cone, onto_cone


class Quadratic(NamedTuple):
    """As in `interface`."""

    gradient: Array
    curvature: Array
    per_row: bool


class Move(NamedTuple):
    """As in `interface`. `lower` has no restarts if there is no bound."""

    sweeps: int
    step: Array
    previous: Array
    momentum: Array
    push_before: bool
    push_after: bool
    lower: Array


class Result(NamedTuple):
    new: Array
    solved: Array
    value: Array  # (restarts, chunks)


@helper(inline=True)
def _pair(rank: int, r: int, s: int) -> int:
    """Where an entry of a symmetric matrix is packed."""
    high, low = max(r, s), min(r, s)
    return r if r == s else rank + high * (high - 1) // 2 + low


@helper(fastmath=SUMS)
def _add_coupling(slope: Array, change: Array, curvature: Array, per_row: bool, r: int, stop: int, start: int) -> None:
    """slope += the sum over columns s < stop, other than r, of curvature[r, s] * change[s]."""
    last, rank = stop - 1, len(change)
    for s in range(0, stop, 4):  # four columns at a time; one beyond the last counts for nothing
        t, u, v = min(s + 1, last), min(s + 2, last), min(s + 3, last)
        a, b, c, d = 1.0 * (s != r), 1.0 * (s < t != r), 1.0 * (t < u != r), 1.0 * (u < v != r)
        if per_row:
            e, f, g, h = at(_pair(rank, r, s)), at(_pair(rank, r, t)), at(_pair(rank, r, u)), at(_pair(rank, r, v))
            for i in range(len(slope)):
                row = at(start + i)
                near = a * curvature[e, row] * change[s, i] + b * curvature[f, row] * change[at(t), i]
                slope[i] += near + c * curvature[g, row] * change[at(u), i] + d * curvature[h, row] * change[at(v), i]
            continue
        a, b, c, d = a * curvature[r, s], b * curvature[r, t], c * curvature[r, u], d * curvature[r, v]
        for i in range(len(slope)):
            slope[i] += a * change[s, i] + b * change[at(t), i] + c * change[at(u), i] + d * change[at(v), i]


@helper(fastmath=SUMS)
def _update_chunk(
    task: int, cone: Cone, factor: Array, model: Quadratic, move: Move, out: Result, space: Array, integers: Array
) -> None:
    """`current` is the chunk being solved, and `change` is current - factor, both (rank, rows) in float64.
    Given the other columns, column r minimises at factor - slope / weight, where weight is the diagonal
    curvature and slope = step * gradient + the off-diagonal curvature times `change`. The weighted
    projection of that point is the exact constrained minimiser.
    """
    _, rank, size = factor.shape
    chunks, width, bounded = out.value.shape[1], space.shape[1], len(move.lower) > 0
    current, change, weight, reals = space[:rank], space[rank : 2 * rank], space[2 * rank], space[2 * rank + 2 :]
    restart = at(task // chunks)
    start = task % chunks * width
    n = min(width, size - start)
    old, curvature, slope = factor[restart], model.curvature[restart], space[2 * rank + 1, :n]
    before, after = move.momentum[restart] * move.push_before, move.momentum[restart] * move.push_after
    for r in range(rank):
        for i in range(n):
            current[r, i] = old[r, at(start + i)]
            change[r, i] = before * (current[r, i] - move.previous[restart, r, at(start + i)]) if before else 0.0

    for sweep in range(move.sweeps + (move.push_after or bounded)):  # the extra pass pushes and raises
        for r in range(rank):
            if model.per_row:
                for i in range(n):
                    weight[i] = max(curvature[r, at(start + i)], 1e-60)
            elif sweep + r == 0:
                for i in range(n):
                    weight[i] = 1.0
            if sweep < move.sweeps:
                step = move.step[restart]
                for i in range(n):
                    slope[i] = step * model.gradient[restart, r, at(start + i)]
                stop = rank if sweep or before else r  # later columns have not changed yet
                _add_coupling(slope, change, curvature, model.per_row, r, stop, start)
                inverse = 1.0 if model.per_row else 1 / max(curvature[r, r], 1e-60)
                for i in range(n):
                    slope[i] = old[r, at(start + i)] - slope[i] * (1 / weight[i] if model.per_row else inverse)
            else:
                for i in range(n):
                    row = at(start + i)
                    out.solved[restart, r, row] = value = current[r, i]
                    if after:
                        value += after * (value - move.previous[restart, r, row])
                    slope[i] = max(value, move.lower[restart, r, row]) if bounded else value
            onto_cone(cone, r, slope, weight, current[r], reals, integers)
            for i in range(n):
                current[r, i] = slope[i]
                change[r, i] = slope[i] - old[r, at(start + i)]

    total = 0.0
    for r in range(rank):
        shared = 0.0 if model.per_row else curvature[r, r]
        for i in range(n):
            row = at(start + i)
            out.new[restart, r, row] = current[r, i]
            change[r, i] = np.float64(out.new[restart, r, row]) - old[r, row]
            diagonal = curvature[r, row] if model.per_row else shared
            slope[i] = model.gradient[restart, r, row] + 0.5 * diagonal * change[r, i]
        _add_coupling(slope, change, curvature, model.per_row, r, r, start)
        for i in range(n):
            total += change[r, i] * slope[i]
    out.value[restart, task % chunks] = total


@kernel()
def update_factor(first: int, last: int, cone: Cone, factor: Array, model: Quadratic, move: Move, out: Result) -> None:
    """`Backend.update`. A task is one restart's chunk of rows; an ordered mode is a single chunk."""
    width = -(-factor.shape[2] // out.value.shape[1])
    space = np.empty((2 * factor.shape[1] + 3 + cone.program[REALS] // width, width))
    integers = np.empty(cone.program[INTEGERS], np.int64)
    for task in range(first, last):
        _update_chunk(task, cone, factor, model, move, out, space, integers)


def compile_for(dtype: str) -> None:
    factors, numbers = np.empty((0, 1, 1), dtype), np.empty(0)
    cone, model = Cone(np.zeros(HEADER, np.int64), 0.0, np.empty((0, 0))), Quadratic(factors, factors, False)
    move = Move(0, numbers, factors, numbers, False, False, factors)
    with compiling():
        update_factor(0, 0, cone, factors, model, move, Result(factors, factors, np.empty((0, 1))))
