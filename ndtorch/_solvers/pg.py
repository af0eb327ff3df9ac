"""Projected gradient, scaled by curvature: ND-HALS on each row's quadratic model of the loss."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._backends import Move
from .problem import Problem
from .solver import Solver
from .state import State, Trial


class ProjectedGradient(Solver):
    """The trial's objective is measured from the cells, and a rise shrinks `state.step`."""

    name = "pg"

    def step(self, state: State, iteration: int) -> Trial:
        ahead = extrapolated(self.problem, state, 0.5 if avoids_zero(self.problem) else 0.0)
        return Trial(update_each_mode(self.problem, ahead, state.step), None, state.factors)


def avoids_zero(problem: Problem) -> bool:
    """Whether the loss may be infinite at a model of zero, which a quadratic does not see."""
    return (problem.loss.beta is None or problem.loss.beta < 2) and not problem.is_signed


def _lower_bound(factor: Tensor) -> Tensor:
    """An entry falls at most tenfold per step, until it is negligible in its row, and only then to zero."""
    negligible = (1e-6 * factor.amax(1, keepdim=True)).clamp_min(1e-15 if factor.dtype == torch.float32 else 1e-50)
    return 0.1 * factor * (factor > negligible)


def _pushed(floor: float | None, library: Any, factor: Any, previous: Any, momentum: Any) -> list[Any]:
    ahead = library.where(momentum > 0, factor + momentum * (factor - previous), factor)
    return [ahead if floor is None else library.maximum(ahead, floor * factor)]


def extrapolated(problem: Problem, state: State, floor: float) -> list[Tensor]:
    """Every free factor pushed by its momentum, to a feasible point no lower than `floor` times itself."""
    factors = list(state.factors)
    momentum = state.momentum.to(problem.operand.dtype)[:, None, None]
    for mode in problem.free_modes:
        cone, factor = problem.cones[mode], factors[mode]
        push = partial(_pushed, None if cone.signed else floor)
        (ahead,) = problem.backend.elementwise(push, factor, state.previous[mode], momentum)
        is_feasible = cone.plan.kind == "free" and not len(cone.rays)
        factors[mode] = ahead if is_feasible else problem.backend.into_cone(cone, ahead, None)
    return factors


def update_each_mode(problem: Problem, start: list[Tensor], step: Tensor) -> list[Tensor]:
    factors = list(start)
    for mode in problem.free_modes:
        move = Move(problem.sweeps[mode], step, lower=_lower_bound(factors[mode]) if avoids_zero(problem) else None)
        model = problem.quadratic(factors, mode)
        factors[mode] = problem.backend.update(problem.cones[mode], factors[mode], model, move).factor
    return factors
