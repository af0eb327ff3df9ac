"""The solvers by name, and what "auto" means."""

from typing import Literal

from .._losses import Loss
from . import work
from .active_set import ActiveSet, only_free_mode
from .gn import MOST_UNKNOWNS, GaussNewton
from .hals import Hals
from .mu import MultiplicativeUpdates
from .pg import ProjectedNewton
from .pooling import Pooling
from .problem import Problem
from .solver import Solver

SolverName = Literal["auto", "gn", "hals", "pg", "mu", "active-set", "em"]
SOLVERS: dict[str, type[Solver]] = {
    each.name: each for each in (GaussNewton, Hals, ProjectedNewton, MultiplicativeUpdates, ActiveSet, Pooling)
}


def block_descent(loss: Loss) -> type[Solver]:
    """The solver that always applies, and needs the least memory of those that "auto" may choose."""
    return Hals if loss.is_gaussian else ProjectedNewton


def why_no_lm_steps(problem: Problem) -> str | None:
    if (unknowns := max(len(problem.free_modes) - 1, 1) * problem.rank**2) > MOST_UNKNOWNS:
        return f"each step would solve for (free modes - 1) x rank**2 = {unknowns:,} unknowns, over {MOST_UNKNOWNS:,}"
    return None


def choose_solver(name: str, problem: Problem) -> type[Solver]:
    """The choice depends on neither the storage, the backend nor the threads, so that all follow one path.

    On a device, Levenberg-Marquardt steps are tried only if they run there, or if many on the host share one wait.
    """
    if problem.pooled is not None:
        return Pooling
    if name in ("auto", ActiveSet.name) and only_free_mode(problem) is not None:
        return ActiveSet
    if name == ActiveSet.name:
        raise ValueError(
            f"solver={name!r} needs a convex loss and one unordered mode, with all others fixed or wholly known; use "
            "solver='auto'"
        )
    if name not in ("auto", "gn"):
        return SOLVERS[name]
    can_step = len(problem.free_modes) > 0 and why_no_lm_steps(problem) is None
    shares_waits = problem.is_least_squares or problem.operand.device.type == "cpu"
    may_pay = can_step and problem.rank > 1 and (shares_waits or work.steps_on_the_device(problem))
    return GaussNewton if can_step and (name == "gn" or may_pay) else block_descent(problem.loss)
