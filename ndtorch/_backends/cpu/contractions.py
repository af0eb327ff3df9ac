"""The contractions of `Backend` on numba kernels: lay out their arguments, and divide their work."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._base.types import Array
from ..interface import Block, Segments
from ..portable import pairs
from . import dense, listed, panels
from .fold import fold_width_first, fold_width_last
from .matrices import padded, zeros
from .threads import pieces_for, run


def array_of(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy()


def optional(tensor: Tensor | None, like: Array) -> Array:
    """An empty array stands for None, so that a kernel is compiled once for both."""
    return np.empty((0,) * like.ndim, like.dtype) if tensor is None else array_of(tensor)


def fold(partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
    groups, width, length = partial.shape
    outer, inner = before.shape[-1], after.shape[-1]
    size, cost = length // (outer * inner), 0.5 * partial.numel()
    values = partial.numpy()
    out = np.empty((groups, width, size), values.dtype)
    if values.flags.c_contiguous:
        columns = groups * width
        sides = (array_of(before).reshape(columns, outer), array_of(after).reshape(columns, inner))
        values = values.reshape(columns, outer, size, inner)
        run(fold_width_first, columns, cost, values, *sides, out.reshape(columns, size))
    else:
        values, left, right = (np.ascontiguousarray(x.numpy().swapaxes(1, 2)) for x in (partial, before, after))
        values = values.reshape(groups, outer, size, inner, width)
        run(fold_width_last, groups * size, cost, values, left, right, out)
    return torch.from_numpy(out)


def _cost_of_terms(beta: float, rank: int) -> float:
    return (1 if beta in (0, 1, 2) else 4) + 0.04 * rank * rank


def _dense_block(block: Block, factors: Sequence[Tensor]) -> dense.Block:
    values = array_of(block.values).reshape(-1, block.values.shape[-1])
    weights = optional(block.weights, values).reshape(-1, values.shape[-1])
    own, outer, inner = (np.ascontiguousarray(factor.numpy(), np.float64) for factor in factors)
    threads = torch.get_num_threads()
    pieces = pieces_for(len(own), own.shape[2], 1 if len(own) % threads == 0 else 2)
    return dense.Block(values, weights, block.scale, own, outer, inner, pieces)


def dense_loss(beta: float, block: Block, factors: Sequence[Tensor]) -> Tensor:
    restarts, _, size = factors[0].shape
    cells, out = _dense_block(block, factors), np.zeros((restarts, size))
    cost = restarts * cells.values.size * (1 if beta == 2 else 4)
    run(dense.sum_divergence, restarts * cells.pieces, cost, cells, beta, out)
    return torch.from_numpy(out.sum(1))


def dense_terms(beta: float, block: Block, factors: Sequence[Tensor], majorant: bool) -> tuple[Tensor, Tensor]:
    restarts, rank, size = factors[0].shape
    split, width = padded(rank), rank if majorant else pairs.count(rank)
    cells, out = _dense_block(block, factors), zeros(restarts, size, split + padded(width))
    cost = restarts * cells.values.size * _cost_of_terms(beta, rank)
    run(dense.contract_terms, restarts * cells.pieces, cost, cells, beta, majorant, out)
    columns, dtype = out.swapaxes(1, 2), factors[0].numpy().dtype
    first = np.ascontiguousarray(columns[:, :rank], dtype)
    second = np.ascontiguousarray(columns[:, split : split + width], dtype)
    return torch.from_numpy(first), torch.from_numpy(second)


def _listed_cells(cells: Segments, tables: int) -> tuple[listed.Cells, int]:
    """And how many tasks they make."""
    starts, values = cells.starts.numpy(), array_of(cells.values)
    pieces = pieces_for(tables, len(starts) - 1, 8)
    cuts = np.searchsorted(starts, np.arange(pieces + 1) * len(values) // pieces)
    cuts[-1] = len(starts) - 1
    weights = optional(cells.weights, values)
    return listed.Cells(starts, array_of(cells.others), values, weights, cells.zeros, cuts), tables * pieces


def _table(factors: Sequence[Array], tables: int, columns: int) -> Array:
    """(tables, rows, columns) from (tables, at most that many columns, size) arrays, whose rows follow one another."""
    table = zeros(tables, sum(factor.shape[2] for factor in factors), columns)
    start = 0
    for factor in factors:
        count, width, size = factor.shape
        table[:count, start : start + size, :width] = factor.swapaxes(1, 2)
        start += size
    return table


def listed_mttkrp(cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    restarts, rank, size = factor.shape
    columns = restarts * rank
    count = -(-columns // panels.PANEL)
    tables = zeros(count, sum(other.shape[2] for other in others), panels.PANEL)
    start = 0
    for other in others:
        source = array_of(other).reshape(columns, -1)
        run(panels.to_panels, count, source.size, source, start, tables)
        start += source.shape[1]
    listing, tasks = _listed_cells(cells, count)
    out = factor.new_empty(factor.shape)
    run(panels.mttkrp, tasks, 3 * count * cells.others.numel(), listing, tables, out.numpy().reshape(columns, size))
    return out


def _rows(factor: Tensor, others: Sequence[Tensor]) -> listed.Rows:
    restarts, rank, _ = factor.shape
    tables = _table([other.numpy() for other in others], restarts, padded(rank))
    return listed.Rows(tables, _table([factor.numpy()], restarts, padded(rank)), rank)


def listed_loss(beta: float, cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    restarts, _, size = factor.shape
    (listing, tasks), out = _listed_cells(cells, restarts), np.zeros((restarts, size))
    run(listed.sum_divergence, tasks, 8 * restarts * len(cells.values), listing, _rows(factor, others), beta, out)
    return torch.from_numpy(out.sum(1))


def listed_terms(
    beta: float, cells: Segments, factor: Tensor, others: Sequence[Tensor], majorant: bool
) -> tuple[Tensor, Tensor]:
    restarts, rank, size = factor.shape
    listing, tasks = _listed_cells(cells, restarts)
    out = factor.new_zeros((restarts, rank + (rank if majorant else pairs.count(rank)), size))
    cost = restarts * len(cells.values) * (8 + _cost_of_terms(beta, rank))
    run(listed.contract_terms, tasks, cost, listing, _rows(factor, others), beta, majorant, out.numpy())
    return out[:, :rank], out[:, rank:]
