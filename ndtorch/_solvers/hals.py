"""ND-HALS: exact column updates for the Gaussian loss."""

from torch import Tensor

from .._backends import Move, Push
from . import pg
from .problem import Problem
from .state import Batch, Trial


def step(problem: Problem, batch: Batch) -> Trial:
    """The cycle "extrapolate every factor, then solve for each", cut so that its loss costs no pass over the data.

    The leading modes are solved and then pushed; the trailing ones are pushed and then solved. Each half
    needs one partial contraction, and each move changes one factor, so the objective changes by the value of
    that factor's quadratic. The rounding error of this sum shrinks with the step, unlike that of
    |T|^2 - 2 <T, M> + |M|^2, so it stays usable in float32 near a good fit.

    With weights or missing cells, each row has its own Gram matrix and each quadratic costs a pass. The same
    exact updates are then made in `pg`'s sequence, which needs fewer.
    """
    if not problem.operand.survey.complete:
        return pg.step(problem, batch)
    factors, previous, changes = list(batch.factors), list(batch.factors), list[Tensor]()

    def move(mode: int, solve: bool, when: str | None) -> Tensor:
        push, plan = Push(batch.previous[mode], batch.momentum), problem.plans[mode]
        how = Move(solve * problem.sweeps[mode], push if when == "before" else None, push if when == "after" else None)
        factors[mode], solved, change = problem.backend.update(
            plan, factors[mode], problem.quadratic(factors, mode), batch.step, batch.duals[mode], how
        )
        changes.append(change)
        return solved

    split = min(problem.operand.split, problem.free_modes[-1])
    leading = [mode for mode in problem.free_modes if mode < split]
    first, *trailing = problem.free_modes[len(leading) :]
    for mode in leading:
        previous[mode] = move(mode, True, "after" if mode == leading[-1] else None)
    for mode in leading[:-1] + trailing:
        move(mode, False, "after")
    move(first, True, "before")
    for mode in trailing:
        move(mode, True, None)
    return Trial(factors, previous, sum(changes[1:], changes[0]))
