"""The solvers by name, and what "auto" means."""

import math
from typing import Literal

from .._operands.losses import Loss
from .gn import MOST_UNKNOWNS, GaussNewton
from .hals import Hals
from .mu import MultiplicativeUpdates
from .pg import ProjectedGradient
from .problem import Problem
from .solver import Solver

SolverName = Literal["auto", "gn", "hals", "pg", "mu"]
SOLVERS: dict[str, type[Solver]] = {
    each.name: each for each in (GaussNewton, Hals, ProjectedGradient, MultiplicativeUpdates)
}
_PROJECTION_COST = {"free": 1, "chain": 15, "unimodal": 50, "forest": 40, "graph": 150}  # nanoseconds per element


def block_descent(loss: Loss) -> type[Solver]:
    """The solver that always applies, and needs the least memory of those that "auto" may choose."""
    return Hals if loss.beta == 2 else ProjectedGradient


def choose_solver(name: str, problem: Problem, restarts: int) -> type[Solver]:
    """The choice depends on neither the storage nor the backend, so that all follow one path."""
    if name not in ("auto", "gn"):
        return SOLVERS[name]
    can_step = 0 < len(problem.free_modes) * problem.rank**2 <= MOST_UNKNOWNS
    return (
        GaussNewton
        if can_step and (name == "gn" or _joint_steps_pay(problem, restarts))
        else block_descent(problem.loss)
    )


def _joint_steps_pay(problem: Problem, restarts: int) -> bool:
    """A step does the work of five or more iterations where columns are nearly collinear, and otherwise of one."""
    cones, rank = [problem.cones[mode] for mode in problem.free_modes], problem.rank
    if len(cones) < 2 or rank < 3 or not problem.is_least_squares:
        return False
    # Nanoseconds per restart on one core. The calls' own cost is shared among a batch of restarts.
    projections = [rank * cone.size * _PROJECTION_COST[cone.plan.kind] for cone in cones]
    sweeps = sum(problem.sweeps[mode] * cost for mode, cost in zip(problem.free_modes, projections, strict=True))
    rows, unknowns = sum(cone.size for cone in cones), len(cones) * rank**2
    iteration = 0.4 * rank * math.prod(problem.operand.shape) + 3 * rank**2 * rows + sweeps
    iteration += 300_000 if restarts <= 64 else 20_000_000 / restarts
    step = 40_000 + 0.03 * unknowns**3 + 7 * unknowns**2 + 15 * rank**2 * rows + 25 * sum(projections)
    is_ordered = any(cone.plan.kind != "free" for cone in cones)
    return step < (2.0 if is_ordered else 0.7) * iteration and problem.compressed is not None
