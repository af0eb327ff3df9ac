"""Choosing how to hold the data. Every route gives the same contractions, to rounding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base import costs
from .._losses import Loss
from .base import Operand
from .cells import Cells, DenseCells, SparseCells, StackedCells
from .dense import DenseOperand
from .gaps import GapsOperand
from .placement import Placement
from .sparse import SparseOperand, csr_bytes
from .stacked import StackedOperand
from .store import Store, clean
from .streaming import stream
from .survey import Survey

MOST_CELLS_ONE_BY_ONE = 10**11  # of a sparse tensor whose absent cells each need a term; a pass takes minutes
_FEWEST_CELLS = 1 << 14  # below this, every route is as quick as another
_MOST_MISSING_IN_A_SLICE = 0.75  # beyond this, subtracting the missing cells' terms would lose precision


def visited_cells(cells: Cells, loss: Loss) -> Cells:
    """The cells whose terms make up the loss: a sparse tensor's absent ones too, unless they have a closed form."""
    if not isinstance(cells, SparseCells) or cells.absent_missing or (loss.power_at_zero and cells.is_plain()):
        return cells
    if math.prod(cells.shape) > MOST_CELLS_ONE_BY_ONE:
        cause = f"loss={loss.name!r}" if cells.is_plain() else "a NaN, a mask or weights"
        raise ValueError(
            f"with {cause}, each of this sparse tensor's {math.prod(cells.shape):.3g} cells needs a term of its own, "
            f"and the limit is {MOST_CELLS_ONE_BY_ONE:.0e}; use absent='missing', or the Gaussian or Poisson loss "
            "on cells that are all observed"
        )
    return cells.by_slabs()


def make_operand(cells: Cells, loss: Loss, own: Survey, whole: Survey, unit: float, placement: Placement) -> Operand:
    """`own` is the survey of these cells, and `whole` that of the tensor that they are a shard of."""
    if isinstance(cells, StackedCells):
        return StackedOperand(cells, whole, unit, placement)
    zeros_are_free = whole.complete and loss.power_at_zero is not None
    stored = own.nonzero if zeros_are_free else own.observed
    break_even = costs.GAUSSIAN_BREAK_EVEN if whole.complete and loss.is_gaussian else costs.OTHER_BREAK_EVEN
    sparse_is_quicker = stored < break_even * own.cells
    has_gaps = loss.is_gaussian and whole.nearly_complete and not whole.complete

    if isinstance(cells, SparseCells):
        dense_bytes = own.cells * placement.dtype.itemsize * (1 if whole.complete else 2)
        dense_fits = own.cells >= _FEWEST_CELLS and dense_bytes <= placement.budget // 3
        # Among shards, one that is complete by itself must still answer as the others do.
        must_be_dense = has_gaps or not (cells.absent_missing or whole.complete)
        if not must_be_dense and (sparse_is_quicker or not dense_fits):
            return SparseOperand(cells, whole, unit, placement)
        cells = cells.by_slabs()
    elif sparse_is_quicker and own.cells >= _FEWEST_CELLS and _csr_fits(stored, cells, placement):
        kept = _as_sparse(
            cells, whole, placement, lambda values, weights: values if zeros_are_free else _given(weights)
        )
        return SparseOperand(kept, whole, unit, placement)

    if has_gaps and (operand := _with_gaps(cells, own, whole, unit, placement)):
        return operand
    return DenseOperand(Store(cells, whole, placement), whole, unit, placement)


def _given(weights: Tensor | None) -> Tensor:
    assert weights is not None
    return weights


def _csr_fits(count: int, cells: DenseCells, placement: Placement) -> bool:
    return 2 * csr_bytes(count, len(cells.shape), placement.dtype) <= placement.budget // 3


def _as_sparse(
    cells: DenseCells, survey: Survey, placement: Placement, marks: Callable[[Tensor, Tensor | None], Tensor]
) -> SparseCells:
    """The cells at which `marks(values, weights)` is not zero. They come slab by slab, which is all a sort needs."""
    positions, values, weights = [], [], []
    for box, parts in stream(cells, placement, 1 << 20):
        slab, slab_weights = clean(parts, survey, placement.dtype)
        found = marks(slab, slab_weights).nonzero().T
        positions.append((found + found.new_tensor([side.start for side in box])[:, None]).int())
        values.append(slab[tuple(found)])
        if slab_weights is not None and not survey.unweighted:
            weights.append(slab_weights[tuple(found)].cpu().double() * survey.heaviest)
    indices, per_cell = tuple(torch.cat(positions, 1)), torch.cat(weights) if weights else None
    return SparseCells(cells.shape, indices, torch.cat(values), not survey.complete, None, per_cell, per_cell=True)


def _with_gaps(cells: DenseCells, own: Survey, whole: Survey, unit: float, placement: Placement) -> Operand | None:
    if not _csr_fits(own.cells - own.observed, cells, placement):
        return None
    gaps = _as_sparse(cells, whole, placement, lambda _, weights: _given(weights) == 0)
    for index, size in zip(gaps.indices, cells.shape, strict=True):
        if len(index) and index.bincount().max() > _MOST_MISSING_IN_A_SLICE * own.cells / size:
            return None
    filled = DenseOperand(Store(cells, whole, placement, fill=whole.mean), whole, unit, placement)
    stored = SparseCells(cells.shape, gaps.indices, torch.full_like(gaps.values, whole.mean), absent_missing=True)
    return GapsOperand(filled, SparseOperand(stored, whole, unit, placement))
