"""Variational EM for a pooled mode, whose rows are draws from one Gaussian distribution.

Row i has a posterior of mean a_i and covariance P_i. The other modes are updated as by HALS, with a_i a_i' + P_i in
place of a_i a_i'. With the prior covariance S and the noise at their best, the negative variational bound is N / 2
times the logarithm of

    (loss + sum_i tr(H_i P_i) / 2) * (prod_i det S / det P_i)^(1 / N),

for N cells and each row's Gram matrix H_i. That is the objective. It has the units of a loss, so that tolerances mean
what they do elsewhere. core/kernels/pooling.hpp is the twin of this file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import Move, Quadratic
from .._backends.native import records
from .._backends.portable import pairs
from .._base.precision import widest
from .._base.transfer import to_device
from .backtracking import effective_step
from .pg import extrapolated
from .problem import Problem
from .solver import Solver
from .state import Extrapolation, State, Trial

_FLOOR = 1e-6  # each variance of the prior is raised by this share, so that no correlation reaches one
_LEAST_NOISE = {torch.float32: 3e-7, torch.float64: 1e-10}  # beside the data's magnitude; less would be rounding
# As a share of the start's misfit. If all that misfit counted as noise, the first posteriors would be the prior, and
# its lesser variances would collapse before the factors had found a use for them.
_FIRST_NOISE = 1e-3
_MOST_ROUNDING = 1e-3  # as a share of the objective, which nothing else can raise in a step without momentum


@dataclass(frozen=True)
class PoolState(Extrapolation):
    prior: Tensor  # (restarts, 1 + rank, rank): the mean, above a lower triangular root of the covariance
    previous_prior: Tensor
    variance: Tensor  # of the noise
    loss: Tensor
    posterior: Tensor  # (restarts, pairs, size): each row's covariance

    def learned(self) -> list[Tensor]:
        return [self.loss, self.variance, self.prior, self.posterior]


class _Rows(NamedTuple):
    means: Tensor  # (restarts, rank, size)
    covariances: Tensor  # (restarts, pairs, size)
    log_determinant: Tensor  # summed over the rows
    trace: Tensor  # sum_i tr(H_i P_i)


def _square(packed: Tensor, rank: int) -> Tensor:
    """(restarts, pairs, size) to (restarts, size, rank, rank)."""
    return packed.mT[:, :, pairs.slots(rank, packed.device)]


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
    gradient, (first, second) = model.gradient.clone(), pairs.ends(model.gradient.shape[1], model.gradient.device)
    gradient[:, :count] = 0
    return Quadratic(gradient, model.curvature * ((first == second) | (second >= count))[:, None], per_row=True)


class Pooling(Solver):
    name = "em"
    has_compiled_twin = True
    allows_upkeep = False

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem, tol)
        assert problem.pooled is not None
        self.mode, self._wide = problem.pooled, widest(problem.operand.device)
        self.least_loss = max(_LEAST_NOISE[problem.operand.dtype] ** 2 * problem.magnitude / 2, 1e-30)
        self.pooling = records.Pooling(self.mode, problem.operand.survey.observed, _FLOOR, self.least_loss)

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        return 0, 8 * 8 * rank * rank * max(sizes)

    def begin(self, factors: list[Tensor], objective: Tensor) -> PoolState:
        rows, given = factors[self.mode].to(self._wide), self.problem.prior
        first_guess = 0.1 * rows.square().mean(-1, keepdim=True).expand_as(rows) + 1e-6
        posterior = torch.nn.functional.pad(first_guess, (0, 0, 0, pairs.count(rows.shape[1]) - rows.shape[1]))
        prior, variance = self._prior_of(rows, posterior), self._variance_of(_FIRST_NOISE * objective)
        if given:
            mean, covariance = (to_device(torch.from_numpy(each), rows) for each in given[:2])
            prior = torch.cat([mean[None], _root(covariance)]).repeat(len(rows), 1, 1)
            variance = torch.full_like(variance, given.variance)
        return PoolState(factors, prior, prior, variance, objective, posterior)

    def _variance_of(self, expected_loss: Tensor) -> Tensor:
        return 2 * (expected_loss + self.least_loss) / self.problem.operand.survey.observed

    def _prior_of(self, rows: Tensor, posterior: Tensor) -> Tensor:
        mean = rows.mean(-1, keepdim=True)
        scatter = (rows - mean) @ (rows - mean).mT / rows.shape[-1]
        covariance = scatter + _square(posterior.mean(-1, keepdim=True), rows.shape[1])[:, 0]
        variances = covariance.diagonal(dim1=1, dim2=2)
        return torch.cat([mean.mT, _root(covariance + torch.diag_embed(_FLOOR * variances))], 1)

    def step(self, state: State, iteration: int) -> Trial:
        problem, own = self.problem, state.own
        factors = [factor.to(self._wide) for factor in extrapolated(problem, state, 0.0)]
        momentum = state.momentum[:, None, None]
        rows = self._posterior(factors, own.prior + momentum * (own.prior - own.previous_prior), own.variance)
        factors[self.mode], trace = rows.means, rows.trace
        for mode in problem.free_modes:
            if mode != self.mode:
                factors[mode], trace = self._updated(factors, rows.covariances, mode)
        loss = problem.operand.loss(problem.loss, factors)
        new = PoolState(state.factors, own.prior, own.prior, own.variance, loss, rows.covariances)
        objective = state.objective
        if not problem.prior:
            new = new.updated(
                prior=self._prior_of(rows.means, rows.covariances), variance=self._variance_of(loss + trace / 2)
            )
            gain = rows.means.shape[-1] * _log_determinant(new.prior[:, 1:]) - rows.log_determinant
            objective = (loss + trace / 2 + self.least_loss) * (gain / problem.operand.survey.observed).exp()
        change = torch.where(state.n_iter > 0, objective - state.objective, -objective)  # a start has no bound yet
        is_rounding = (state.momentum == 0) & (change > 0) & (change < _MOST_ROUNDING * objective)
        change = torch.where(is_rounding, 0.0, change)
        factors = [factor.to(problem.operand.dtype) for factor in factors]
        patience = torch.full_like(state.stalls, 1 if problem.prior else self.patience)
        return Trial(factors, objective, change, new, effective_step(state.step), patience, state.momentum)

    def settled(
        self, state: State, trial: Trial, accepted: Tensor, factors: list[Tensor], change: Tensor
    ) -> tuple[PoolState, Tensor]:
        def chosen(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(accepted.view(-1, *[1] * (new.ndim - 1)), new, old)

        own = trial.own.mapped(chosen, state.own)
        return own, own.loss - state.own.loss

    def _posterior(self, factors: list[Tensor], prior: Tensor, variance: Tensor) -> _Rows:
        problem, rows = self.problem, factors[self.mode]
        model, rank = problem.operand.precise_quadratic(problem.loss, factors, self.mode), problem.rank
        gram = model.curvature if model.per_row else pairs.packed(model.curvature)[..., None]
        inverse = _inverse_of_root(prior[:, 1:])
        precision = inverse.mT @ inverse * variance[:, None, None]
        floor = 0.0 if problem.prior else _FLOOR  # that of a learned covariance depends on the rows too
        pull = floor * precision.diagonal(dim1=1, dim2=2)[..., None]
        curvature = gram + pairs.packed(precision)[..., None]
        curvature[:, :rank] += pull
        deviations = rows - prior[:, :1].mT
        gradient = model.gradient + precision @ deviations + pull * deviations
        move = Move(0, torch.ones_like(variance), is_exact=True)
        whole = Quadratic(gradient, curvature.expand(-1, -1, rows.shape[-1]), per_row=True)
        means = problem.backend.update(problem.cones[self.mode], rows, whole, move).factor
        root = _root(_square(curvature, rank)) / variance.sqrt()[:, None, None, None]
        inverse, (first, second) = _inverse_of_root(root), pairs.ends(rank, rows.device)
        covariances = (inverse.mT @ inverse)[..., first, second].mT.expand(-1, -1, rows.shape[-1]).contiguous()
        products = gram * covariances
        trace = 2 * products.sum((1, 2)) - products[:, :rank].sum((1, 2))
        return _Rows(means, covariances, -_log_determinant(root).expand(-1, rows.shape[-1]).sum(1), trace)

    def _updated(self, factors: list[Tensor], covariances: Tensor, mode: int) -> tuple[Tensor, Tensor]:
        """A factor, and sum_i tr(H_i P_i) with it. That sum is a quadratic form in each of its rows."""
        problem, factor = self.problem, factors[mode]
        moments = [covariances if each == self.mode else pairs.products(factors[each]) for each in range(len(factors))]
        extra = Quadratic(torch.zeros_like(factor), problem.operand.mttkrp_of_weights(moments, mode), per_row=True)
        slope = torch.stack([extra.times(factor, column) for column in range(problem.rank)], 1)
        model = problem.operand.precise_quadratic(problem.loss, factors, mode)
        gram = model.curvature if model.per_row else pairs.packed(model.curvature)[..., None]
        whole = Quadratic(model.gradient + slope, gram + extra.curvature, per_row=True)
        if known := len(problem.cones[mode].rays):
            whole = _holding(whole, known)
        new = problem.backend.update(
            problem.cones[mode], factor, whole, Move(self.sweeps[mode], torch.ones_like(slope[:, 0, 0]))
        ).factor
        return new, 2 * extra.value(new)
