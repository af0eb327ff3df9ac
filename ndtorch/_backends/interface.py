"""What solvers and operands hand to a backend. Factors are (restarts, rank, size)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.types import Array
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
    is_exact: bool = False  # in place of sweeps, go `step` of the way to each row's minimiser; for an unordered mode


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


class Resident(NamedTuple):
    """A whole tensor in memory. With both kinds of cells, the listed ones are the gaps of the dense ones."""

    shape: tuple[int, ...]
    dense: Block | None  # in that shape, or with a leading axis if each restart has a tensor of its own
    listed: Sequence[Segments | None]  # sorted by each mode, or empty


class Compressed(NamedTuple):
    """The data, in the operand's units, are nearly `core` times a basis in each mode.

    A mode that is longer than the core has an arm: the data in the other modes' bases, less what its own holds.
    """

    core: Array
    bases: list[Array | None]  # (directions, size), with orthonormal rows; None for a mode that is kept whole
    arms: list[Array | None]  # (cells of the core's other modes, size)


class Tolerance(NamedTuple):
    """When a change in the objective counts as none."""

    relative: float  # as a share of the objective; with zero, no restart ends early
    floor: float  # a change that is negligible however small the objective is
    epsilon: float  # of the factors' dtype
    magnitude: float  # the order of the loss of a useless model


class Work(NamedTuple):
    """Of one restart's iteration, counted in nanoseconds of a typical core."""

    block: float  # of block descent
    joint: float  # with joint steps, apart from those steps
    joint_step: float  # one of them
    warm_up: int  # iterations of block descent, with which every restart begins


class Sorting(NamedTuple):
    """Of cells by their index in one mode. It is stable."""

    starts: Tensor  # (size + 1,): where each element's cells begin
    apply: Callable[[Tensor], Tensor]  # to a vector with one entry per cell


class KernelLost(RuntimeError):
    """A fused kernel has failed for good. Its work is too large for the portable code, and must be cut anew."""


def least_weight(dtype: torch.dtype) -> float:
    """What stands in for a weight or curvature of zero, where the others are of order one."""
    return 1e-60 if dtype == torch.float64 else 1e-24
