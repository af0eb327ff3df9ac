"""ND-HALS: exact column updates for the Gaussian loss."""

from collections.abc import Sequence

from torch import Tensor

from .._backends import Move, Push
from .._losses import Loss
from .._orders.plan import Plan
from .backtracking import effective_step
from .pg import extrapolated, update_each_mode
from .problem import Problem
from .solver import Solver
from .state import Extrapolation, State, Trial


class Hals(Solver):
    """The cycle "extrapolate every factor, then solve for each", cut so that its loss costs no pass over the data.

    The leading modes are solved and then pushed; the trailing ones are pushed and then solved. Each half
    needs one partial contraction, and each move changes one factor, so the objective changes by the value of
    that factor's quadratic. The rounding error of this sum shrinks with the step, unlike that of
    |T|^2 - 2 <T, M> + |M|^2, so it stays usable in float32 near a good fit.

    With weights or many missing cells, each quadratic costs a pass. The same exact updates are then made in
    `pg`'s sequence, which needs fewer.
    """

    name = "hals"
    has_compiled_twin = sums_changes = True

    @staticmethod
    def limitation(loss: Loss, plans: Sequence[Plan], signed: bool) -> str | None:
        return None if loss.is_gaussian else f"fits only the Gaussian loss, but the loss is {loss.name!r}"

    def step(self, state: State, iteration: int) -> Trial:
        problem = self.problem
        if not problem.is_least_squares:
            factors = update_each_mode(self, extrapolated(problem, state, 0.0), state.step)
            return self.trial(state, factors, Extrapolation(state.factors))
        walk, previous = Walk(self, state), list(state.factors)

        def push(mode: int) -> Push:
            return Push(state.own.previous[mode], state.momentum)

        leading, (first, *trailing) = halves(problem)
        for mode in leading:
            previous[mode] = walk.solve(mode, after=push(mode) if mode == leading[-1] else None)
        for mode in leading[:-1] + trailing:
            walk.move(mode, Move(0, state.step, after=push(mode)))
        walk.solve(first, before=push(first))
        for mode in trailing:
            walk.solve(mode)
        return self.trial(state, walk.factors, Extrapolation(previous), walk.change)


def halves(problem: Problem) -> tuple[list[int], list[int]]:
    """The free modes, in two groups that each share a partial contraction. The second is never empty."""
    split = min(problem.operand.split, problem.free_modes[-1])
    leading = [mode for mode in problem.free_modes if mode < split]
    return leading, problem.free_modes[len(leading) :]


class Walk:
    """Changes one factor at a time, and adds up what that does to a least-squares objective."""

    def __init__(self, solver: Solver, state: State) -> None:
        self._problem, self._sweeps, self._step = solver.problem, solver.sweeps, effective_step(state.step)
        self.factors = list(state.factors)
        self._changes: list[Tensor] = []

    @property
    def change(self) -> Tensor:
        return sum(self._changes[1:], self._changes[0])

    def move(self, mode: int, move: Move) -> Tensor:
        """Returns the sweeps' own solution."""
        problem = self._problem
        model = problem.quadratic(self.factors, mode)
        update = problem.backend.update(problem.cones[mode], self.factors[mode], model, move)
        self.jump(mode, update.factor, update.change)
        return update.solved

    def solve(self, mode: int, before: Push | None = None, after: Push | None = None) -> Tensor:
        return self.move(mode, Move(self._sweeps[mode], self._step, before, after))

    def jump(self, mode: int, factor: Tensor, change: Tensor) -> None:
        self.factors[mode] = factor
        self._changes.append(change)
