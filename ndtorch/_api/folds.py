"""Cross-validation's folds: held-out cells, or held-out events of sparse counts."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .._inputs.factors import CP
from .._losses import Loss
from .._operands.cells import Box, Cells, DenseCells, SparseCells
from .._operands.lazy import Computed, canvas
from .._operands.observed import Observed, Parts, observed_cells
from .._operands.routes import visited_cells
from .._operands.survey import Survey
from .._results.restarts import Restarts

_MOST_DENSE_CELLS = 1 << 20  # of a sparse tensor whose zeros are held out like any other cell
_MOST_CELLS_ONE_BY_ONE = 1 << 25
_MOST_GROUPS = 1 << 13  # of a fold's cells, whose losses are kept for each rank
_FURTHEST = 2  # times the greatest datum
_LEAST_PREDICTION = 0.01  # times the data's mean
_UNTRIMMED = 0.85  # the share of the cells that are taken to be no outliers
_UNOBSERVED = -1  # in place of a fold


class Fold(NamedTuple):
    training: Cells
    held_out: Callable[[], Iterable[Observed]]
    scale: float = 1.0  # of the held-out data, beside the training data
    zeros: bool = False  # whether every other cell is a held-out zero

    def best_of(self, restarts: Restarts, loss: Loss, limit: int) -> Restarts:
        """The restart to score.

        Even under Huber's loss, a component may gain more on one gross outlier than on a true pattern. So where
        outliers are expected, it is the restart of least trimmed loss (Rousseeuw 1984), on some of the training cells.
        """
        restarts, best = restarts.on(None), 0
        if loss.expects_outliers:
            assert isinstance(self.training, DenseCells | SparseCells)
            cells = next(part for part in Parts(self.training, limit) if len(part.values))
            models = np.array([cells.model(*restarts.cp(index)) for index in range(len(restarts))])
            terms = (loss.values(cells.values, torch.from_numpy(models)) * cells.weights).numpy()
            best = int(np.sort(terms)[:, : math.ceil(_UNTRIMMED * terms.shape[1])].sum(1).argmin())
        return restarts.take(np.array([best]))

    def losses(self, loss: Loss, cp: CP, training: Survey) -> Array:
        """Of each held-out cell, or of groups of them if they are many, under a model of the training data.

        If the loss estimated a dispersion, they are whole negative log-likelihoods.
        """
        weights, factors = cp.weights * self.scale, cp.factors
        groups: Array = np.zeros(_MOST_GROUPS)
        count = 0
        for cells in self.held_out():
            model, own = torch.from_numpy(cells.model(weights, factors))[None], loss.at_weights(cells.weights)
            terms = own.values(cells.values, _tamed(model, loss, training, self.scale))[0]
            terms = terms - own.values(0 * cells.values, model)[0] if self.zeros else terms
            whole = (terms * cells.weights).numpy() + loss.losses_of_a_perfect_fit(
                cells.values.numpy(), cells.weights.numpy()
            )
            groups += np.bincount((count + np.arange(len(whole))) % _MOST_GROUPS, whole, _MOST_GROUPS)
            count += len(whole)
        groups = groups[: max(count, 1)]
        if self.zeros and loss.is_gaussian:
            groups += 0.5 * weights @ math.prod(factor.T @ factor for factor in factors) @ weights / len(groups)
        elif self.zeros:
            groups += weights @ math.prod(factor.sum(0) for factor in factors) / len(groups)
        return groups


def _tamed(model: Tensor, loss: Loss, training: Survey, scale: float) -> Tensor:
    """Where the model is on the data's scale, a prediction may be neither far beyond all the data, nor next to zero if
    the loss is infinite there. One such cell would outweigh all the others."""
    if loss.degree is None or loss.formula is None:
        return model if loss.infinite_below() is None else model.clamp_min(_LEAST_PREDICTION * training.mean_size)
    tamed = model.clamp(_FURTHEST * training.low, _FURTHEST * training.high)
    return tamed if loss.infinite_below() is None else tamed.clamp_min(_LEAST_PREDICTION * scale * training.mean_size)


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
