"""Multiplicative updates under an order: one weighted projection of all columns. See docs/losses.md."""

import torch
from torch import Tensor

from .._base.precision import widest
from .pg import extrapolated
from .problem import Problem
from .state import Batch, Trial

_LEAST_ENTRY = 1e-12  # a zero would stay zero for ever
_LIFT = 0.1  # of a column's greatest entry


def step(problem: Problem, batch: Batch) -> Trial:
    factors = extrapolated(problem, batch, 0.5)
    for mode in problem.free_modes:
        factors[mode] = _update(problem, batch, factors, mode)
    return Trial(factors, batch.factors, None)


def _update(problem: Problem, batch: Batch, factors: list[Tensor], mode: int) -> Tensor:
    plan, backend, beta, factor = problem.plans[mode], problem.backend, problem.loss.beta, factors[mode]
    assert beta is not None
    wide = widest(factor.device)
    numerator, denominator = (each.to(wide) for each in problem.operand.majorant(problem.loss, factors, mode))
    current = factor.to(wide).clamp_min(_LEAST_ENTRY)
    l1, l2 = problem.penalties.get(mode, (0.0, 0.0))
    denominator = denominator + l1 + l2 * current

    # A tiny entry moves so slowly that a restart could end short of a stationary point (Lin 2007). So one that
    # is about to end takes a step in which no entry counts as small. The loop backtracks if that overshoots.
    lift = _LIFT * (batch.calm == 2)[:, None, None]
    size = torch.maximum(current, lift * current.amax(-1, keepdim=True))

    exponent = 2 - beta if beta < 1 else max(1, beta - 1)  # 1 / gamma
    weights = denominator if beta < 1 else denominator * size ** (1 - beta)
    weights = (weights / weights.amax(-1, keepdim=True)).nan_to_num(0.0)
    metric = backend.metric(plan, weights)
    ratio = torch.where(denominator > 0, numerator / denominator, 1.0)
    share = batch.step[:, None, None] * (weights / metric if not backend.is_exact(plan, factor.device) else 1.0)
    reach = share * size**exponent
    target = (current**exponent - reach) + reach * ratio  # a / b, unless it is lifted or shortened
    duals = batch.duals[mode].to(wide)
    projected = backend.into_cone(plan, target, metric, duals)
    batch.duals[mode].copy_(duals)
    # A power need not keep the order of nearly equal values, so its rounding is projected away.
    return (
        projected.to(factor.dtype)
        if exponent == 1
        else backend.into_cone(plan, (projected ** (1 / exponent)).to(factor.dtype), None)
    )
