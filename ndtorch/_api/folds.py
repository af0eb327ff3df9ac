"""Cross-validation's folds: held-out cells, or held-out events of sparse counts."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._losses import Loss
from .._operands.cells import Cells, DenseCells, SparseCells
from .._operands.listing import Observed, observed_cells
from .._operands.routes import visited_cells

_MOST_DENSE_CELLS = 1 << 20  # of a sparse tensor whose zeros are held out like any other cell
_MOST_CELLS_ONE_BY_ONE = 1 << 25


class Fold(NamedTuple):
    training: Cells
    held_out: Observed
    scale: float = 1.0  # of the held-out data, beside the training data
    zeros: bool = False  # whether every other cell is a held-out zero

    def loss(self, loss: Loss, weights: Tensor, factors: list[Tensor]) -> float:
        """Of a float64 model of the training data."""
        (indices, values, cell_weights), weights = self.held_out, weights * self.scale
        model = math.prod((factor[index] for factor, index in zip(factors, indices, strict=True)), start=weights).sum(
            -1
        )
        total = weights.new_zeros(())
        if self.zeros and loss.is_gaussian:
            total = 0.5 * (weights @ math.prod(factor.T @ factor for factor in factors) @ weights - model @ model)
        elif self.zeros:
            total = weights @ math.prod(factor.sum(0) for factor in factors) - model.sum()
        if loss.infinite_below() is not None:  # one predicted zero would make every rank infinitely bad
            model = torch.maximum(model, 1e-3 * values)
        return float(total + (cell_weights * loss.values(values, model[None])).sum())


def make_folds(cells: Cells, loss: Loss, folds: int, seed: int) -> Iterator[Fold]:
    """Raises at once, and not on the first fold, if the cells cannot be divided."""
    generator, size = np.random.default_rng(seed), math.prod(cells.shape)
    assert isinstance(cells, DenseCells | SparseCells)
    if isinstance(cells, SparseCells) and not cells.absent_missing:
        if size > _MOST_DENSE_CELLS and visited_cells(cells, loss) is cells and _are_counts(cells.values):
            return _thinned(cells, folds, generator)
        if size > _MOST_CELLS_ONE_BY_ONE:
            raise ValueError(
                f"select_rank cannot hold out the absent zeros of {size:.3g} cells. At this size it needs whole, "
                "nonnegative counts under the Gaussian or Poisson loss, with no mask or weights, or absent='missing'"
            )
        slabs = cells.by_slabs()
        cells = dataclasses.replace(slabs, values=slabs.values[slabs.whole])
    seen = observed_cells(cells)
    if len(seen.values) < folds:
        raise ValueError(f"folds is {folds}, but the tensor has only {len(seen.values)} observed cells")
    dealt = torch.from_numpy(generator.permutation(len(seen.values)) % folds)
    return (Fold(_only(cells, seen.taken(dealt != fold)), seen.taken(dealt == fold)) for fold in range(folds))


def _only(cells: DenseCells | SparseCells, kept: Observed) -> Cells:
    if isinstance(cells, SparseCells):
        return kept.as_sparse(cells.shape)
    mask = torch.zeros(cells.shape, dtype=torch.bool, device="cpu")
    mask[tuple(kept.indices)] = True
    return dataclasses.replace(cells, mask=mask)


def _are_counts(values: Tensor) -> bool:
    values = values.cpu().double()
    return bool(((values >= 0) & (values < 2**53) & (values == values.round())).all())


def _thinned(cells: SparseCells, folds: int, generator: np.random.Generator) -> Iterator[Fold]:
    """Deal the events, and not the cells. The parts of a Poisson count are independent Poisson counts."""
    counts, indices = cells.values.cpu().double(), torch.stack(cells.indices).cpu()
    left = counts.numpy().astype(np.int64)
    for fold in range(folds):
        held = generator.binomial(left, 1 / (folds - fold))
        left = left - held
        events = Observed(indices, torch.from_numpy(held).double(), torch.ones_like(counts))
        training = dataclasses.replace(cells, values=(counts - events.values).to(cells.values))
        yield Fold(training, events.taken(events.values > 0), 1 / (folds - 1), zeros=True)
