"""What the loop asks of an update rule."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from .._backends.interface import Compressed, Policy, Tolerance
from .._backends.native.records import Pooling
from .._base.types import Array
from .._losses import Loss
from .._orders.plan import Plan as OrderPlan
from .control import StepControl
from .problem import Problem
from .redundancy import iterations_of_a_hard_fit
from .state import Candidate, MomentumState, Plan, SolverState, State

# A component of so many times the greatest datum has diverged. The rest of the dtype's range is left for its norms.
_DIVERGENCE = {torch.float32: 2.0**64, torch.float64: 2.0**256}
_HEADROOM = 2.0**16
_ROUNDING_OF_A_FIT = 4  # times eps**2 * magnitude: the loss that is left when factors are rounded


class Solver(ABC):
    name: ClassVar[str]
    needs_row_hessians: ClassVar[bool] = True  # unless the loss is Gaussian and the data are complete
    is_compiled: ClassVar[bool] = False  # whether core/solvers/iteration.hpp has its update rule too
    needs_restarts: ClassVar[bool] = True

    compressed: Compressed | None = None  # if it takes Levenberg-Marquardt steps on a Tucker core
    pooling: Pooling | None = None  # if a mode is pooled
    defers_until: int | None = None  # the first iteration that needs `catch_up`, while that is still to be called

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.sweeps = problem, problem.sweeps
        epsilon = torch.finfo(problem.operand.dtype).eps
        floor = tol * problem.exact_fit + _ROUNDING_OF_A_FIT * epsilon**2 * problem.magnitude
        self.tolerance = Tolerance(tol, floor, epsilon, problem.magnitude)

    def policy(self) -> Policy:
        """How step control is to treat this rule."""
        problem, operand = self.problem, self.problem.operand
        greatest_datum = max(operand.survey.high, -operand.survey.low, operand.unit) / operand.unit
        greatest = min(_DIVERGENCE[operand.dtype] * greatest_datum, torch.finfo(operand.dtype).max / _HEADROOM)
        return Policy(
            self.tolerance,
            greatest,
            rebalances=len(problem.free_modes) > 1 and not problem.penalties,
            early_exchanges_from=iterations_of_a_hard_fit(problem.rank) if problem.exchanges else None,
        )

    @cached_property
    def control(self) -> StepControl:
        return StepControl(self.policy())

    @staticmethod
    def limitation(loss: Loss, plans: Sequence[OrderPlan], signed: bool) -> str | None:
        """What this solver is confined to, if that rules the problem out."""
        return None

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        """Bytes beyond the state of every solver: for one thread, and per restart."""
        return 0, 0

    def bytes_per_restart(self) -> int:
        """Beyond `workspace`, for what it has chosen after seeing the problem."""
        return 0

    def catch_up(self) -> None:  # noqa: B027
        """Make the preparations that a short fit does without."""

    def begin(self, factors: list[Tensor], objective: Tensor) -> SolverState:
        """Its own state, before the first iteration."""
        return MomentumState(factors)

    @abstractmethod
    def step(self, state: State, plan: Plan) -> Candidate:
        """Feasible factors for every restart."""

    def kept_state(self, state: State, candidate: Candidate, is_accepted: Tensor) -> SolverState:
        """Its own state, if some candidates were rejected."""
        return candidate.own

    def loss_terms(self, state: State, candidate: Candidate) -> Tensor:
        """What `loss_change` needs to know from the device."""
        penalty = self.problem.penalty
        return penalty(state.factors) - penalty(candidate.factors) if self.problem.penalties else penalty(state.factors)

    def loss_change(self, objective_change: Array, terms: Array) -> Array:
        """Of an accepted candidate, for the history."""
        return objective_change + terms
