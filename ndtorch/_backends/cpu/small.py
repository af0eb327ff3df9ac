"""The Gaussian quadratic of a small, complete tensor in one call. Through torch, dispatch would outlast the work."""

import math
import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._orders.graph import Array
from ..base import Quadratic
from .runtime import SUMS, at, helper, kernel, run


@helper(fastmath=SUMS)
def _outer_product(column: Array, bounds: Array, low: int, high: int, out: Array) -> int:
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
    """Each row of `product` times the matrix or its transpose. Four rows at a time stay in cache for all columns."""
    rows, length = matrix.shape
    for i in range(0, rows, 4):
        for r in range(len(product)):
            if along_rows:
                a = b = c = d = 0.0
                for j in range(length):
                    a += matrix[i, j] * product[r, j]
                    b += matrix[i + 1, j] * product[r, j]
                    c += matrix[i + 2, j] * product[r, j]
                    d += matrix[i + 3, j] * product[r, j]
                out[r, i], out[r, i + 1], out[r, i + 2], out[r, i + 3] = a, b, c, d
                continue
            if i == 0:
                for j in range(length):
                    out[r, j] = 0.0
            a, b, c, d = product[r, i], product[r, i + 1], product[r, i + 2], product[r, i + 3]
            for j in range(length):
                out[r, j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]


@kernel(fastmath=SUMS)
def quadratic(
    first: int,
    last: int,
    matrix: Array,
    stacked: Array,
    bounds: Array,
    mode: int,
    low: int,
    high: int,
    stale: bool,
    along_rows: bool,
    partial: Array,
    gradient: Array,
    gram: Array,
) -> None:
    """A task is a restart. `stacked` is (restarts, rank, all rows), with mode j from `bounds[j]`.

    `mode` lies among modes low to high - 1, which are one side of the unfolding. `partial` is the data
    contracted over the other side, and is computed anew if `stale`. The rows of `matrix` are padded with zeros
    to a multiple of four.
    """
    rank, size, modes = stacked.shape[1], gradient.shape[2], len(bounds) - 1
    product, after, sums = np.empty((rank, partial.shape[2])), np.empty(partial.shape[2]), np.empty(size)
    for restart in range(first, last):
        columns, own = stacked[restart], partial[restart]
        if stale:
            for r in range(rank):
                length = _outer_product(columns[r], bounds, 0 if low else high, low if low else modes, product[r])
                for j in range(length, len(matrix)):
                    product[r, j] = 0.0
            _contract(matrix, product, along_rows, own)
        for r in range(rank):
            for s in range(r + 1):
                entry = 1.0
                for other in range(modes):
                    if other != mode:
                        dot = 0.0
                        for i in range(at(bounds[other]), at(bounds[other + 1])):
                            dot += columns[r, i] * columns[s, i]
                        entry *= dot
                gram[restart, r, s] = gram[restart, s, r] = entry
        for r in range(rank):
            outer = _outer_product(columns[r], bounds, low, mode, product[0])
            inner = _outer_product(columns[r], bounds, mode + 1, high, after)
            for i in range(size):
                sums[i] = 0.0
            for a in range(outer):
                scale, start = product[0, a], a * size * inner
                if inner == 1:
                    for i in range(size):
                        sums[i] -= scale * after[0] * own[r, at(start + i)]
                    continue
                for i in range(size):
                    dot = 0.0
                    for b in range(inner):
                        dot += own[r, at(start + i * inner + b)] * after[b]
                    sums[i] -= scale * dot
            for s in range(rank):
                scale = gram[restart, r, s]
                for i in range(size):
                    sums[i] += scale * columns[s, at(bounds[mode] + i)]
            for i in range(size):
                gradient[restart, r, i] = sums[i]


class SmallLeastSquares:
    """Holds the data in float64, unfolded at `split`, with its longer side contiguous."""

    def __init__(self, values: Tensor, unit: float, split: int) -> None:
        unfolded = values.numpy().reshape(math.prod(values.shape[:split]), -1)
        self._tall = unfolded.shape[0] > unfolded.shape[1]
        unfolded = unfolded.T if self._tall else unfolded
        self._matrix = np.zeros((len(unfolded) + -len(unfolded) % 4, unfolded.shape[1]))
        np.divide(unfolded, np.float64(unit), out=self._matrix[: len(unfolded)])
        self._bounds, self._split = np.cumsum([0, *values.shape]), split
        self._partial, self._left, self._others = np.empty((0, 0, 0)), False, list[Tensor]()

    def __call__(self, factors: Sequence[Tensor], mode: int) -> Quadratic:
        arrays, split, left = [factor.numpy() for factor in factors], self._split, mode < self._split
        (restarts, rank, _), dtype = arrays[mode].shape, arrays[mode].dtype
        others = list(factors[split:] if left else factors[:split])
        stale = left != self._left or not all(map(operator.is_, others, self._others))
        if self._partial.shape[:2] != (restarts, rank):
            self._partial, stale = np.empty((restarts, rank, max(self._matrix.shape))), True
        self._left, self._others = left, others
        gradient, gram = np.empty(arrays[mode].shape, dtype), np.empty((restarts, rank, rank), dtype)
        stacked, side = np.ascontiguousarray(np.concatenate(arrays, 2)), (0, split) if left else (split, len(arrays))
        cost = 0.2 * stale * restarts * rank * self._matrix.size + self._partial.size + rank * stacked.size
        given = (self._matrix, stacked, self._bounds, mode, *side, stale, left != self._tall)
        run(quadratic, restarts, cost, *given, self._partial, gradient, gram)
        return Quadratic(torch.from_numpy(gradient), torch.from_numpy(gram), False)
