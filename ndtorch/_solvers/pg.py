"""Projected Newton, one factor at a time (Bertsekas 1982; Hansen, Plantenga and Kolda 2015 for counts).

Hold all factors but A. The loss is then a sum over A's rows. Row i has the gradient g_i = sum w d' l and the Hessian
H_i = sum w d'' l l', over its cells, where l is the product of the other modes' rows, and d' and d'' are the loss's
derivatives in the model. With a step length t, the change D minimises

    sum_i  t <g_i, D_i> + D_i' H_i D_i / 2,   with each column of A + D in its cone,

by sweeps of ND-HALS, whose projections are weighted by the Hessians' diagonals. The objective is then computed from the
cells, and step control shortens t if it rose.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import Move, Quadratic
from .._backends.interface import Policy
from .._backends.native.engine import engine
from .._backends.portable import packed
from .kronecker import kronecker_model, when_to_use
from .problem import Problem
from .solver import Solver
from .state import Candidate, Plan, State

# Where the loss may be infinite at a model of zero, which a quadratic does not see, entries near zero gradually.
LEAST_SHARE_AFTER_A_STEP = 0.1
LEAST_SHARE_AFTER_EXTRAPOLATION = 0.5
_NEGLIGIBLE_SHARE_OF_A_ROW = 1e-6
_LEAST_ENTRY = {torch.float32: 1e-15, torch.float64: 1e-50}  # whose square is still in range
_LEAST_SIZE = 1e-12  # of an entry, as the majorizer divides by it


class ProjectedNewton(Solver):
    name = "pg"
    is_compiled = True

    def policy(self) -> Policy:
        return with_approximations(super().policy(), self.problem)

    def step(self, state: State, plan: Plan) -> Candidate:
        return projected_newton(state, plan, self.sweeps)


def with_approximations(policy: Policy, problem: Problem) -> Policy:
    """With mixed precision and the inexact Hessian, as far as the problem allows them."""
    formula = problem.loss.formula
    has_float32_value = formula is not None and engine().has_float32_value(formula)
    return policy._replace(
        may_approximate=problem.may_approximate,
        has_float32_objective=problem.may_approximate and has_float32_value,
        kronecker=when_to_use(problem),
    )


def projected_newton(state: State, plan: Plan, sweeps: Sequence[int]) -> Candidate:
    ahead = extrapolated(state, plan, LEAST_SHARE_AFTER_EXTRAPOLATION if plan.problem.avoids_zero else 0.0)
    factors = update_each_mode(ahead, plan, sweeps)
    return Candidate(factors, state.own.updated(previous=state.factors), plan.problem.objective(factors))


def update_each_mode(start: Sequence[Tensor], plan: Plan, sweeps: Sequence[int]) -> list[Tensor]:
    problem, factors = plan.problem, list(start)
    for mode in problem.free_modes:
        cone = problem.cones[mode]
        model = kronecker_model(problem, factors, mode) if plan.uses_kronecker else problem.quadratic(factors, mode)
        if model.per_row and plan.uses_majorizer is not None:
            model = _diagonal_majorizer(model, factors[mode], cone.signed, plan.uses_majorizer)
        move = Move(sweeps[mode], plan.length, lower=lower_bound(factors[mode], plan) if problem.avoids_zero else None)
        factors[mode] = problem.backend.update(cone, factors[mode], model, move).factor
    return factors


def lower_bound(factor: Tensor, plan: Plan) -> Tensor:
    """An entry falls at most tenfold per step, until it is negligible in its row, and only then to zero.

    That zero can make a cell infinitely bad however short the step is, so a step with the majorizer does without it.
    """
    greatest = factor.amax(1, keepdim=True)
    if plan.uses_majorizer is not None:
        greatest = greatest * ~plan.uses_majorizer[:, None, None]
    negligible = (_NEGLIGIBLE_SHARE_OF_A_ROW * greatest).clamp_min(_LEAST_ENTRY[factor.dtype])
    return LEAST_SHARE_AFTER_A_STEP * factor * (factor > negligible)


def extrapolated(state: State, plan: Plan, least_share: float) -> list[Tensor]:
    """Every free factor moved on by its momentum, to a feasible point no lower than `least_share` times itself."""
    problem, factors = plan.problem, list(state.factors)
    momentum = plan.momentum.to(factors[0].dtype)[:, None, None]
    has_momentum = momentum > 0  # a previous factor that was rejected need not be finite
    for mode in problem.free_modes:
        cone, factor = problem.cones[mode], factors[mode]
        ahead = torch.where(has_momentum, torch.addcmul(factor, momentum, factor - state.own.previous[mode]), factor)
        ahead = ahead if cone.signed else torch.maximum(ahead, least_share * factor)
        factors[mode] = ahead if cone.is_separable else problem.backend.into_cone(cone, ahead, None)
    return factors


def _diagonal_majorizer(model: Quadratic, factor: Tensor, is_signed: bool, chosen: Tensor) -> Quadratic:
    """For the chosen restarts, the diagonal matrix (|H| a + max(g, 0)) / a in place of each Hessian H, for a row a.

    It bounds H from above (Lee and Seung 2001). With the gradient g in it, no entry falls further than it would under
    the Poisson loss's multiplicative update.
    """
    rank = factor.shape[1]
    size = torch.ones_like(factor) if is_signed else factor.clamp_min(_LEAST_SIZE)
    first, second = packed.ends(rank, factor.device)[:, rank:]
    hessians = model.curvature.abs()
    bound = hessians[:, :rank] * size + (0.0 if is_signed else model.gradient.clamp_min(0))
    for own, other in ((first, second), (second, first)):
        belongs = (own == torch.arange(rank, device=factor.device)[:, None]).to(factor.dtype)
        bound = bound + belongs @ (hessians[:, rank:] * size.index_select(1, other))
    diagonal = torch.nn.functional.pad(bound / size, (0, 0, 0, len(first)))
    return model._replace(curvature=torch.where(chosen[:, None, None], diagonal, model.curvature))
