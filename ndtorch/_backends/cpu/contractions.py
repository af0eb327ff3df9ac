"""Contractions that are not plain matrix products. `Backend` documents their arguments."""

import numpy as np

from ..._base.types import Array
from .runtime import SUMS, at, kernel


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


@kernel(fastmath=SUMS)
def sparse_model(first: int, last: int, rows: Array, indices: Array, out: Array) -> None:
    """A task is a cell."""
    restarts, _, rank = rows.shape
    product = np.empty(rank)
    for restart in range(restarts):
        for cell in range(at(first), at(last)):
            row = at(indices[0, cell])
            for r in range(rank):
                product[r] = rows[restart, row, r]
            for mode in range(1, len(indices)):
                row = at(indices[mode, cell])
                for r in range(rank):
                    product[r] *= rows[restart, row, r]
            total = 0.0
            for r in range(rank):
                total += product[r]
            out[restart, cell] = total


@kernel(fastmath=SUMS)
def sparse_contract(
    first: int,
    last: int,
    rows: Array,
    indices: Array,
    values: Array,
    mode: int,
    offset: int,
    lanes: int,
    paired: bool,
    out: Array,
) -> None:
    """A task is one restart's lane of output rows, so no two tasks write the same row.

    `lanes` is a power of two, and rows are dealt to lanes in runs of eight. Each row sums its cells in their
    stored sequence, whatever the number of threads.
    """
    rank = rows.shape[2]
    product = np.empty(rank)
    for task in range(first, last):
        restart, lane = at(task // lanes), task % lanes
        source = restart if len(values) > 1 else at(0)
        for cell in range(indices.shape[1]):
            target = indices[mode, cell] - offset
            if (target >> 3) & (lanes - 1) != lane:
                continue
            for r in range(rank):
                product[r] = 1.0
            for other in range(len(indices)):
                if other != mode:
                    row = at(indices[other, cell])
                    for r in range(rank):
                        product[r] *= rows[restart, row, r]
            value, row = values[source, cell], at(target)
            if not paired:
                for r in range(rank):
                    out[restart, row, r] += value * product[r]
                continue
            pair = rank
            for r in range(rank):
                scaled = value * product[r]
                out[restart, row, r] += scaled * product[r]
                for s in range(r):
                    out[restart, row, at(pair + s)] += scaled * product[s]
                pair += r
