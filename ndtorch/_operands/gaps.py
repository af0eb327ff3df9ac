"""Least squares on dense data with a few missing cells: the complete problem, less the terms of those cells."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import Quadratic, Second
from .._backends.interface import Resident
from .._backends.portable import packed
from .._losses import Loss
from .base import Factors, Operand
from .dense import DenseOperand
from .sparse import SparseOperand


class GapsOperand(Operand):
    """`filled` has some value in each missing cell, and `gaps` lists those cells with that same value."""

    def __init__(self, filled: DenseOperand, gaps: SparseOperand) -> None:
        super().__init__(filled.shape, filled.survey, filled.unit, filled.placement)
        self._filled, self._gaps, self.is_streamed = filled, gaps, filled.is_streamed

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        return (self._filled.loss(loss, factors) - self._gaps.loss(loss, factors)).clamp_min(0)

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._filled.mttkrp(factors, mode)

    def mttkrp_of_weights(self, factors: Factors, mode: int) -> Tensor:
        return self._filled.mttkrp_of_weights(factors, mode) - self._gaps.mttkrp_of_weights(factors, mode)

    def resident(self) -> Resident | None:
        filled, gaps = self._filled.resident(), self._gaps.resident()
        return filled and gaps and filled._replace(sparse=gaps.sparse)

    def reduce(self, bases: Sequence[Tensor], mode: int) -> Tensor:
        return self._filled.reduce(bases, mode)

    def precise_quadratic(self, loss: Loss, factors: Factors, mode: int) -> Quadratic:
        return self._less_the_gaps(self._filled.precise_quadratic(loss, factors, mode), loss, factors, mode)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, kind: Second) -> tuple[Tensor, Tensor]:
        if kind is not Second.MAJORANT:
            model = self._less_the_gaps(self._filled.quadratic(loss, factors, mode), loss, factors, mode)
            return model.gradient, model.curvature if kind is Second.HESSIAN else model.diagonal()
        first, second = self._gaps.contract_terms(loss, factors, mode, Second.MAJORANT)
        numerator, denominator = self._filled.majorant(loss, factors, mode)
        return numerator - first, (denominator - second).clamp_min(0)

    def _less_the_gaps(self, filled: Quadratic, loss: Loss, factors: Factors, mode: int) -> Quadratic:
        first, second = self._gaps.contract_terms(loss, factors, mode, Second.HESSIAN)
        rank, shared = first.shape[1], packed.pack(filled.curvature).unsqueeze(-1)
        curvature = shared - second
        # A column that lives in the missing cells alone would be left with rounding for its curvature.
        curvature[:, :rank].clamp_(min=shared[:, :rank] * (100 * torch.finfo(shared.dtype).eps))
        return Quadratic(filled.gradient.sub_(first), curvature, per_row=True)
