"""Projected gradient, scaled by curvature: ND-HALS on each row's quadratic model of the loss."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._backends import Move, Quadratic
from .._backends.portable import pairs
from .backtracking import effective_step, is_cautious
from .problem import Problem
from .solver import Solver
from .state import Extrapolation, State, Trial


class ProjectedGradient(Solver):
    """The trial's objective is measured from the cells, and a rise shrinks `state.step`."""

    name = "pg"
    has_compiled_twin = True

    def step(self, state: State, iteration: int) -> Trial:
        ahead = extrapolated(self.problem, state, 0.5 if self.problem.avoids_zero else 0.0)
        return self.trial(state, update_each_mode(self, ahead, state.step), Extrapolation(state.factors))


def lower_bound(factor: Tensor, step: Tensor) -> Tensor:
    """An entry falls at most tenfold per step, until it is negligible in its row, and only then to zero.

    That zero can make a cell infinitely bad however short the step is, so a cautious step does without it.
    """
    greatest = factor.amax(1, keepdim=True) * ~is_cautious(step)[:, None, None]
    negligible = (1e-6 * greatest).clamp_min(1e-15 if factor.dtype == torch.float32 else 1e-50)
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
        (ahead,) = problem.backend.elementwise(push, factor, state.own.previous[mode], momentum)
        factors[mode] = ahead if cone.is_separable else problem.backend.into_cone(cone, ahead, None)
    return factors


def _cautious(model: Quadratic, factor: Tensor, is_signed: bool, chosen: Tensor) -> Quadratic:
    """For the chosen restarts, a diagonal curvature that bounds the true one, as in multiplicative updates.

    With the slope that it includes, no entry falls further than it would under the Poisson loss's own such update.
    """
    rank = factor.shape[1]
    size = torch.ones_like(factor) if is_signed else factor.clamp_min(1e-12)
    first, second = pairs.ends(rank, factor.device)[:, rank:]
    bends = model.curvature.abs()
    bound = bends[:, :rank] * size + (0.0 if is_signed else model.gradient.clamp_min(0))
    for own, other in ((first, second), (second, first)):
        belongs = (own == torch.arange(rank, device=factor.device)[:, None]).to(factor.dtype)
        bound = bound + belongs @ (bends[:, rank:] * size.index_select(1, other))
    diagonal = torch.nn.functional.pad(bound / size, (0, 0, 0, len(first)))
    return model._replace(curvature=torch.where(chosen[:, None, None], diagonal, model.curvature))


def update_each_mode(solver: Solver, start: list[Tensor], step: Tensor) -> list[Tensor]:
    problem, factors = solver.problem, list(start)
    cautious, length = is_cautious(step), effective_step(step)
    for mode in problem.free_modes:
        cone, model = problem.cones[mode], problem.quadratic(factors, mode)
        if model.per_row and problem.backend.may_hold(cautious):
            model = _cautious(model, factors[mode], cone.signed, cautious)
        move = Move(
            solver.sweeps[mode], length, lower=lower_bound(factors[mode], step) if problem.avoids_zero else None
        )
        factors[mode] = problem.backend.update(cone, factors[mode], model, move).factor
    return factors
