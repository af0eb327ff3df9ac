"""What the loop asks of an update rule."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from .._operands.losses import Loss
from .problem import Problem
from .state import State, Trial

_PERIOD = 5


class Solver(ABC):
    name: ClassVar[str]
    needs_row_curvature: ClassVar[bool] = True  # unless the loss is Gaussian and the data are complete

    accumulates_loss = False  # whether the objective is a running sum of changes, which rounding can lead astray

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol

    @staticmethod
    def limitation(loss: Loss, signed: bool) -> str | None:
        """What this solver is confined to, if that rules the problem out."""
        return None

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        """Bytes beyond the state of every solver: in all, and per restart."""
        return 0, 0

    def patience(self, iteration: int) -> int:
        """How many stalled iterations in a row end a restart."""
        return _PERIOD

    def upkeep_turn(self, iteration: int) -> int:
        """0, unless revivals and the host's look at a device are to follow this iteration. Then a number that grows."""
        return 0 if (iteration + 1) % _PERIOD else (iteration + 1) // _PERIOD

    @abstractmethod
    def step(self, state: State, iteration: int) -> Trial:
        """Feasible factors for every restart. `iteration` counts from 0."""
