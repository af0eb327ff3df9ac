"""What solvers and operands hand to a backend. Factors are (restarts, rank, size)."""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.types import Array
from .portable import packed


class Quadratic(NamedTuple):
    """The model <gradient, d> + d' curvature d / 2 of the objective, for a change d of one factor.

    `gradient` is (restarts, rank, size). `curvature` is (restarts, rank, rank) if all rows share it, and
    (restarts, packed, size) if `per_row`, packed as in `portable.packed`.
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
            slots = packed.indices(change.shape[1], change.device)[column]
            return (self.curvature.index_select(1, slots) * change).sum(1)
        return torch.bmm(self.curvature[:, column : column + 1], change)[:, 0]

    def value(self, change: Tensor) -> Tensor:
        if not self.per_row:
            return (change * torch.baddbmm(self.gradient, self.curvature, change, alpha=0.5)).sum((1, 2))
        half = (self.curvature * packed.products(change)).sum((1, 2))
        return half + (change * (self.gradient - 0.5 * self.diagonal() * change)).sum((1, 2))


class Second(enum.Enum):
    """What a pass over the cells gives for each row of a factor, beside its gradient."""

    HESSIAN = "hessian"  # packed
    DIAGONAL = "diagonal"  # of that
    MAJORANT = "majorant"  # the denominator of a multiplicative update, whose numerator takes the gradient's place

    def height(self, rank: int) -> int:
        return packed.size(rank) if self is Second.HESSIAN else rank


class Extrapolation(NamedTuple):
    """An extrapolation away from an earlier factor, by each restart's momentum."""

    previous: Tensor
    momentum: Tensor

    def applied_to(self, factor: Tensor) -> Tensor:
        momentum = self.momentum.to(factor.dtype)[:, None, None]
        return torch.where(momentum > 0, factor + momentum * (factor - self.previous), factor)


class Move(NamedTuple):
    """Extrapolate the start, sweep, then extrapolate and raise the result, and project it. Each part is optional."""

    sweeps: int
    step: Tensor  # (restarts,): scales the gradient
    before: Extrapolation | None = None
    after: Extrapolation | None = None
    lower: Tensor | None = None
    is_exact: bool = False  # in place of sweeps, go `step` of the way to each row's minimiser; for an unordered mode


class Update(NamedTuple):
    factor: Tensor
    solved: Tensor  # the sweeps' own solution, before any extrapolation
    change: Tensor  # (restarts,): the quadratic's value at `factor`


class Block(NamedTuple):
    """Dense cells as (size, outer, inner). Their model is the CP tensor of three factors."""

    values: Tensor
    weights: Tensor | None
    scale: float  # what the values are still to be multiplied by


class Csr(NamedTuple):
    """Stored cells, sorted by their index in one mode."""

    starts: Tensor  # (size + 1,): where each element's cells begin
    others: Tensor  # (other modes, cells), int32: rows of those modes' factors, laid end to end
    values: Tensor
    weights: Tensor | None
    zeros: bool  # whether each term is to be less that of a zero in its cell


class Resident(NamedTuple):
    """A whole tensor in memory. With both kinds of cells, the stored ones are the gaps of the dense ones."""

    shape: tuple[int, ...]
    dense: Block | None  # in that shape, or with a leading axis if each restart has a tensor of its own
    sparse: Sequence[Csr | None]  # sorted by each mode, or empty


class Compressed(NamedTuple):
    """The data, in the operand's units, are nearly `core` times a basis in each mode.

    A mode that is longer than the core has a residual: the data in the other modes' bases, less what its own holds.
    """

    core: Array
    bases: list[Array | None]  # (directions, size), with orthonormal rows; None for a mode that is kept whole
    residuals: list[Array | None]  # (cells of the core's other modes, size)


class Tolerance(NamedTuple):
    """When a change in the objective counts as none."""

    relative: float  # as a share of the objective; with zero, no restart ends early
    floor: float  # a change that is negligible however small the objective is
    epsilon: float  # of the factors' dtype
    magnitude: float  # the order of the loss of a useless model


class Work(NamedTuple):
    """Of one restart's iteration, counted in nanoseconds of a typical core."""

    block_descent: float
    lm_iteration: float  # one with Levenberg-Marquardt steps, apart from those steps
    lm_step: float
    warm_up: int  # iterations of block descent, with which every restart begins


class Kronecker(enum.IntEnum):
    """When the Kronecker approximation may stand in for the Hessian, as in core/control/precision.hpp."""

    NEVER = 0
    ALWAYS = 1
    ALTERNATING = 2


class Policy(NamedTuple):
    """What step control must know of a solver and its problem."""

    tolerance: Tolerance
    greatest_component: float  # a restart with a greater one has diverged
    rebalances: bool  # whether columns may be rescaled and reinitialized between iterations
    patience: int = 5  # how many stalled iterations end a restart; momentum needs a few to build up
    has_majorizer: bool = True  # whether it has a diagonal majorizer to fall back on
    sums_changes: bool = False  # whether a candidate comes with the objective's change, and not its value
    checks_drift: bool = False  # whether rounding may build up in its objective
    is_variational: bool = False  # whether its objective is a bound, which a start lacks
    may_approximate: bool = False  # whether it may use mixed precision and an inexact Hessian far from the end
    has_float32_objective: bool = False  # whether such an iteration computes the objective in float32 too
    kronecker: Kronecker = Kronecker.NEVER
    work: Work | None = None  # if it takes Levenberg-Marquardt steps
    has_tucker_core: bool = False
    early_exchanges_from: int | None = None  # the iteration from which it may ask for one before it has converged


class Sorting(NamedTuple):
    """Of cells by their index in one mode. It is stable."""

    starts: Tensor  # (size + 1,): where each element's cells begin
    apply: Callable[[Tensor], Tensor]  # to a vector with one entry per cell


class KernelLost(RuntimeError):
    """A fused kernel has failed for good. Its work is too large for the portable code, and must be cut anew."""


def least_weight(dtype: torch.dtype) -> float:
    """What stands in for a weight or curvature of zero, where the others are of order one."""
    return 1e-60 if dtype == torch.float64 else 1e-24
