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
from .._operands.base import Operand
from .._operands.compression import Compressed, compress
from .._operands.losses import Loss
from .._orders.cone import Cone


class Penalty(NamedTuple):
    """l1 * sum(A) + l2 / 2 * sum(A**2), for one factor A."""

    l1: float = 0.0
    l2: float = 0.0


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

    @property
    def backend(self) -> Backend:
        return self.operand.backend

    @property
    def is_least_squares(self) -> bool:
        """Whether a mode's quadratic is exact, and costs no more than half a pass over the data."""
        return self.loss.beta == 2 and self.operand.survey.nearly_complete

    @property
    def is_signed(self) -> bool:
        return any(cone.signed for cone in self.cones)

    @cached_property
    def compressed(self) -> Compressed | None:
        """Finding it takes a few passes over the data."""
        return compress(self.operand, self.rank) if self.is_least_squares else None

    @cached_property
    def loss_unit(self) -> float:
        """What a loss of one here is to the caller."""
        exponent = math.log2(self.operand.unit) * (self.loss.beta or 0)
        return self.operand.survey.heaviest * (2.0**exponent if exponent < 1024 else math.inf)

    @cached_property
    def magnitude(self) -> float:
        """The order of the loss of a useless model, against which a loss counts as zero."""
        survey = self.operand.survey
        if self.loss.beta is None:
            return 0.0
        return survey.mass / survey.heaviest * ((survey.rms / self.operand.unit) ** 2 if self.loss.beta == 2 else 1)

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

    def quadratic(self, factors: Sequence[Tensor], mode: int) -> Quadratic:
        model = self.operand.quadratic(self.loss, factors, mode)
        if mode in self.penalties:
            l1, l2 = self.penalties[mode]
            gradient = model.gradient + torch.mul(factors[mode], l2).add_(l1)
            model = Quadratic(gradient, model.curvature.clone(), model.per_row)
            model.diagonal().add_(l2)
        return model

    @cached_property
    def sweeps(self) -> list[int]:
        """Column sweeps per contraction: more where they are cheap beside it (Gillis and Glineur 2012).

        The count depends on the shape alone, so every backend and kind of storage follows the same path.
        """
        if self.given_sweeps:
            return [self.given_sweeps] * len(self.cones)
        cells = math.prod(self.operand.shape)
        # Nanoseconds per column. The constant is the cost of the calls themselves.
        contraction = 1000 + cells * (0.06 if self.is_least_squares else 0.1 * self.rank + 1)
        sweep = [cone.size * (0.3 * self.rank + (1 if cone.plan.kind == "free" else 10)) for cone in self.cones]
        return [1 if self.rank == 1 else int(min(2 + 0.5 * contraction / cost, 8)) for cost in sweep]
