"""The Gaussian quadratic of a dense tensor with weights or many missing cells, by matrix products.

Its curvature does not depend on the model: a row's Gram matrix is the MTTKRP of the weights with the other factors'
pairs. So the modes on one side of an unfolding share a partial contraction, as they do for complete data.

Columns and their pairs have one row each here: first the `rank` columns, which meet the weighted data, and then the
packed pairs, which meet the weights.
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.types import Array
from ..interface import Block, Quadratic
from ..portable import pairs
from .access import load, store
from .compiler import SUMS, at, helper, kernel
from .matrices import multiply, padded, scratch, zeros
from .small import outer_product
from .threads import pieces_for, run
from .vectors import LANES

_DEPTH = 192  # cells of the other side at a time, so that their pairs stay in cache
_PANEL = 48  # cells of a side whose data are stored together, so that they are read in sequence


class _Side(NamedTuple):
    """Modes low to high - 1. Its matrices are (panels, cells of the other modes, its own cells in a panel)."""

    data: Array  # times the weights
    weights: Array
    bounds: Array  # where each mode begins among the stacked factors
    low: int
    high: int


@helper(strided=True)
def _with_pairs(columns: Array, out: Array) -> None:
    rank = len(columns)
    pair = 2 * rank
    for r in range(rank):
        for j in range(0, columns.shape[1], LANES):
            value = load(columns, (r, j))
            store(out, (r, j), value)
            store(out, (rank + r, j), value * value)
            for s in range(r):
                store(out, (pair + s, j), value * load(columns, (s, j)))
        pair += r


@helper()
def _contract(side: _Side, stacked: Array, near: int, far: int, columns: Array, table: Array, partial: Array) -> None:
    """Contract the other side, for this side's panels from `near` to `far`."""
    rank, modes = len(stacked), len(side.bounds) - 1
    low, high = (0, side.low) if side.low else (side.high, modes)
    for r in range(rank):
        outer_product(stacked[r], side.bounds, low, high, columns[r])
    _, depth, width = side.data.shape
    for start in range(0, depth, _DEPTH):
        stop, sign = min(start + _DEPTH, depth), 1.0 if start else 0.0
        _with_pairs(columns[:, start : padded(stop)], table)
        for panel in range(near, far):
            out = partial[:, panel * width : (panel + 1) * width]
            multiply(out[:rank], table[:rank, : stop - start], side.data[panel, start:stop], sign)
            multiply(out[rank:], table[rank:, : stop - start], side.weights[panel, start:stop], sign)


@kernel()
def contract(first: int, last: int, side: _Side, pieces: int, stacked: Array, partial: Array) -> None:
    """A task is a piece of one restart's `partial`. `stacked` is (restarts, rank, rows of all modes)."""
    columns, table = scratch(stacked.shape[1], side.data.shape[1]), scratch(partial.shape[1], _DEPTH)
    panels = len(side.data)
    for task in range(first, last):
        restart, piece = divmod(task, pieces)
        near, far = panels * piece // pieces, panels * (piece + 1) // pieces
        _contract(side, stacked[restart], near, far, columns, table, partial[restart])


@helper(SUMS)
def _fold_row(partial: Array, before: Array, after: Array, out: Array) -> None:
    """`partial` is (a, size, b), flattened."""
    size, inner = len(out), len(after)
    for i in range(size):
        out[i] = 0.0
    for a in range(len(before)):
        if inner == 1:
            scale = before[a] * after[0]
            for i in range(size):
                out[i] += scale * partial[at(a * size + i)]
            continue
        for i in range(size):
            products = 0.0
            for b in range(inner):
                products += partial[at((a * size + i) * inner + b)] * after[b]
            out[i] += before[a] * products


@helper(SUMS)
def _fold(side: _Side, mode: int, stacked: Array, partial: Array, columns: Array, space: Array, out: Array) -> None:
    """Contract the side's other modes. `out` gets the gradient, above the packed curvature."""
    rank, start, size = len(stacked), side.bounds[mode], out.shape[1]
    outer = inner = 1
    for r in range(rank):
        outer = outer_product(stacked[r], side.bounds, side.low, mode, columns[r])
        inner = outer_product(stacked[r], side.bounds, mode + 1, side.high, columns[r, outer:])
        _fold_row(partial[r], columns[r, :outer], columns[r, outer : outer + inner], out[r])
        for i in range(size):
            out[r, i] = -out[r, i]
    for r in range(rank):
        for s in range(r + 1):
            pair = rank + r if s == r else 2 * rank + r * (r - 1) // 2 + s
            for j in range(outer + inner):
                space[j] = columns[r, j] * columns[s, j]
            _fold_row(partial[pair], space[:outer], space[outer : outer + inner], out[pair])
            for i in range(size):
                out[r, i] += out[pair, i] * stacked[s, at(start + i)]
            for i in range(size if s < r else 0):
                out[s, i] += out[pair, i] * stacked[r, at(start + i)]


@kernel()
def fold(first: int, last: int, side: _Side, mode: int, stacked: Array, partial: Array, out: Array) -> None:
    """A task is a restart."""
    rank = stacked.shape[1]
    space = scratch(rank + 1, partial.shape[2] // out.shape[2] + 1)
    for restart in range(first, last):
        _fold(side, mode, stacked[restart], partial[restart], space[:rank], space[rank], out[restart])


def _panels(cells: int) -> tuple[int, int]:
    """How many panels hold this many cells, and their width."""
    count = -(-cells // _PANEL)
    return count, padded(-(-cells // count))


class WeightedLeastSquares:
    """Holds the tensor unfolded at `split` in both directions, in float64."""

    @staticmethod
    def bytes_needed(shape: Sequence[int], split: int, restarts: int, rank: int) -> int:
        left, right = (math.prod(_panels(math.prod(sizes))) for sizes in (shape[:split], shape[split:]))
        rows = (rank + pairs.count(rank)) * 2 * (restarts + 1)
        return 8 * (4 * left * right + rows * max(left, right, _DEPTH))

    def __init__(self, cells: Block, split: int) -> None:
        assert cells.weights is not None
        shape = cells.values.shape
        values, weights = (each.numpy().reshape(math.prod(shape[:split]), -1) for each in (cells.values, cells.weights))

        def side(values: Array, weights: Array, low: int, high: int) -> _Side:
            count, width = _panels(values.shape[1])
            matrices = zeros(2, count, len(values), width)
            for panel in range(count):
                for matrix, source in zip(matrices[:, panel], (values, weights), strict=True):
                    part = source[:, panel * width : (panel + 1) * width]
                    matrix[:, : part.shape[1]] = part
            matrices[0] *= cells.scale
            matrices[0] *= matrices[1]
            return _Side(matrices[0], matrices[1], np.cumsum([0, *shape]), low, high)

        self._sides = side(values.T, weights.T, 0, split), side(values, weights, split, len(shape))
        self._memory = zeros(0)  # holds the partial contraction for `_side`, made with the factors `_others`
        self._side: _Side | None = None
        self._others: list[Tensor] = []

    def __call__(self, factors: Sequence[Tensor], mode: int) -> Quadratic:
        side = self._sides[mode >= self._sides[0].high]
        others, (restarts, rank, size) = [*factors[: side.low], *factors[side.high :]], factors[mode].shape
        is_current = side is self._side and len(others) > 0 and all(map(operator.is_, others, self._others))
        self._side, self._others = side, others
        shape = (restarts, rank + pairs.count(rank), len(side.data) * side.data.shape[2])
        if len(self._memory) < math.prod(shape):
            self._memory = zeros(math.prod(shape))
        partial, out = self._memory[: math.prod(shape)].reshape(shape), np.empty((*shape[:2], size))
        stacked = np.ascontiguousarray(np.concatenate([factor.numpy() for factor in factors], 2), np.float64)
        if not is_current:
            pieces = pieces_for(restarts, len(side.data), 1)
            run(contract, restarts * pieces, 0.07 * partial.size * side.data.shape[1], side, pieces, stacked, partial)
        run(fold, restarts, partial.size, side, mode, stacked, partial, out)
        dtype = factors[mode].numpy().dtype
        gradient, curvature = (np.ascontiguousarray(part, dtype) for part in (out[:, :rank], out[:, rank:]))
        return Quadratic(torch.from_numpy(gradient), torch.from_numpy(curvature), True)
