"""Sparse data. Time and memory follow the listed cells.

If absent cells are missing, the listed ones are all there is. If they are zeros, their share of the Gaussian
or Poisson loss has a closed form in the factors.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._backends import Backend
from .._backends.portable import pairs
from .._base.precision import widest
from .base import Factors, NameCell, Operand
from .cells import SparseCells, observed
from .losses import GAUSSIAN, Loss
from .streaming import to_device
from .survey import Survey, checksum, survey_piece


class SparseOperand(Operand):
    def __init__(
        self, cells: SparseCells, backend: Backend, device: torch.device, dtype: torch.dtype, budget: int
    ) -> None:
        super().__init__(cells.shape, backend, device, dtype, budget)
        self.cells, self.count = cells, len(cells.values)
        self._firsts = [0, *itertools.accumulate(self.shape)]  # of each mode, among the stacked rows

    def _spans(self, length: int) -> Iterator[slice]:
        return (slice(first, first + length) for first in range(0, self.count, max(length, 1)))

    def inspect(self, loss: Loss, name_cell: NameCell) -> Survey:
        def cell(span: slice, offset: int) -> str:
            return name_cell(self.cells.indices[:, span.start + offset].tolist())

        parts = [
            survey_piece(to_device(self.cells.read(span), self.device), self.dtype, loss, partial(cell, span))
            for span in self._spans(min(self.budget // 64, 1 << 20))
        ]
        absent = 0 if self.cells.absent_missing else math.prod(self.shape) - self.count
        parts.append(Survey(float(absent), float(absent > 0), 0.0, 0.0, not self.cells.absent_missing))
        return Survey.of_parts(parts)

    def adopt(self, survey: Survey, unit: float) -> None:
        super().adopt(survey, unit)
        index_type = torch.int32 if self._firsts[-1] < 2**31 else torch.int64
        self.indices = self.cells.indices.to(self.device, index_type, copy=True)
        self.indices += self.indices.new_tensor(self._firsts[:-1])[:, None]
        values, weights = observed(to_device(self.cells.read(slice(None)), self.device), self.dtype, survey.heaviest)
        unweighted = self.cells.is_plain() and survey.heaviest == 1
        self.values, self.weights = values.mul_(1 / unit), None if unweighted else weights.to(self.dtype)

    def checksum(self) -> list[int]:
        return checksum([[self.indices, self.values, self.weights]])

    def _chunks(self, loss: Loss, factors: Factors, width: int) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
        """Each span of cells and group of restarts, with the group's stacked rows and the span's indices."""
        rows = torch.cat([factor.mT for factor in factors], 1).contiguous()
        limit, per_cell = self.tile_limits(loss)
        per_cell += 0 if self.backend.on_host else 3 * width  # the portable contractions gather whole rows
        length = max(1, min(self.count, limit // (per_cell + len(self.shape))))
        size = max(1, limit // (per_cell * length))
        for span in self._spans(length):
            indices = self.indices[:, span].contiguous()
            for group in (slice(first, first + size) for first in range(0, len(rows), size)):
                yield span, group, rows[group], indices

    def _cells(self, span: slice, rows: Tensor, indices: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        weights = None if self.weights is None else self.weights[span].to(rows.dtype)
        return self.values[span].to(rows.dtype), weights, self.backend.sparse_model(rows, indices)

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        wide, zeros = widest(self.device), not self.cells.absent_missing
        if zeros and loss.beta == 2:  # the absent cells' share is a difference, which float32 would lose
            factors = [factor.to(wide) for factor in factors]
        total = factors[0].new_zeros(len(factors[0]), dtype=wide)
        listed = torch.zeros_like(total)  # what the listed cells would add if they were zeros too
        for span, group, rows, indices in self._chunks(loss, factors, factors[0].shape[1]):
            data, weights, model = self._cells(span, rows, indices)
            if zeros:
                listed[group] += (0.5 * model * model if loss.beta == 2 else model).sum(1, dtype=wide)
            total[group] += loss.total(self.backend, data, weights, model)
        if not zeros:
            return total
        everywhere = 0.5 * self.gram(factors, -1).sum(2) if loss.beta == 2 else _column_sums(factors, -1, wide)
        return total + (everywhere.flatten(1).sum(1) - listed).clamp_min(0)

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        restarts, rank, size = factors[mode].shape
        out = factors[mode].new_zeros((restarts, size, rank))
        for span, group, rows, indices in self._chunks(GAUSSIAN, factors, rank):
            values = self.values[None, span]
            self.backend.sparse_contract(rows, indices, values, mode, self._firsts[mode], out[group], False)
        return out.mT.contiguous().mul_(self.unit)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, majorant: bool) -> tuple[Tensor, Tensor]:
        restarts, rank, size = factors[mode].shape
        width, zeros = rank if majorant else pairs.count(rank), not self.cells.absent_missing
        first, second = (factors[mode].new_zeros((restarts, size, each)) for each in (rank, width))
        for span, group, rows, indices in self._chunks(loss, factors, width):
            terms = loss.terms(self.backend, *self._cells(span, rows, indices), majorant)
            contract = partial(self.backend.sparse_contract, rows, indices)
            # Poisson: a zero has slope 1, denominator 1, and no numerator or curvature. The ones are added below.
            contract(
                terms[0] - 1 if zeros and not majorant else terms[0], mode, self._firsts[mode], first[group], False
            )
            if not (zeros and majorant):
                contract(terms[1], mode, self._firsts[mode], second[group], not majorant)
        first, second = first.mT.contiguous(), second.mT.contiguous()
        if zeros:
            (second if majorant else first).add_(_column_sums(factors, mode, self.dtype))
        return first, second


def _column_sums(factors: Factors, skip: int, dtype: torch.dtype) -> Tensor:
    """(restarts, rank, 1): the MTTKRP of a tensor of ones."""
    product = factors[0].new_ones((*factors[0].shape[:2], 1), dtype=dtype)
    for mode, factor in enumerate(factors):
        if mode != skip:
            product *= factor.sum(-1, keepdim=True, dtype=dtype)
    return product
