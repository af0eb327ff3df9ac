"""Gauss-Newton: a damped step in all factors at once, followed by one iteration of block descent.

Monotone columns are nearly collinear, so block descent alone crawls along a valley. The joint step follows it.
Where the data compress, an iteration takes many such steps on their core, which reads no data. Either way the
iteration ends on the real data, and is kept only if the real objective fell.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._backends import Move, Quadratic
from .._backends.host import newton_proposer
from .._backends.interface import Point, Proposal
from .._operands.base import without
from .hals import Hals, Walk, halves
from .pg import ProjectedGradient, avoids_zero, update_each_mode
from .problem import Penalty, Problem
from .solver import Solver
from .state import MOST_INNER_STEPS, State, Trial

MOST_UNKNOWNS = 2048  # free modes x rank**2: the size of the system that each step factors
_WARM_UP = 20  # iterations of block descent before the first step
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e2
# Joint steps gain little where the residual is large, so spells of them take turns with spells of block descent.
_JOINT_ON_A_CORE, _JOINT_ALONE, _BLOCKWISE = 8, 60, 60  # iterations


class GaussNewton(Solver):
    name = "gn"

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem, tol)
        self.accumulates_loss = problem.is_least_squares
        self._block_descent = (Hals if problem.loss.beta == 2 else ProjectedGradient)(problem, tol)
        penalties = [problem.penalties.get(mode, Penalty()) for mode in range(len(problem.cones))]
        self._proposer = newton_proposer(problem.cones, problem.rank, problem.free_modes, penalties, problem.compressed)
        self._has_core = problem.compressed is not None
        self._first, self._joint = (0, _JOINT_ON_A_CORE) if self._has_core else (_WARM_UP, _JOINT_ALONE)

    def _turn(self, iteration: int) -> int:
        """Counts from 0 through a spell of joint steps, and on through the block descent that follows it."""
        return (iteration - self._first) % (self._joint + _BLOCKWISE)

    def _descends_on_the_core(self, iteration: int) -> bool:
        return self._has_core and self._turn(iteration) < self._joint

    def patience(self, iteration: int) -> int:
        return 2 if self._descends_on_the_core(iteration) else super().patience(iteration)

    def upkeep_turn(self, iteration: int) -> int:
        return iteration + 1 if self._descends_on_the_core(iteration) else super().upkeep_turn(iteration)

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        stacked = 8 * rank * (sum(sizes) + 8 * len(sizes))
        per_thread = 8 * (len(sizes) * rank * rank + 8) ** 2 + 11 * stacked
        return torch.get_num_threads() * per_thread + 5 * stacked, 5 * stacked

    def step(self, state: State, iteration: int) -> Trial:
        turn = self._turn(iteration)
        if turn >= self._joint:
            has_no_past = turn == self._joint  # `previous` still holds the multipliers
            return self._block_descent.step(replace(state, previous=state.factors) if has_no_past else state, iteration)
        leading, trailing = halves(self.problem)
        models = {mode: self.problem.quadratic(state.factors, mode) for mode in trailing + leading}
        point = self._point(state, models, is_fresh=turn == 0)
        proposal = self._proposer.propose(point, _WARM_UP if iteration == 0 else 0)
        if self.problem.is_least_squares:
            factors, change = self._walk(state, models, proposal)
        else:
            factors = update_each_mode(self.problem, self._guarded(state, proposal), state.step)
            change = self.problem.objective(factors) - state.objective

        fell, many = change <= 0, self._has_core & (state.inner_steps >= 2)
        eased = torch.where(many, proposal.damping, state.damping / 3)
        damping = torch.where(fell, eased, state.damping * 6).clamp(_LEAST_DAMPING, _MOST_DAMPING)
        inner_steps = torch.where(fell, 2 * state.inner_steps, state.inner_steps / 4).clamp(0.5, MOST_INNER_STEPS)
        return Trial(factors, change, proposal.multipliers, damping, inner_steps)

    def _point(self, state: State, models: dict[int, Quadratic], is_fresh: bool) -> Point:
        factors, problem = state.factors, self.problem
        gradients = [models[mode].gradient if mode in models else factor for mode, factor in enumerate(factors)]
        steps = state.inner_steps.clamp_min(1) if self._has_core else torch.ones_like(state.step)
        steps = torch.where(state.step > 0.1, steps, 0.0)  # after several failures, block descent alone must do
        weights = None if problem.is_least_squares else _product_curvature(factors, models)
        # Per step, so that the few which end a descent add up to a stalled iteration.
        tolerance = self.tol / 3 * (state.objective.abs() + 1e-9 * problem.magnitude)
        multipliers = [-gradient for gradient in gradients] if is_fresh else state.previous
        return Point(factors, gradients, multipliers, weights, state.damping, steps, tolerance)

    def _walk(self, state: State, models: dict[int, Quadratic], proposal: Proposal) -> tuple[list[Tensor], Tensor]:
        """Move to the proposal mode by mode, and then solve for each. That takes two partial contractions."""
        problem, walk = self.problem, Walk(self.problem, state)
        for mode in problem.free_modes:
            model = models[mode] if mode == problem.free_modes[0] else problem.quadratic(walk.factors, mode)
            walk.jump(mode, proposal.factors[mode], model.value(proposal.factors[mode] - walk.factors[mode]))
        leading, trailing = halves(problem)
        polishes = (state.inner_steps < 2) | (not self._has_core)  # steps on a core have had their block descent
        for mode in trailing + leading if problem.backend.may_hold(polishes) else ():
            walk.move(mode, Move(problem.sweeps[mode], state.step * polishes))
        return walk.factors, walk.change.to(state.objective.dtype)

    def _guarded(self, state: State, proposal: Proposal) -> list[Tensor]:
        """Where a model of zero may be infinitely bad, no entry falls more than tenfold."""
        if not avoids_zero(self.problem):
            return proposal.factors
        return [torch.maximum(new, 0.1 * old) for new, old in zip(proposal.factors, state.factors, strict=True)]


def _product_curvature(factors: list[Tensor], models: dict[int, Quadratic]) -> list[Tensor]:
    """One (restarts, 1, size) vector per mode, whose product stands in for the cells' curvature.

    Proportional fitting gives each row of each factor the trace of its true curvature.
    """
    squares = [factor.square() for factor in factors]
    weights = [torch.ones_like(factor[:, :1]) for factor in factors]
    lengths = [square.sum(-1, keepdim=True) for square in squares]
    traces = {mode: model.diagonal().sum(1, keepdim=True) for mode, model in models.items()}
    for mode in [*traces] * 2:
        others = functools.reduce(torch.mul, without(lengths, mode), torch.ones_like(lengths[mode]))
        fitted = (traces[mode] / others.sum(1, keepdim=True)).nan_to_num(1.0, 1.0).expand_as(weights[mode])
        weights[mode] = fitted.clamp(min=1e-12 * fitted.amax(-1, keepdim=True)).clamp_min(1e-30)
        lengths[mode] = (squares[mode] * weights[mode]).sum(-1, keepdim=True)
    return weights
