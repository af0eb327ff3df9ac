"""What the loop asks of an update rule."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from .._backends.interface import Compressed, Tolerance, Work
from .._backends.native.records import Pooling
from .._losses import Loss
from .._orders.plan import Plan
from .backtracking import effective_step
from .problem import Problem
from .state import Extrapolation, SolverState, State, Trial


class Solver(ABC):
    name: ClassVar[str]
    needs_row_curvature: ClassVar[bool] = True  # unless the loss is Gaussian and the data are complete
    has_compiled_twin: ClassVar[bool] = False  # in core/kernels/runner.hpp
    needs_restarts: ClassVar[bool] = True
    allows_upkeep: ClassVar[bool] = True  # whether columns may be rescaled and revived between iterations
    patience: ClassVar[int] = 5  # how many stalled iterations in a row end a restart

    sums_changes = False  # whether the objective is a running sum, which rounding can lead astray
    work: Work | None = None  # if it takes joint steps
    compressed: Compressed | None = None  # if it takes them on a core
    pooling: Pooling | None = None  # if a mode is pooled
    defers_until: int | None = None  # the first iteration that needs `catch_up`, while that is still to be called

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.sweeps = problem, problem.sweeps
        epsilon = torch.finfo(problem.operand.dtype).eps
        floor = tol * problem.exact_fit + 4 * epsilon**2 * problem.magnitude
        self.tolerance = Tolerance(tol, floor, epsilon, problem.magnitude)

    @staticmethod
    def limitation(loss: Loss, plans: Sequence[Plan], signed: bool) -> str | None:
        """What this solver is confined to, if that rules the problem out."""
        return None

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        """Bytes beyond the state of every solver: in all, and per restart."""
        return 0, 0

    def catch_up(self) -> None:  # noqa: B027
        """Make the preparations that a short fit does without."""

    def begin(self, factors: list[Tensor], objective: Tensor) -> SolverState:
        """Its own state, before the first iteration."""
        return Extrapolation(factors)

    @abstractmethod
    def step(self, state: State, iteration: int) -> Trial:
        """Feasible factors for every restart. `iteration` counts from 0."""

    def trial(self, state: State, factors: list[Tensor], own: SolverState, change: Tensor | None = None) -> Trial:
        """Its objective is measured from the cells, unless its `change` is known."""
        length, patience = effective_step(state.step), torch.full_like(state.stalls, self.patience)
        if change is None:
            objective = self.problem.objective(factors)
            return Trial(factors, objective, objective - state.objective, own, length, patience, state.momentum)
        change = change.to(state.objective.dtype)
        return Trial(factors, state.objective + change, change, own, length, patience, state.momentum)

    def settled(
        self, state: State, trial: Trial, accepted: Tensor, factors: list[Tensor], change: Tensor
    ) -> tuple[SolverState, Tensor]:
        """Once a trial is judged, and has left these factors and this change: its own state, and the loss's change."""
        if self.problem.penalties:
            change = change + self.problem.penalty(state.factors) - self.problem.penalty(factors)
        return trial.own, change
