"""What solvers and operands hand to a backend. Factors are (restarts, rank, size)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .portable import pairs


class Quadratic(NamedTuple):
    """The model <gradient, d> + d' curvature d / 2 of the objective, for a change d of one factor.

    `gradient` is (restarts, rank, size). `curvature` is (restarts, rank, rank) if all rows share it, and
    (restarts, pairs, size) if `per_row`, packed as in `portable.pairs`.
    """

    gradient: Tensor
    curvature: Tensor
    per_row: bool

    def diagonal(self) -> Tensor:
        """(restarts, rank, size or 1)"""
        if self.per_row:
            return self.curvature[:, : self.gradient.shape[1]]
        return self.curvature.diagonal(dim1=1, dim2=2).unsqueeze(-1)

    def times(self, change: Tensor, column: int) -> Tensor:
        """One column of curvature @ change, as (restarts, size)."""
        if self.per_row:
            slots = pairs.slots(change.shape[1], change.device)[column]
            return (self.curvature.index_select(1, slots) * change).sum(1)
        return torch.bmm(self.curvature[:, column : column + 1], change)[:, 0]

    def value(self, change: Tensor) -> Tensor:
        if not self.per_row:
            return (change * torch.baddbmm(self.gradient, self.curvature, change, alpha=0.5)).sum((1, 2))
        half = (self.curvature * pairs.products(change)).sum((1, 2))
        return half + (change * (self.gradient - 0.5 * self.diagonal() * change)).sum((1, 2))


class Push(NamedTuple):
    """An extrapolation away from an earlier factor, by each restart's momentum."""

    previous: Tensor
    momentum: Tensor

    def applied_to(self, factor: Tensor) -> Tensor:
        momentum = self.momentum.to(factor.dtype)[:, None, None]
        return torch.where(momentum > 0, factor + momentum * (factor - self.previous), factor)


class Move(NamedTuple):
    """Push the starting point, sweep, then push and raise the result, and project it. Each part is optional."""

    sweeps: int
    step: Tensor  # (restarts,): scales the gradient
    before: Push | None = None
    after: Push | None = None
    lower: Tensor | None = None


class Update(NamedTuple):
    factor: Tensor
    solved: Tensor  # the sweeps' own solution, before any push
    change: Tensor  # (restarts,): the quadratic's value at `factor`


class Block(NamedTuple):
    """Dense cells as (size, outer, inner). Their model is the CP tensor of three factors."""

    values: Tensor
    weights: Tensor | None
    scale: float  # what the values are still to be multiplied by


class Segments(NamedTuple):
    """Listed cells, sorted by their index in one mode."""

    starts: Tensor  # (size + 1,): where each element's cells begin
    others: Tensor  # (other modes, cells), int32: rows of those modes' factors, laid end to end
    values: Tensor
    weights: Tensor | None
    zeros: bool  # whether each term is to be less that of a zero in its cell


class Point(NamedTuple):
    """Where a Gauss-Newton proposal begins. Lists have a tensor per mode, and the rest a number per restart."""

    factors: Sequence[Tensor]
    gradients: Sequence[Tensor]
    multipliers: Sequence[Tensor]  # of the constraints, from the last proposal
    weights: Sequence[Tensor] | None  # (restarts, 1, size): a cell's curvature is taken to be their product
    damping: Tensor
    steps: Tensor  # 0 leaves a restart as it is, and more than 1 needs a core
    tolerance: Tensor


class Proposal(NamedTuple):
    factors: list[Tensor]
    multipliers: list[Tensor]
    damping: Tensor


class CellLoss(Protocol):
    """A loss in torch operations. Compiled kernels take only its `beta`, and serve only where it has one."""

    @property
    def beta(self) -> float | None: ...

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        """The loss of each cell."""

    def terms(self, data: Tensor, model: Tensor, majorant: bool) -> tuple[Tensor, Tensor]:
        """Slope and curvature in the model, or the numerator and denominator of a multiplicative update."""


class Sorting(NamedTuple):
    """Of cells by their index in one mode. It is stable."""

    starts: Tensor  # (size + 1,): where each element's cells begin
    apply: Callable[[Tensor], Tensor]  # to a vector with one entry per cell


LeastSquares = Callable[[Sequence[Tensor], int], Quadratic]  # of the factors and a mode


class WeightedRoute(NamedTuple):
    """A quicker way to the Gaussian quadratics of a whole weighted tensor, which takes memory."""

    bytes_needed: Callable[[Sequence[int], int, int, int], int]  # of the shape, its split, the restarts and the rank
    make: Callable[[Block, int], LeastSquares]  # of the cells, in their own shape, and where to unfold them


def least_weight(dtype: torch.dtype) -> float:
    """What stands in for a weight or curvature of zero, where the others are of order one."""
    return 1e-60 if dtype == torch.float64 else 1e-24
