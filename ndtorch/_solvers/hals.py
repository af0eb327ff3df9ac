"""ND-HALS: exact column updates for the Gaussian loss (McCormack 2025, Algorithm 1).

Hold all factors but A. Let G be the elementwise product of the other modes' Gram matrices, and M the data contracted
with those modes' columns (the MTTKRP). The loss is then tr(A G A') / 2 - <A, M> plus a constant, so column r is best at

    A[:, r] = projection onto its cone of  A[:, r] + (M[:, r] - A G[:, r]) / G[r, r].

A sweep does this for each column in turn. Several sweeps share one M (Gillis and Glineur 2012), and each iteration
starts from an extrapolated point (Ang, Cohen, Gillis and Hien 2020).
"""

from collections.abc import Sequence

from torch import Tensor

from .._backends import Extrapolation, Move
from .._backends.interface import Policy
from .._losses import Loss
from .._orders.plan import Plan as OrderPlan
from .pg import projected_newton, with_approximations
from .problem import Problem
from .solver import Solver
from .state import Candidate, Plan, State


class Hals(Solver):
    """With weights or many missing cells, each row has a G of its own, which costs a pass over the data. The same
    exact updates are then made in the sequence of projected Newton, which needs fewer passes.
    """

    name = "hals"
    is_compiled = True

    @staticmethod
    def limitation(loss: Loss, plans: Sequence[OrderPlan], signed: bool) -> str | None:
        return None if loss.is_gaussian else f"fits only the Gaussian loss, but the loss is {loss.name!r}"

    def policy(self) -> Policy:
        policy = with_approximations(super().policy(), self.problem)
        return policy._replace(sums_changes=self.problem.is_least_squares, checks_drift=True)

    def step(self, state: State, plan: Plan) -> Candidate:
        return (hals if self.problem.is_least_squares else projected_newton)(state, plan, self.sweeps)


def hals(state: State, plan: Plan, sweeps: Sequence[int]) -> Candidate:
    """The cycle "extrapolate every factor, then solve for each", cut so that its loss costs no pass over the data.

    The leading modes are solved and then extrapolated, and the trailing ones the other way round. Each half needs one
    partial contraction.
    """
    descent, previous = GaussSeidel(plan, state.factors, sweeps), list(state.factors)

    def onward(mode: int) -> Extrapolation:
        return Extrapolation(state.own.previous[mode], plan.momentum)

    leading, (first, *trailing) = halves(plan.problem)
    for mode in leading:
        previous[mode] = descent.solve(mode, after=onward(mode) if mode == leading[-1] else None)
    for mode in leading[:-1] + trailing:
        descent.move(mode, Move(0, plan.length, after=onward(mode)))
    descent.solve(first, before=onward(first))
    for mode in trailing:
        descent.solve(mode)
    return Candidate(descent.factors, state.own.updated(previous=previous), descent.change)


def halves(problem: Problem) -> tuple[list[int], list[int]]:
    """The free modes, in two groups that each share a partial contraction. The second is never empty."""
    split = min(problem.operand.split, problem.free_modes[-1])
    leading = [mode for mode in problem.free_modes if mode < split]
    return leading, problem.free_modes[len(leading) :]


class GaussSeidel:
    """Changes one factor at a time, and adds up what that does to a least-squares objective.

    Each change is the value of that factor's quadratic. The rounding error of their sum shrinks with the step, unlike
    that of |T|^2 - 2 <T, M> + |M|^2, so it stays usable in float32 near a good fit.
    """

    def __init__(self, plan: Plan, factors: Sequence[Tensor], sweeps: Sequence[int]) -> None:
        self._problem, self._sweeps, self._length = plan.problem, sweeps, plan.length
        self.factors = list(factors)
        self._changes: list[Tensor] = []

    @property
    def change(self) -> Tensor:
        return sum(self._changes[1:], self._changes[0]).to(self._length.dtype)

    def move(self, mode: int, move: Move) -> Tensor:
        """Returns the sweeps' own solution."""
        problem = self._problem
        model = problem.quadratic(self.factors, mode)
        update = problem.backend.update(problem.cones[mode], self.factors[mode], model, move)
        self.jump(mode, update.factor, update.change)
        return update.solved

    def solve(self, mode: int, before: Extrapolation | None = None, after: Extrapolation | None = None) -> Tensor:
        return self.move(mode, Move(self._sweeps[mode], self._length, before, after))

    def jump(self, mode: int, factor: Tensor, change: Tensor) -> None:
        self.factors[mode] = factor
        self._changes.append(change)
