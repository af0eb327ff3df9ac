"""The fused factor update: HALS sweeps, extrapolation and the change in the objective."""

import numpy as np

from ..._base.types import Array
from .projectors import ADDRESS, GUESS, INTEGERS, NONNEGATIVE, REALS, call_projector
from .runtime import SUMS, at, helper, kernel


@helper(fastmath=SUMS)
def _add_coupling(
    slope: Array, change: Array, curvature: Array, per_row: bool, restart: int, r: int, stop: int, start: int, n: int
) -> None:
    """slope += the sum over columns s < stop, other than r, of curvature[r, s] * change[s]."""
    rank = len(change)
    if per_row:
        for s in range(stop):
            if s != r:
                pair = rank + max(r, s) * (max(r, s) - 1) // 2 + min(r, s)
                for i in range(n):
                    slope[i] += curvature[restart, at(pair), at(start + i)] * change[s, i]
        return
    for s in range(0, stop - 3, 4):
        a, b = curvature[restart, r, s] * (s != r), curvature[restart, r, s + 1] * (s + 1 != r)
        c, d = curvature[restart, r, s + 2] * (s + 2 != r), curvature[restart, r, s + 3] * (s + 3 != r)
        for i in range(n):
            slope[i] += a * change[s, i] + b * change[s + 1, i] + c * change[s + 2, i] + d * change[s + 3, i]
    for s in range(stop & ~3, stop):
        if s != r:
            a = curvature[restart, r, s]
            for i in range(n):
                slope[i] += a * change[s, i]


@kernel(fastmath=SUMS)
def update_factor(
    first: int,
    last: int,
    factor: Array,
    gradient: Array,
    curvature: Array,
    per_row: bool,
    step: Array,
    sweeps: int,
    previous: Array,
    momentum: Array,
    push_before: bool,
    push_after: bool,
    lower: Array,
    program: Array,
    new: Array,
    solved: Array,
    value: Array,
) -> None:
    """`Backend.update`. A task is one restart's chunk of rows; an ordered mode is a single chunk.

    `current` is the chunk being solved, and `change` is current - factor, both (rank, rows) in float64.
    Given the other columns, column r minimises at factor - slope / weight, where weight is the diagonal
    curvature and slope = step * gradient + the off-diagonal curvature times `change`. The weighted
    projection of that point is the exact constrained minimiser. `value` is (restarts, chunks).
    """
    rank, size, chunks = factor.shape[1], factor.shape[2], value.shape[1]
    width = (size + chunks - 1) // chunks
    current, change = np.empty((rank, width)), np.empty((rank, width))
    slope, weight, guess = np.empty(width), np.empty(width), np.empty(width)
    reals, integers = np.empty(program[REALS]), np.empty(program[INTEGERS], np.int64)
    ordered, bounded = program[ADDRESS] != 0, len(lower) > 0
    for i in range(width):
        weight[i] = 1.0
    for task in range(first, last):
        restart, chunk = at(task // chunks), task % chunks
        start = chunk * width
        n = min(width, size - start)
        damping, push, total = step[restart], momentum[restart], 0.0
        for r in range(rank):
            for i in range(n):
                current[r, i], change[r, i] = factor[restart, r, at(start + i)], 0.0
            if push_before and push > 0:
                for i in range(n):
                    change[r, i] = push * (current[r, i] - previous[restart, r, at(start + i)])

        for sweep in range(sweeps + (push_after or bounded)):  # the extra pass pushes and raises
            for r in range(rank):
                if per_row:
                    for i in range(n):
                        weight[i] = max(curvature[restart, r, at(start + i)], 1e-60)
                if sweep < sweeps:
                    for i in range(n):
                        slope[i] = damping * gradient[restart, r, at(start + i)]
                    stop = rank if sweep or push_before else r  # later columns have not changed yet
                    _add_coupling(slope, change, curvature, per_row, restart, r, stop, start, n)
                    if per_row:
                        for i in range(n):
                            slope[i] = factor[restart, r, at(start + i)] - slope[i] / weight[i]
                    else:
                        inverse = 1 / max(curvature[restart, r, r], 1e-60)
                        for i in range(n):
                            slope[i] = factor[restart, r, at(start + i)] - slope[i] * inverse
                else:
                    for i in range(n):
                        solved[restart, r, at(start + i)] = slope[i] = current[r, i]
                    if push_after and push > 0:
                        for i in range(n):
                            slope[i] += push * (slope[i] - previous[restart, r, at(start + i)])
                    if bounded:
                        for i in range(n):
                            slope[i] = max(slope[i], lower[restart, r, at(start + i)])
                if ordered:
                    finite = True
                    for i in range(n):
                        guess[i] = current[r, i]
                        finite &= abs(slope[i]) + weight[i] < 1e150
                    if finite:
                        call_projector(program, slope, weight, guess, reals, integers, NONNEGATIVE + GUESS)
                    else:
                        for i in range(n):
                            slope[i] = np.nan  # the solver rejects this step
                for i in range(n):
                    current[r, i] = 0.0 if slope[i] < 0 else slope[i]
                    change[r, i] = current[r, i] - factor[restart, r, at(start + i)]

        for r in range(rank):
            for i in range(n):
                new[restart, r, at(start + i)] = current[r, i]
                change[r, i] = np.float64(new[restart, r, at(start + i)]) - factor[restart, r, at(start + i)]
                slope[i] = gradient[restart, r, at(start + i)]
            _add_coupling(slope, change, curvature, per_row, restart, r, r, start, n)
            if per_row:
                for i in range(n):
                    total += change[r, i] * (slope[i] + 0.5 * curvature[restart, r, at(start + i)] * change[r, i])
            else:
                half = 0.5 * curvature[restart, r, r]
                for i in range(n):
                    total += change[r, i] * (slope[i] + half * change[r, i])
        value[restart, chunk] = total
