"""Convex problems: one unordered mode is free, so each row is a small problem of its own, which is solved exactly."""

import torch
from torch import Tensor

from .._backends import Move, Quadratic
from .._backends.interface import Policy
from .._base.precision import widest
from .._base.transfer import to_device
from .control import field
from .pg import lower_bound
from .problem import Problem
from .solver import Solver
from .state import Candidate, Plan, SolverState, State, with_factor

# Where a linear term may pull along a direction of no curvature, this share of the diagonal keeps the step finite.
_RIDGE = 1e-10


def only_free_mode(problem: Problem) -> int | None:
    """The mode, if the problem is convex in this way. A wholly known mode only carries a scale, unless penalised."""
    is_held = [len(cone.rays) == problem.rank and not problem.penalties for cone in problem.cones]
    free = [mode for mode in problem.free_modes if not is_held[mode]]
    return free[0] if len(free) == 1 and problem.cones[free[0]].is_separable and problem.loss.is_convex else None


class ActiveSet(Solver):
    """Newton's method. For the Gaussian loss the first step is the answer, and the others remove its rounding."""

    name = "active-set"
    needs_restarts = False

    def policy(self) -> Policy:
        return super().policy()._replace(patience=2)  # it has no momentum to wait for

    def begin(self, factors: list[Tensor], objective: Tensor) -> SolverState:
        return SolverState()

    def step(self, state: State, plan: Plan) -> Candidate:
        problem, mode = self.problem, only_free_mode(self.problem)
        assert mode is not None
        factors = state.factors if field(state.control, "n_iter").any() else self._first_point(state.factors, mode)
        wide = [factor.to(widest(factor.device)) for factor in factors]
        model = problem.penalised(problem.operand.precise_quadratic(problem.loss, wide, mode), wide[mode], mode)
        if not problem.loss.is_gaussian or mode in problem.penalties:
            model = Quadratic(model.gradient, model.curvature.clone(), model.per_row)
            model.diagonal().mul_(1 + _RIDGE)
        lower = lower_bound(wide[mode], plan) if problem.avoids_zero else None
        move = Move(0, plan.length, lower=lower, is_exact=True)
        solved = problem.backend.update(problem.cones[mode], wide[mode], model, move).factor
        factors = with_factor(factors, mode, solved.to(factors[mode].dtype))
        return Candidate(factors, state.own, problem.objective(factors))

    def _first_point(self, given: list[Tensor], mode: int) -> list[Tensor]:
        """No known column is left at zero. Least squares begins from no scores at all, which is the quickest."""
        factors = with_factor(given, mode, given[mode] * (not self.problem.loss.is_gaussian))
        for other in self.problem.free_modes:
            if other != mode:
                is_lost = ~given[other].any(-1, keepdim=True)
                rays = to_device(torch.from_numpy(self.problem.cones[other].rays), given[other])
                factors[other], factors[mode] = torch.where(is_lost, rays, given[other]), factors[mode] * ~is_lost
        return factors
