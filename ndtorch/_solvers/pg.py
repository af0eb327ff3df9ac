"""Projected gradient, scaled by curvature: ND-HALS on each row's quadratic model of the loss."""

import torch
from torch import Tensor

from .._backends import Move, Push
from .problem import Problem
from .state import Batch, Trial


def _lower_bound(factor: Tensor) -> Tensor:
    """How far one step may take each entry down.

    A quadratic does not see that the loss may be infinite at a model of zero. So an entry falls at most
    tenfold per step, until it is negligible in its row, and only then to zero.
    """
    negligible = (1e-6 * factor.amax(1, keepdim=True)).clamp_min(1e-15 if factor.dtype == torch.float32 else 1e-50)
    return 0.1 * factor * (factor > negligible)


def extrapolated(problem: Problem, batch: Batch, floor: float) -> list[Tensor]:
    """Every free factor pushed by its momentum, to a feasible point no lower than `floor` times itself."""
    factors = list(batch.factors)
    for mode in problem.free_modes:
        ahead = Push(batch.previous[mode], batch.momentum).applied_to(factors[mode])
        factors[mode] = problem.backend.into_cone(problem.plans[mode], ahead.clamp(min=floor * factors[mode]), None)
    return factors


def step(problem: Problem, batch: Batch) -> Trial:
    """The loop measures the trial's objective, and backtracks by shrinking `batch.step`."""
    guarded = problem.loss.beta is None or problem.loss.beta < 2
    factors = extrapolated(problem, batch, 0.5 * guarded)
    for mode in problem.free_modes:
        move = Move(problem.sweeps[mode], lower=_lower_bound(factors[mode]) if guarded else None)
        plan, model = problem.plans[mode], problem.quadratic(factors, mode)
        factors[mode] = problem.backend.update(plan, factors[mode], model, batch.step, batch.duals[mode], move)[0]
    return Trial(factors, batch.factors, None)
