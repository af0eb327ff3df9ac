"""A checked problem in the solver's units, in which data and factors are of order one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import Backend, Quadratic
from .._base.precision import widest
from .._base.types import Array
from .._losses import Loss
from .._operands.base import Operand
from .._orders.cone import Cone

_MANY_CELLS = 1 << 22


class Penalty(NamedTuple):
    """l1 * sum(A) + l2 / 2 * sum(A**2), for one factor A."""

    l1: float = 0.0
    l2: float = 0.0


class Prior(NamedTuple):
    """What an earlier fit learned about a pooled mode's rows, and about the noise."""

    mean: Array
    covariance: Array
    variance: float


@dataclass(frozen=True)
class Problem:
    operand: Operand
    loss: Loss
    cones: Sequence[Cone]
    rank: int
    free_modes: list[int]
    factor_units: list[float]  # their product is the operand's unit
    given_penalties: Sequence[Penalty]  # per mode, in the caller's units
    given_sweeps: int | None = None
    may_be_rough: bool = False  # whether the compiled core may take approximate steps while far from the end
    is_patient: bool = False  # whether block descent may try to end the fit before any joint step
    pooled: int | None = None
    prior: Prior | None = None  # of the pooled mode, if it is not to be learned

    @property
    def backend(self) -> Backend:
        return self.operand.backend

    @property
    def is_least_squares(self) -> bool:
        """Whether a mode's quadratic is exact, and costs no more than half a pass over the data."""
        return self.loss.is_gaussian and self.operand.survey.nearly_complete

    @property
    def is_signed(self) -> bool:
        return any(cone.signed for cone in self.cones)

    @property
    def avoids_zero(self) -> bool:
        return self.loss.is_infinite_at_zero and not self.is_signed

    @cached_property
    def loss_unit(self) -> float:
        """What a loss of one here is to the caller."""
        exponent = math.log2(self.operand.unit) * (self.loss.degree or 0)
        return self.operand.survey.heaviest * (2.0**exponent if exponent < 1024 else math.inf)

    @cached_property
    def magnitude(self) -> float:
        """The order of the loss of a useless model."""
        survey = self.operand.survey
        return survey.mass / survey.heaviest * self.loss.magnitude(survey, self.operand.unit)

    @cached_property
    def exact_fit(self) -> float:
        """A loss that counts as zero: a billionth of the magnitude, which a large baseline does not raise."""
        survey = self.operand.survey
        return 1e-9 * self.magnitude * min(1.0, 1e-10 + (10 * survey.deviation / (survey.rms or 1.0)) ** 2)

    @cached_property
    def penalties(self) -> dict[int, Penalty]:
        """Of each penalised mode."""
        return {
            mode: Penalty(given.l1 * unit / self.loss_unit, given.l2 * unit * unit / self.loss_unit)
            for mode, (given, unit) in enumerate(zip(self.given_penalties, self.factor_units, strict=True))
            if mode in self.free_modes and any(given)
        }

    def penalty(self, factors: Sequence[Tensor]) -> Tensor:
        total = factors[0].new_zeros(len(factors[0]), dtype=widest(self.operand.device))
        for mode, (l1, l2) in self.penalties.items():
            factor = factors[mode].to(total.dtype)
            total += (factor * (l1 + 0.5 * l2 * factor)).sum((1, 2))
        return total

    def objective(self, factors: Sequence[Tensor]) -> Tensor:
        loss = self.operand.loss(self.loss, factors)
        return loss + self.penalty(factors) if self.penalties else loss

    def objective_of_a_poor_fit(self, factors: Sequence[Tensor]) -> Tensor:
        """For large, complete least squares it is |T|^2 / 2 - <T, M> + |M|^2 / 2, unless that cancels too much.

        This takes one matrix product, which the first iteration needs anyway.
        """
        operand = self.operand
        if not (
            self.loss.is_gaussian and operand.complete and operand.survey.cells > _MANY_CELLS and self.may_be_rough
        ):
            return self.objective(factors)
        gradient, gram, _ = operand.quadratic(self.loss, factors, 0)
        first, wide = factors[0], widest(operand.device)
        loss = 0.5 * self.magnitude + (first * (gradient - 0.5 * gram @ first)).sum((1, 2), dtype=wide)
        return loss + self.penalty(factors) if (loss > 0.01 * self.magnitude).all() else self.objective(factors)

    def quadratic(self, factors: Sequence[Tensor], mode: int) -> Quadratic:
        return self.penalised(self.operand.quadratic(self.loss, factors, mode), factors[mode], mode)

    def penalised(self, model: Quadratic, factor: Tensor, mode: int) -> Quadratic:
        if mode in self.penalties:
            l1, l2 = self.penalties[mode]
            gradient = model.gradient + torch.mul(factor, l2).add_(l1)
            model = Quadratic(gradient, model.curvature.clone(), model.per_row)
            model.diagonal().add_(l2)
        return model

    @cached_property
    def sweeps(self) -> list[int]:
        """Column sweeps per contraction: more where they are cheap beside it (Gillis and Glineur 2012).

        The count depends on the shape alone, so every backend and kind of storage follows the same path. Its constants
        are fixed, so that a seeded fit by block descent is the same in every release.
        """
        if self.given_sweeps:
            return [self.given_sweeps] * len(self.cones)
        cells = math.prod(self.operand.shape)
        # Nanoseconds per column. The constant is the cost of the calls themselves.
        contraction = 1000 + cells * (0.06 if self.is_least_squares else 0.1 * self.rank + 1)
        sweep = [cone.size * (0.3 * self.rank + min(cone.plan.cost, 10)) for cone in self.cones]
        return [1 if self.rank == 1 else int(min(2 + 0.5 * contraction / cost, 8)) for cost in sweep]
