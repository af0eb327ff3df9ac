"""The Kronecker approximation of the Hessian, for high ranks.

Row i of a factor has the Hessian sum c l l' over its cells, where c is a cell's weight times the loss's second
derivative. That costs rank**2 / 2 per cell. If c were a product of one vector per mode, every row's Hessian would be a
multiple of one matrix: the elementwise product of the other modes' weighted Gram matrices. That costs nothing per cell.

The gradient stays exact, so the stationary points do. `Objective::kronecker_model` does the same in the compiled loop.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backends import Quadratic, Second
from .._backends.interface import Kronecker, least_weight
from .._backends.portable import packed
from .._operands.base import column_sums, without
from .problem import Problem

_LEAST_GAUSSIAN_RANK = 16  # below it, each row's true Hessian costs little more than its gradient
_LEAST_RANK = 40  # under other losses, where the approximation takes up to three times as many iterations
_CELLS_PER_COMPONENT = 8  # in a typical row, for its Hessian to resemble that of the others
_LEAST_MARGIN = 1e-9  # as a share of the greatest


def when_to_use(problem: Problem) -> Kronecker:
    """Never for sparse counts, which gain more by leaving out the entries that are zero (core/data/row_step.hpp)."""
    operand, rank = problem.operand, problem.rank
    if problem.is_least_squares or problem.penalties or not problem.may_approximate:
        return Kronecker.NEVER
    if not operand.survey.complete and operand.survey.observed < _CELLS_PER_COMPONENT * rank * max(operand.shape):
        return Kronecker.NEVER
    if problem.loss.is_gaussian:
        return Kronecker.ALWAYS if rank >= _LEAST_GAUSSIAN_RANK else Kronecker.NEVER
    (is_sparse,) = operand.agree([np.array([operand.is_sparse], np.float64)])
    return Kronecker.ALTERNATING if rank >= _LEAST_RANK and not is_sparse.any() else Kronecker.NEVER


def kronecker_model(problem: Problem, factors: Sequence[Tensor], mode: int) -> Quadratic:
    gradient, diagonal = problem.operand.contract_terms(problem.loss, factors, mode, Second.DIAGONAL)
    grams = [_weighted_gram(problem, factors, other) for other in without(range(len(factors)), mode)]
    shared = math.prod(grams, start=gradient.new_ones((len(gradient), problem.rank, problem.rank)))
    multiples, least = problem.marginal_weights[mode].to(gradient.dtype), least_weight(gradient.dtype)
    if not problem.loss.is_gaussian:  # the least multiple whose diagonal is nowhere below the row's own
        ratios = diagonal / shared.diagonal(dim1=1, dim2=2).clamp_min(least)[..., None]
        multiples = ratios.amax(1, keepdim=True).clamp_min(least)
    return Quadratic(gradient, packed.pack(shared)[..., None] * multiples, per_row=True)


def _weighted_gram(problem: Problem, factors: Sequence[Tensor], mode: int) -> Tensor:
    """Where a loss is infinite at zero, its second derivative falls as the model rises, so its margin divides."""
    factor, weights = factors[mode], problem.marginal_weights[mode].to(factors[mode].dtype)
    if problem.avoids_zero:
        margin = (factor * column_sums(factors, mode)).sum(1, keepdim=True)
        greatest = margin.amax(-1, keepdim=True).clamp_min(least_weight(factor.dtype))
        weights = weights / (margin / greatest).clamp_min(_LEAST_MARGIN)
    return torch.bmm(factor * weights, factor.mT)
