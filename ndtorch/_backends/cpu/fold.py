"""`Backend.fold`, for either layout of a partial contraction."""

import numpy as np

from ..._base.types import Array
from .compiler import SUMS, at, kernel


@kernel(fastmath=SUMS)
def fold_width_first(first: int, last: int, partial: Array, before: Array, after: Array, out: Array) -> None:
    """`partial` is (columns, a, size, b), and a task is a column."""
    _, outer, size, inner = partial.shape
    sums = np.empty(size)
    for column in range(at(first), at(last)):
        for i in range(size):
            sums[i] = 0.0
        for a in range(outer):
            if inner == 1:
                scale, line = before[column, a] * after[column, 0], partial[column, a].ravel()
                for i in range(size):
                    sums[i] += scale * line[i]
                continue
            for i in range(size):
                dot = 0.0
                for b in range(inner):
                    dot += partial[column, a, i, b] * after[column, b]
                sums[i] += before[column, a] * dot
        for i in range(size):
            out[column, i] = sums[i]


@kernel(fastmath=SUMS)
def fold_width_last(first: int, last: int, partial: Array, before: Array, after: Array, out: Array) -> None:
    """`partial` is (groups, a, size, b, width), with `before` and `after` transposed to match.

    A task is one of a group's `size` rows. Rows go in batches, so that memory is read in long runs.
    """
    _, outer, size, inner, width = partial.shape
    sums = np.empty((16, width))
    while first < last:
        group, start = at(first // size), first % size
        count = min(16, size - start, last - first)
        for i in range(count):
            for w in range(width):
                sums[i, w] = 0.0
        for a in range(outer):
            for i in range(count):
                row = at(start + i)
                for b in range(inner):
                    for w in range(width):
                        sums[i, w] += partial[group, a, row, b, w] * before[group, a, w] * after[group, b, w]
        for w in range(width):
            for i in range(count):
                out[group, w, start + i] = sums[i, w]
        first += count
