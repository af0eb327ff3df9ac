"""The Gaussian quadratic of a small, complete tensor in one call. Through torch, dispatch would outlast the work."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.types import Array
from ..interface import Quadratic
from .compiler import SUMS, at, helper, kernel
from .threads import run

_SPAN = 1024  # columns of the matrix at a time, so that what they meet stays in cache


@helper(fastmath=SUMS)
def outer_product(column: Array, bounds: Array, low: int, high: int, out: Array) -> int:
    """Write the row-major outer product of modes low to high - 1 of a stacked column, and return its length."""
    out[0], length = 1.0, 1
    for mode in range(high - 1, low - 1, -1):
        for i in range(bounds[mode + 1] - bounds[mode] - 1, -1, -1):  # backwards, so the source is replaced last
            value = column[bounds[mode] + i]
            if i:
                for j in range(length):
                    out[at(i * length + j)] = value * out[j]
            else:
                for j in range(length):
                    out[j] *= value
        length *= bounds[mode + 1] - bounds[mode]
    return length


@helper(fastmath=SUMS)
def _contract(matrix: Array, product: Array, along_rows: bool, out: Array) -> None:
    """Each row of `product` times the matrix's transpose if `along_rows`, and times the matrix otherwise.

    A step pairs four rows of the matrix with two of `product`. Past the matrix's last row it reads that row
    again, so `product` is padded with zeros, and `out` with room.
    """
    rows, length = matrix.shape
    for r in range(len(out)):
        for j in range(rows + 3 if along_rows else length):
            out[r, j] = 0.0
    for start in range(0, length, _SPAN):
        span = range(at(start), at(min(start + _SPAN, length)))
        for i in range(0, rows, 4):
            a, b, c, d = (
                matrix[i],
                matrix[min(i + 1, rows - 1)],
                matrix[min(i + 2, rows - 1)],
                matrix[min(i + 3, rows - 1)],
            )
            for r in range(0, len(out), 2):
                p, q, u, v = product[r], product[r + 1], out[r], out[r + 1]
                if along_rows:
                    pa = pb = pc = pd = qa = qb = qc = qd = 0.0
                    for j in span:
                        pa, pb, pc, pd = pa + a[j] * p[j], pb + b[j] * p[j], pc + c[j] * p[j], pd + d[j] * p[j]
                        qa, qb, qc, qd = qa + a[j] * q[j], qb + b[j] * q[j], qc + c[j] * q[j], qd + d[j] * q[j]
                    u[i], u[i + 1], u[i + 2], u[i + 3] = u[i] + pa, u[i + 1] + pb, u[i + 2] + pc, u[i + 3] + pd
                    v[i], v[i + 1], v[i + 2], v[i + 3] = v[i] + qa, v[i + 1] + qb, v[i + 2] + qc, v[i + 3] + qd
                    continue
                pa, pb, pc, pd, qa, qb, qc, qd = p[i], p[i + 1], p[i + 2], p[i + 3], q[i], q[i + 1], q[i + 2], q[i + 3]
                for j in span:
                    w, x, y, z = a[j], b[j], c[j], d[j]
                    u[j] += pa * w + pb * x + pc * y + pd * z
                    v[j] += qa * w + qb * x + qc * y + qd * z


class _Unfolding(NamedTuple):
    matrix: Array
    unit: float
    bounds: Array  # where each mode begins among the stacked factors


class _Request(NamedTuple):
    mode: int
    low: int  # the mode lies among modes low to high - 1, which are one side of the unfolding
    high: int
    stale: bool  # whether the other side's factors have changed
    along_rows: bool  # whether that side runs along the matrix's rows


@kernel(fastmath=SUMS, _nrt=False)
def quadratic(
    first: int,
    last: int,
    data: _Unfolding,
    request: _Request,
    stacked: Array,
    space: Array,
    gradient: Array,
    gram: Array,
) -> None:
    """A task is two columns, counted across restarts. `stacked` is (restarts, rank, rows of all modes).

    `space[0]` has a row per column: the data contracted over the other side. The rest of it is scratch.
    """
    matrix, unit, bounds = data
    mode, low, high, stale, along_rows = request
    restarts, rank, size = gradient.shape
    modes, sums = len(bounds) - 1, space[2, 2 * first]
    partial, product = space[0], space[1, 2 * first : 2 * last]
    if stale:
        for column in range(2 * first, 2 * last):
            source, row = min(column, restarts * rank - 1), product[column - 2 * first]
            length = outer_product(
                stacked[source // rank, source % rank], bounds, 0 if low else high, low if low else modes, row
            )
            for j in range(length, length + 3):
                row[j] = 0.0
        _contract(matrix, product, along_rows, partial[2 * first : 2 * last])
    for column in range(2 * first, min(2 * last, restarts * rank)):
        restart, r = at(column // rank), at(column % rank)
        columns, own, before, after = stacked[restart], partial[column], product[0], product[1]
        outer = outer_product(columns[r], bounds, low, mode, before)
        inner = outer_product(columns[r], bounds, mode + 1, high, after)
        for i in range(size):
            sums[i] = 0.0
        for a in range(outer):
            scale, start = before[a] / unit, a * size * inner
            if inner == 1:
                scale *= after[0]
                for i in range(size):
                    sums[i] -= scale * own[at(start + i)]
                continue
            for i in range(size):
                dot = 0.0
                for b in range(inner):
                    dot += own[at(start + i * inner + b)] * after[b]
                sums[i] -= scale * dot
        for s in range(rank):
            entry = 1.0
            for other in range(modes):
                if other != mode:
                    dot = 0.0
                    for i in range(at(bounds[other]), at(bounds[other + 1])):
                        dot += np.float64(columns[r, i]) * columns[s, i]
                    entry *= dot
            gram[restart, r, s], start = entry, bounds[mode]
            for i in range(size):
                sums[i] += entry * columns[s, at(start + i)]
        for i in range(size):
            gradient[restart, r, i] = sums[i]


class SmallLeastSquares:
    """Holds the data unfolded at `split`, or a transposed copy where its rows would be short."""

    def __init__(self, values: Tensor, unit: float, split: int) -> None:
        unfolded = values.numpy().reshape(math.prod(values.shape[:split]), -1)
        self._transposed = unfolded.shape[1] < min(len(unfolded), 150)
        self._matrix = np.ascontiguousarray(unfolded.T if self._transposed else unfolded)
        self._unit, self._bounds, self._split = unit, np.cumsum([0, *values.shape]), split
        self._space, self._left, self._others = np.empty((3, 0, 0)), False, list[Tensor]()

    def __call__(self, factors: Sequence[Tensor], mode: int) -> Quadratic:
        arrays, split, left = [factor.numpy() for factor in factors], self._split, mode < self._split
        (restarts, rank, _), dtype = arrays[mode].shape, arrays[mode].dtype
        others, tasks = list(factors[split:] if left else factors[:split]), (restarts * rank + 1) // 2
        stale = left != self._left or not all(map(operator.is_, others, self._others))
        if self._space.shape[1] != 2 * tasks:
            self._space, stale = np.empty((3, 2 * tasks, max(self._matrix.shape) + 3)), True
        self._left, self._others = left, others
        gradient, gram = np.empty(arrays[mode].shape, dtype), np.empty((restarts, rank, rank), dtype)
        stacked, side = np.ascontiguousarray(np.concatenate(arrays, 2)), (0, split) if left else (split, len(arrays))
        cost = 0.3 * (stale * tasks * self._matrix.size + self._space.size / 3 + rank * stacked.size)
        request = _Request(mode, *side, stale, left != self._transposed)
        # Each share reads the whole matrix, so the cost is capped at that of one share per thread.
        run(
            quadratic,
            tasks,
            min(cost, 1e6),
            _Unfolding(self._matrix, self._unit, self._bounds),
            request,
            stacked,
            self._space,
            gradient,
            gram,
        )
        return Quadratic(torch.from_numpy(gradient), torch.from_numpy(gram), False)
