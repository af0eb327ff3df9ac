"""A checked problem in the solver's units, in which data and factors are of order one."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends import Backend, Quadratic, Second
from .._base.precision import widest
from .._base.transfer import to_host
from .._base.types import Array
from .._losses import Loss
from .._operands.base import Operand
from .._orders.cone import Cone

_MANY_CELLS = 1 << 22  # from which a pass for the objective alone is worth avoiding
_LEAST_UNCANCELLED = 0.01  # as a share of the terms of a difference, for it to keep most of their digits
_EXACT_FIT = 1e-9  # as a share of the magnitude
_LEAST_MARGINAL_WEIGHT = 1e-12  # as a share of the greatest, for a row with no cells

# Sweeps over a factor's columns per contraction of the data. They may take this share of its work.
FEWEST_SWEEPS, MOST_SWEEPS, SWEEPS_SHARE = 2, 8, 0.5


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
    restarts: int = 1  # that share a device's launches
    may_approximate: bool = False  # whether mixed precision and an inexact Hessian may serve while far from the end
    float32_operand: Operand | None = None  # for those iterations, if it is quicker than `operand`
    is_patient: bool = False  # whether block descent may try to end the fit before the data are compressed
    exchanges: bool = False  # whether components may be started apart, and a redundant one exchanged for a new one
    pooled: int | None = None
    regressors: Array | None = (
        None  # (terms, size), orthonormal in the mean; the pooled rows' prior mean is in their span
    )

    @property
    def backend(self) -> Backend:
        return self.operand.backend

    @cached_property
    def in_float32(self) -> "Problem":
        """The same problem, for an approximate iteration."""
        return dataclasses.replace(self, operand=self.float32_operand or self.operand, float32_operand=None)

    @cached_property
    def marginal_weights(self) -> list[Tensor]:
        """A vector per mode, whose outer product has the marginal sums of the cells' weights."""
        operand, modes = self.operand, len(self.cones)
        ones = [torch.ones((1, 1, size), dtype=operand.dtype, device=operand.device) for size in operand.shape]
        sums = [operand.mttkrp_of_weights(ones, mode).flatten().to(widest(operand.device)) for mode in range(modes)]
        scale = sums[0].sum() ** (1 / modes - 1)
        return [torch.maximum(each, _LEAST_MARGINAL_WEIGHT * each.max()) * scale for each in sums]

    @cached_property
    def marginal_weights_on_host(self) -> list[Array]:
        return [each.astype(np.float64) for each in to_host(self.marginal_weights)]

    @property
    def is_least_squares(self) -> bool:
        """Whether a mode's quadratic is exact, and costs no more than half a pass over the data."""
        return self.loss.is_gaussian and self.operand.survey.nearly_complete

    @property
    def steps_in_float32(self) -> bool:
        """Whether an approximate iteration also updates the factors in float32, and not only contracts the data so.

        Most GPUs are far slower in float64. Rounding keeps a chain's order, but may leave another cone.
        """
        stays_feasible = all(self.cones[mode].is_chain_or_free for mode in self.free_modes)
        is_narrowed = self.float32_operand is not None and self.float32_operand.takes_float32_factors
        return is_narrowed and stays_feasible and self.operand.device.type != "cpu" and not self.is_least_squares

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
        """A loss that counts as zero: a share of the magnitude, or of the spread's where a baseline hides that."""
        survey = self.operand.survey
        return _EXACT_FIT * self.magnitude * min(1.0, 1e-10 + (10 * survey.deviation / (survey.rms or 1.0)) ** 2)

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
            self.loss.is_gaussian and operand.complete and operand.survey.cells > _MANY_CELLS and self.may_approximate
        ):
            return self.objective(factors)
        gradient, gram, _ = operand.quadratic(self.loss, factors, 0)
        first, wide = factors[0], widest(operand.device)
        loss = 0.5 * self.magnitude + (first * (gradient - 0.5 * gram @ first)).sum((1, 2), dtype=wide)
        objective = loss + self.penalty(factors)
        if len(cancelled := (~(loss > _LEAST_UNCANCELLED * self.magnitude)).nonzero()[:, 0]):
            objective[cancelled] = self.objective([factor[cancelled] for factor in factors])
        return objective

    def quadratic(self, factors: Sequence[Tensor], mode: int) -> Quadratic:
        return self.penalised(self.operand.quadratic(self.loss, factors, mode), factors[mode], mode)

    def diagonal_model(self, factors: Sequence[Tensor], mode: int) -> Quadratic:
        """Of which only the gradient and `diagonal` are of use."""
        terms = self.operand.contract_terms(self.loss, factors, mode, Second.DIAGONAL)
        return self.penalised(Quadratic(*terms, per_row=True), factors[mode], mode)

    def penalised(self, model: Quadratic, factor: Tensor, mode: int) -> Quadratic:
        if mode in self.penalties:
            l1, l2 = self.penalties[mode]
            gradient = model.gradient + torch.mul(factor, l2).add_(l1)
            model = Quadratic(gradient, model.curvature.clone(), model.per_row)
            model.diagonal().add_(l2)
        return model

    @cached_property
    def sweeps(self) -> list[int]:
        """For the named solvers: more where they are cheap beside a contraction (Gillis and Glineur 2012).

        The count depends on the shape alone, so every backend and kind of storage follows the same path. This rule is
        part of those solvers' definition, so that a seeded fit is the same in every release. It must not follow the
        cost model.
        """
        if self.given_sweeps:
            return [self.given_sweeps] * len(self.cones)
        cells = math.prod(self.operand.shape)
        contraction = 1000 + cells * (0.06 if self.is_least_squares else 0.1 * self.rank + 1)
        sweeps = [cone.size * (0.3 * self.rank + (1 if cone.plan.is_free else 10)) for cone in self.cones]
        counts = [int(min(FEWEST_SWEEPS + SWEEPS_SHARE * contraction / sweep, MOST_SWEEPS)) for sweep in sweeps]
        return [1] * len(counts) if self.rank == 1 else counts
