"""Variational EM for a pooled mode (Neal and Hinton 1998; Tipping and Bishop 1999 for the matrix case).

The mode's n rows a_i are draws from N(m, S), and each of the N cells has noise of variance v over its weight. Row i has
the Gram matrix H_i over its cells, and a Gaussian posterior of mean a_i and covariance P_i. The negative of the
variational lower bound on the log-likelihood is, but for a constant,

    (N / 2) log v + R / v + sum_i [log det S - log det P_i + tr(inv(S) ((a_i - m)(a_i - m)' + P_i))] / 2,

where R = loss + sum_i tr(H_i P_i) / 2 is the expected loss. An iteration lowers it in three steps:

1. P_i = v inv(H_i + v inv(S)), and a_i is the least point of that row's quadratic within its cone.
2. The other modes are updated as by ND-HALS, with a_i a_i' + P_i in place of a_i a_i'.
3. m and S become the mean and covariance of the posteriors, and v = 2 R / N.

After step 3 the bound is N / 2 times the logarithm of

    R * (prod_i det S / det P_i)^(1 / N).

With covariates, row i has a prior mean of its own, m_i = B' x_i, and step 3 regresses the posterior means on the x_i.

That product is the objective. It has the units of a loss, so that tolerances mean what they do elsewhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends import Move, Quadratic
from .._backends.interface import Policy
from .._backends.native import records
from .._backends.portable import packed
from .._base.precision import widest
from .._base.transfer import upload
from .._base.types import Array
from .pg import extrapolated
from .problem import Problem
from .solver import Solver
from .state import Candidate, MomentumState, Plan, State

_FLOOR = 1e-6  # each variance of the prior is raised by this share, so that no correlation reaches one
_LEAST_NOISE = {torch.float32: 3e-7, torch.float64: 1e-10}  # beside the data's magnitude; less would be rounding
# As a share of the start's misfit. If all that misfit counted as noise, the first posteriors would be the prior, and
# its lesser variances would collapse before the factors had found a use for them.
_FIRST_NOISE = 1e-3
# A row's first variances: a share of its column's mean square, and a least one. More would throw away a good start.
_FIRST_POSTERIOR = 1e-4, 1e-6


@dataclass(frozen=True)
class PoolState(MomentumState):
    prior: Tensor  # (restarts, terms + rank, rank): the mean's coefficients, above the covariance's Cholesky factor
    previous_prior: Tensor
    variance: Tensor  # of the noise
    loss: Tensor
    posterior: Tensor  # (restarts, packed, size): each row's covariance

    def learned(self) -> list[Tensor]:
        return [self.loss, self.variance, self.prior, self.posterior]


class _Rows(NamedTuple):
    means: Tensor  # (restarts, rank, size)
    covariances: Tensor  # (restarts, packed, size)
    log_determinant: Tensor  # summed over the rows
    trace: Tensor  # sum_i tr(H_i P_i)


def _square(matrices: Tensor, rank: int) -> Tensor:
    """(restarts, packed, size) to (restarts, size, rank, rank)."""
    return matrices.mT[:, :, packed.indices(rank, matrices.device)]


def _root(matrices: Tensor) -> Tensor:
    """NaN where there is none, so that the step is rejected."""
    root, failed = torch.linalg.cholesky_ex(matrices)
    return torch.where(failed[..., None, None] > 0, torch.nan, root)


def _inverse_of_root(root: Tensor) -> Tensor:
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device).expand(root.shape)
    return torch.linalg.solve_triangular(root, identity, upper=False)


def _log_determinant(root: Tensor) -> Tensor:
    return 2 * root.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def _holding(model: Quadratic, count: int) -> Quadratic:
    """With nothing that would move the first `count` columns.

    The pooled rows carry a known column's scale. If its length could change too, it could reach zero, and stay there.
    """
    gradient, (first, second) = model.gradient.clone(), packed.ends(model.gradient.shape[1], model.gradient.device)
    gradient[:, :count] = 0
    return Quadratic(gradient, model.curvature * ((first == second) | (second >= count))[:, None], per_row=True)


class Pooling(Solver):
    name = "em"
    is_compiled = True

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem, tol)
        assert problem.pooled is not None
        self.mode, self._wide = problem.pooled, widest(problem.operand.device)
        self.least_loss = max(_LEAST_NOISE[problem.operand.dtype] ** 2 * problem.magnitude / 2, 1e-30)
        regressors = np.ones((1, problem.cones[self.mode].size)) if problem.regressors is None else problem.regressors
        self._regressors = upload(torch.from_numpy(regressors).to(self._wide), problem.operand.device)
        self.pooling = records.Pooling(self.mode, problem.operand.survey.observed, _FLOOR, self.least_loss, regressors)

    def policy(self) -> Policy:
        return super().policy()._replace(is_variational=True, rebalances=False)

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        return 0, 8 * 8 * rank * rank * max(sizes)

    def begin(self, factors: list[Tensor], objective: Tensor) -> PoolState:
        rows = factors[self.mode].to(self._wide)
        first_guess = _FIRST_POSTERIOR[0] * rows.square().mean(-1, keepdim=True).expand_as(rows) + _FIRST_POSTERIOR[1]
        posterior = torch.nn.functional.pad(first_guess, (0, 0, 0, packed.size(rows.shape[1]) - rows.shape[1]))
        prior, variance = self._prior_of(rows, posterior), self._variance_of(_FIRST_NOISE * objective)
        return PoolState(factors, prior, prior, variance, objective, posterior)

    def _variance_of(self, expected_loss: Tensor) -> Tensor:
        return 2 * (expected_loss + self.least_loss) / self.problem.operand.survey.observed

    def _prior_of(self, rows: Tensor, posterior: Tensor) -> Tensor:
        coefficients = rows @ self._regressors.T / rows.shape[-1]
        deviations = rows - coefficients @ self._regressors
        scatter = deviations @ deviations.mT / rows.shape[-1]
        covariance = scatter + _square(posterior.mean(-1, keepdim=True), rows.shape[1])[:, 0]
        variances = covariance.diagonal(dim1=1, dim2=2)
        return torch.cat([coefficients.mT, _root(covariance + torch.diag_embed(_FLOOR * variances))], 1)

    def step(self, state: State, plan: Plan) -> Candidate:
        problem, own = self.problem, state.own
        factors = [factor.to(self._wide) for factor in extrapolated(state, plan, 0.0)]
        momentum = plan.momentum[:, None, None]
        rows = self._posterior(factors, own.prior + momentum * (own.prior - own.previous_prior), own.variance)
        factors[self.mode], trace = rows.means, rows.trace
        for mode in problem.free_modes:
            if mode != self.mode:
                factors[mode], trace = self._updated(factors, rows.covariances, mode)
        loss = problem.operand.loss(problem.loss, factors)
        prior = self._prior_of(rows.means, rows.covariances)
        new = PoolState(state.factors, prior, own.prior, self._variance_of(loss + trace / 2), loss, rows.covariances)
        gain = rows.means.shape[-1] * _log_determinant(prior[:, -problem.rank :]) - rows.log_determinant
        objective = (loss + trace / 2 + self.least_loss) * (gain / problem.operand.survey.observed).exp()
        return Candidate([factor.to(problem.operand.dtype) for factor in factors], new, objective)

    def kept_state(self, state: State, candidate: Candidate, is_accepted: Tensor) -> PoolState:
        def chosen(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(is_accepted.view(-1, *[1] * (new.ndim - 1)), new, old)

        return candidate.own.mapped(chosen, state.own)

    def loss_terms(self, state: State, candidate: Candidate) -> Tensor:
        return candidate.own.loss - state.own.loss

    def loss_change(self, objective_change: Array, terms: Array) -> Array:
        return terms

    def _posterior(self, factors: list[Tensor], prior: Tensor, variance: Tensor) -> _Rows:
        problem, rows = self.problem, factors[self.mode]
        model, rank = problem.operand.precise_quadratic(problem.loss, factors, self.mode), problem.rank
        gram = model.curvature if model.per_row else packed.pack(model.curvature)[..., None]
        inverse = _inverse_of_root(prior[:, -rank:])
        precision = inverse.mT @ inverse * variance[:, None, None]
        pull = _FLOOR * precision.diagonal(dim1=1, dim2=2)[..., None]  # the floor depends on the rows too
        curvature = gram + packed.pack(precision)[..., None]
        curvature[:, :rank] += pull
        deviations = rows - prior[:, :-rank].mT @ self._regressors
        gradient = model.gradient + precision @ deviations + pull * deviations
        move = Move(0, torch.ones_like(variance), is_exact=True)
        whole = Quadratic(gradient, curvature.expand(-1, -1, rows.shape[-1]), per_row=True)
        means = problem.backend.update(problem.cones[self.mode], rows, whole, move).factor
        root = _root(_square(curvature, rank)) / variance.sqrt()[:, None, None, None]
        inverse, (first, second) = _inverse_of_root(root), packed.ends(rank, rows.device)
        covariances = (inverse.mT @ inverse)[..., first, second].mT.expand(-1, -1, rows.shape[-1]).contiguous()
        products = gram * covariances
        trace = 2 * products.sum((1, 2)) - products[:, :rank].sum((1, 2))
        return _Rows(means, covariances, -_log_determinant(root).expand(-1, rows.shape[-1]).sum(1), trace)

    def _updated(self, factors: list[Tensor], covariances: Tensor, mode: int) -> tuple[Tensor, Tensor]:
        """A factor, and sum_i tr(H_i P_i) with it. That sum is a quadratic form in each of its rows."""
        problem, factor = self.problem, factors[mode]
        moments = [covariances if each == self.mode else packed.products(factors[each]) for each in range(len(factors))]
        extra = Quadratic(torch.zeros_like(factor), problem.operand.mttkrp_of_weights(moments, mode), per_row=True)
        derivative = torch.stack([extra.times(factor, column) for column in range(problem.rank)], 1)
        model = problem.operand.precise_quadratic(problem.loss, factors, mode)
        gram = model.curvature if model.per_row else packed.pack(model.curvature)[..., None]
        whole = Quadratic(model.gradient + derivative, gram + extra.curvature, per_row=True)
        if known := len(problem.cones[mode].rays):
            whole = _holding(whole, known)
        new = problem.backend.update(
            problem.cones[mode], factor, whole, Move(self.sweeps[mode], torch.ones_like(derivative[:, 0, 0]))
        ).factor
        return new, 2 * extra.value(new)
