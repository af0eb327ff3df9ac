"""Kernels over batches of rows: the projection, and the blocks that its gradient needs."""

import numpy as np

from ..._base.types import Array
from .compiler import kernel
from .mincut import find_root
from .projectors import ADDRESS, INTEGERS, NONNEGATIVE, REALS, call_projector


@kernel()
def project_rows(
    first: int, last: int, rows: Array, weights: Array, program: Array, nonnegative: bool, out: Array
) -> None:
    """Project rows through float64 scratch. Rounding the result to float32 keeps it in order.

    `weights` has no rows if there are none. They are scaled to a maximum of 1, and a zero becomes a weight
    too small to move the others.
    """
    size = rows.shape[1]
    values, weight = np.empty(size), np.empty(size)
    reals, integers = np.empty(program[REALS]), np.empty(program[INTEGERS], np.int64)
    floor = 0.0 if nonnegative else -np.inf
    for i in range(size):
        weight[i] = 1.0
    for row in range(first, last):
        finite = True
        for i in range(size):
            values[i] = rows[row, i]
            finite &= abs(values[i]) < np.inf
        if len(weights):
            heaviest = 0.0
            for i in range(size):
                heaviest = max(heaviest, weights[row, i])
            for i in range(size):
                weight[i] = max(weights[row, i] / heaviest, 1e-100) if heaviest > 0 else 1.0
        if finite and program[ADDRESS]:
            call_projector(program, values, weight, values, reals, integers, NONNEGATIVE * nonnegative)
        for i in range(size):
            out[row, i] = (values[i] if values[i] > floor else floor) if finite else np.nan


@kernel()
def label_blocks(first: int, last: int, fitted: Array, edges: Array, out: Array) -> None:
    """Union-find over the tied edges. The lesser root wins, so one ascending pass flattens the trees."""
    for row in range(first, last):
        root = out[row]
        for node in range(len(root)):
            root[node] = node
        for edge in range(edges.shape[1]):
            if fitted[row, edges[0, edge]] == fitted[row, edges[1, edge]]:
                lower, upper = find_root(root, edges[0, edge]), find_root(root, edges[1, edge])
                root[max(lower, upper)] = min(lower, upper)
        for node in range(len(root)):
            root[node] = root[root[node]]
