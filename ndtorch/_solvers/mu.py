"""Multiplicative updates under an order: one weighted projection of all columns. docs/solvers.md derives them.

The usual majorant of a beta-divergence (Fevotte and Idier 2011) is a sum of one term per entry of a factor A, and is
least at (a / b) ** gamma, where a and b come from two contractions of the data. Over an order cone it is least at

    A = (the projection of a / b, weighted by b) ** gamma.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends.interface import Policy, least_weight
from .._base.precision import widest
from .._losses import Loss
from .._orders.plan import Plan as OrderPlan
from .pg import LEAST_SHARE_AFTER_EXTRAPOLATION, extrapolated
from .problem import Penalty
from .solver import Solver
from .state import Candidate, MomentumState, Plan, State

_STALLS_BEFORE_LIFTING = 2  # which leaves the restart time to gain by it, before it would end
_LEAST_ENTRY = 1e-12  # a zero would stay zero for ever
_LIFT = 0.1  # of a column's greatest entry


class MultiplicativeUpdates(Solver):
    name = "mu"
    needs_row_hessians = False

    @staticmethod
    def limitation(loss: Loss, plans: Sequence[OrderPlan], signed: bool) -> str | None:
        if not loss.has_majorant:
            return f"fits only beta-divergences, but the loss is {loss.name!r}"
        if not all(plan.is_order for plan in plans):
            return "relies on each mode's order, so it takes no curves"
        return "cannot change an entry's sign, so it takes no signed modes" if signed else None

    def policy(self) -> Policy:
        return super().policy()._replace(has_majorizer=False)

    def step(self, state: State, plan: Plan) -> Candidate:
        factors = extrapolated(state, plan, LEAST_SHARE_AFTER_EXTRAPOLATION)
        is_lifted = (plan.stalls == _STALLS_BEFORE_LIFTING)[:, None, None]
        for mode in self.problem.free_modes:
            factors[mode] = self._update(factors, mode, plan.length[:, None, None], is_lifted)
        return Candidate(factors, MomentumState(state.factors), self.problem.objective(factors))

    def _update(self, factors: list[Tensor], mode: int, step: Tensor, is_lifted: Tensor) -> Tensor:
        problem, factor = self.problem, factors[mode]
        cone, wide = problem.cones[mode], widest(factor.device)
        numerator, denominator = (each.to(wide) for each in problem.operand.majorant(problem.loss, factors, mode))
        current = factor.to(wide).clamp(min=_LEAST_ENTRY * step)  # so that a short enough step changes nothing
        penalty = problem.penalties.get(mode, Penalty())
        denominator = denominator + penalty.l1 + penalty.l2 * current
        if known := len(cone.rays):  # all entries of a known column grow by one ratio
            numerator, denominator = (_pooled(each, current, known) for each in (numerator, denominator))

        # A tiny entry moves so slowly that a restart could end short of a stationary point (Lin 2007). So one that
        # is about to end takes a step in which no entry counts as small. The loop backtracks if that overshoots.
        size = torch.where(is_lifted, current.clamp(min=_LIFT * current.amax(-1, keepdim=True)), current)

        exponent, power_in_weights = problem.loss.majorant_powers()
        weights = denominator * size**power_in_weights
        weights = (weights / weights.amax(-1, keepdim=True)).nan_to_num(0.0).clamp_min(least_weight(wide))
        ratio = torch.where(denominator > 0, numerator / denominator, 1.0)
        reach = step * size**exponent
        target = (current**exponent - reach) + reach * ratio  # a / b, unless it is lifted or shortened
        return problem.backend.into_cone(cone, target, weights, exponent).to(factor.dtype)


def _pooled(terms: Tensor, current: Tensor, known: int) -> Tensor:
    """`terms`, with its first columns replaced by their sums under the weights `current`."""
    sums = (terms[:, :known] * current[:, :known]).sum(-1, keepdim=True)
    return torch.cat([sums.expand(-1, -1, terms.shape[-1]), terms[:, known:]], 1)
