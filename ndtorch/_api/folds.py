"""Cross-validation's folds: held-out cells, or held-out events of sparse counts."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .._losses import Loss
from .._operands.cells import Box, Cells, DenseCells, SparseCells
from .._operands.lazy import Computed, canvas
from .._operands.observed import Observed, Parts, observed_cells
from .._operands.routes import visited_cells

_MOST_DENSE_CELLS = 1 << 20  # of a sparse tensor whose zeros are held out like any other cell
_MOST_CELLS_ONE_BY_ONE = 1 << 25
_UNOBSERVED = -1  # in place of a fold


class Fold(NamedTuple):
    training: Cells
    held_out: Callable[[], Iterable[Observed]]
    scale: float = 1.0  # of the held-out data, beside the training data
    zeros: bool = False  # whether every other cell is a held-out zero

    def loss(self, loss: Loss, weights: Array, factors: list[Array]) -> float:
        """Of a model of the training data. If the loss estimated a dispersion, this is its whole likelihood."""
        weights, total = weights * self.scale, 0.0
        if self.zeros and loss.is_gaussian:
            total = float(0.5 * weights @ math.prod(factor.T @ factor for factor in factors) @ weights)
        elif self.zeros:
            total = float(weights @ math.prod(factor.sum(0) for factor in factors))
        for cells in self.held_out():
            model = torch.from_numpy(cells.model(weights, factors))[None]
            if self.zeros:
                total -= float(loss.values(0 * cells.values, model).sum())
            if loss.infinite_below() is not None:  # one predicted zero would make every rank infinitely bad
                model = torch.maximum(model, 1e-3 * cells.values)
            total += loss.total(cells.values, model[0], cells.weights)
            total += loss.loss_of_a_perfect_fit(cells.values.numpy(), cells.weights.numpy())
        return float(total)


def make_folds(cells: Cells, loss: Loss, folds: int, seed: int, limit: int) -> Iterator[Fold]:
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
        cells = cells.by_slabs()
    if isinstance(cells, DenseCells):
        return _dense_folds(cells, folds, generator, limit)
    seen = observed_cells(cells)
    _require_enough(folds, len(seen.values))
    dealt = torch.from_numpy(generator.permutation(len(seen.values)) % folds)

    def fold(number: int) -> Fold:
        return Fold(seen.taken(dealt != number).as_sparse(cells.shape), lambda: [seen.taken(dealt == number)])

    return map(fold, range(folds))


def _require_enough(folds: int, cells: int) -> None:
    if cells < folds:
        raise ValueError(f"folds is {folds}, but the tensor has only {cells} observed cells")


def _dense_folds(cells: DenseCells, folds: int, generator: np.random.Generator, limit: int) -> Iterator[Fold]:
    """Each cell's fold is kept in a temporary file, if memory is short."""
    parts, count, dtype = Parts(cells, limit), 0, np.min_scalar_type(-folds)
    dealt = canvas(cells.shape, dtype, limit // 8)
    for part in parts:
        assert part.box
        numbers = (count + generator.permutation(len(part.values))) % folds
        dealt[part.box] = part.scattered(numbers.astype(dtype), _UNOBSERVED)
        count += len(numbers)
    _require_enough(folds, count)

    def fold(number: int) -> Fold:
        def trains(box: Box) -> Array:
            return ~np.isin(dealt[box], [number, _UNOBSERVED])

        def held_out() -> Iterator[Observed]:
            for part in parts:
                assert part.box
                numbers = dealt[part.box]
                yield part.taken(torch.from_numpy(numbers[numbers != _UNOBSERVED] == number))

        return Fold(dataclasses.replace(cells, mask=Computed(cells.shape, np.dtype(bool), trains)), held_out)

    return map(fold, range(folds))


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
        yield Fold(training, [events.taken(events.values > 0)].copy, 1 / (folds - 1), zeros=True)
