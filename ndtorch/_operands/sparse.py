"""Sparse data. Time and memory follow the stored cells.

If absent cells are missing, the stored ones are all there is. If they are zeros, their share of the Gaussian
or Poisson loss has a closed form in the factors.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._backends import Csr, Second
from .._backends.interface import Resident
from .._base.precision import widest
from .._losses import GAUSSIAN, Loss
from .base import Factors, Operand, column_sums, cut_anew_if_a_kernel_fails, groups_of, without
from .cells import SparseCells, observed
from .placement import Placement
from .streaming import parts_on
from .survey import Survey

_BYTES_TO_SORT_A_CELL = 48
_LONG_ROW = 32  # cells


def csr_bytes(cells: int, modes: int, dtype: torch.dtype) -> int:
    """For the cells to be kept sorted by every mode, with room to sort them."""
    return cells * (modes * (4 * (modes - 1) + 2 * dtype.itemsize) + _BYTES_TO_SORT_A_CELL)


class SparseOperand(Operand):
    """The cells are sorted once per mode if the budget allows. Otherwise each span is sorted as it is read."""

    is_sparse = True

    def __init__(self, cells: SparseCells, survey: Survey, unit: float, placement: Placement) -> None:
        super().__init__(cells.shape, survey, unit, placement)
        self._cells, self._zeros = cells, not cells.absent_missing
        self._weighted = not (cells.is_plain() and survey.heaviest == 1)
        self._resident = csr_bytes(len(cells), len(cells.shape), self.dtype) <= 2 * self.budget // 3
        self._sorted: dict[int, Csr] = {}

    def _sort(self, span: slice, mode: int) -> Csr:
        indices = [index[span].to(self.device) for index in self._cells.indices]
        starts, sort = self.backend.sorting(indices[mode], self.shape[mode])
        parts = parts_on(self._cells.read(span), self.device)
        others = starts.new_empty((len(indices) - 1, len(indices[mode])), dtype=torch.int32)
        firsts = itertools.accumulate(without(self.shape, mode), initial=0)
        for row, index, first in zip(others, without(indices, mode), firsts, strict=False):
            row.copy_(sort(index.int())).add_(first)
        values, weights = observed(parts, self.dtype, self.survey.heaviest) if self._weighted else (parts[0], None)
        assert values is not None
        weights = None if weights is None else sort(weights.to(self.dtype))
        return Csr(starts, others, sort(values.to(self.dtype)) * (1 / self.unit), weights, self._zeros)

    def resident(self) -> Resident | None:
        if not self._resident:
            return None
        return Resident(
            self.shape, None, [next(self._csr_spans(mode, len(self._cells))) for mode in range(len(self.shape))]
        )

    def _csr_spans(self, mode: int, most: int) -> Iterator[Csr]:
        """All the cells, at most `most` at a time."""
        if not self._resident:
            most = min(most, self.budget // 3 // csr_bytes(1, len(self.shape), self.dtype))
            yield from (self._sort(span, mode) for span in self._cells.spans(most))
            return
        if mode not in self._sorted:
            self._sorted[mode] = self._sort(slice(None), mode)
        whole = self._sorted[mode]
        if most >= len(self._cells):
            yield whole
            return
        for span in self._cells.spans(most):
            values, weights = whole.values[span], None if whole.weights is None else whole.weights[span]
            starts = (whole.starts - span.start).clamp(0, len(values))
            yield Csr(starts, whole.others[:, span], values, weights, whole.zeros)

    @cut_anew_if_a_kernel_fails
    def _summed(
        self, contract: Callable[..., Sequence[Tensor]], loss: Loss, factors: Factors, mode: int, width: int
    ) -> list[Tensor]:
        """The sum of `contract(cells, factor, others)` over spans of cells, for groups of restarts at a time."""
        limit, per_cell = self.tile_limits(loss)
        restarts, count = len(factors[0]), max(len(self._cells), 1)
        length, groups = count, [slice(None)]
        if per_cell:  # the portable contractions gather whole rows
            per_cell += 3 * width
            length = max(1, min(count, limit // per_cell))
            groups = groups_of(restarts, limit // (per_cell * length))
        totals: list[Tensor] = []
        for cells in self._csr_spans(mode, length):
            chosen = ([factor[group] for factor in factors] for group in groups)
            results = [contract(cells, own[mode], without(own, mode)) for own in chosen]
            parts = list(results[0]) if len(groups) == 1 else [torch.cat(each) for each in zip(*results, strict=True)]
            totals = [total.add_(part) for total, part in zip(totals, parts, strict=True)] if totals else parts
        return totals

    def _mode_for_sums(self) -> int:
        """The longest mode leaves the fewest rows to fetch, if its own are full enough. The first needs no sorting."""
        fits = [mode for mode, size in enumerate(self.shape) if len(self._cells) >= _LONG_ROW * size]
        return max(fits, key=self.shape.__getitem__) if fits and self._resident else 0

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        """The absent cells' share is a difference, of which float32 would lose the last digits."""
        return self._loss(loss, [factor.to(widest(self.device)) for factor in factors] if self._zeros else factors)

    def approximate_loss(self, loss: Loss, factors: Factors) -> Tensor:
        return self.loss(loss, factors) if loss.is_gaussian else self._loss(loss, factors)

    def _loss(self, loss: Loss, factors: Factors) -> Tensor:
        rank = factors[0].shape[1]
        mode = self._mode_for_sums()
        (total,) = self._summed(lambda *given: [self.backend.sparse_loss(loss, *given)], loss, factors, mode, rank)
        if not self._zeros:
            return total
        sums = (factor.sum(-1, keepdim=True, dtype=total.dtype) for factor in factors)
        of_zeros = 0.5 * self.gram(factors, -1) if loss.is_gaussian else functools.reduce(torch.mul, sums)
        return (total + of_zeros.sum((1, 2))).clamp_min(0)

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        rank = factors[0].shape[1]
        (total,) = self._summed(lambda *given: [self.backend.sparse_mttkrp(*given)], GAUSSIAN, factors, mode, rank)
        return total.mul_(self.unit)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, kind: Second) -> tuple[Tensor, Tensor]:
        rank = factors[0].shape[1]

        def contract(cells: Csr, factor: Tensor, others: Factors) -> tuple[Tensor, Tensor]:
            return self.backend.sparse_terms(loss, cells, factor, others, kind)

        first, second = self._summed(contract, loss, factors, mode, kind.height(rank))
        if self._zeros:  # Poisson: every cell adds one to the derivative, or to the denominator
            (second if kind is Second.MAJORANT else first).add_(column_sums(factors, mode))
        return first, second
