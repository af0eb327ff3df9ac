"""The arguments of the compiled core. Each has a twin in core/interface.hpp, which describes its fields."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ... import _core
from ..._base.types import Array
from ..._orders import cone
from .. import interface


def array_of(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy()


def optional_array(tensor: Tensor | None) -> Array | None:
    return None if tensor is None else array_of(tensor)


class Cone(NamedTuple):
    size: int
    projector: _core.Projector | None
    signed: bool
    rays: Array

    @staticmethod
    def of(given: cone.Cone) -> "Cone":
        return Cone(given.size, given.plan.projector, given.signed, given.rays)


class DenseCells(NamedTuple):
    values: Array
    weights: Array | None
    scale: float


class Segments(NamedTuple):
    starts: Array
    others: Array
    values: Array
    weights: Array | None

    @staticmethod
    def of(cells: interface.Segments) -> "Segments":
        return Segments(
            array_of(cells.starts), array_of(cells.others), array_of(cells.values), optional_array(cells.weights)
        )


class Data(NamedTuple):
    shape: Sequence[int]
    dense: DenseCells | None
    listed: Sequence[Segments | None]
    absent_are_zeros: bool

    @staticmethod
    def of(cells: interface.Resident) -> "Data":
        block, dense = cells.dense, None
        if block is not None:
            dense = DenseCells(
                array_of(block.values).reshape(-1, *cells.shape), optional_array(block.weights), block.scale
            )
        listed = [None if each is None else Segments.of(each) for each in cells.listed]
        return Data(cells.shape, dense, listed, any(each.zeros for each in cells.listed if each is not None))


class UpdateBatch(NamedTuple):
    factor: Array
    gradient: Array
    curvature: Array
    per_row: bool
    sweeps: int
    is_exact: bool
    step: Array
    previous: Array | None
    momentum_before: Array | None
    momentum_after: Array | None
    lower: Array | None
    out: Array
    solved: Array | None
    change: Array


class Mode(NamedTuple):
    cone: Cone
    is_free: bool
    l1: float
    l2: float
    sweeps: int
    row_weights: Array | None


class Pooling(NamedTuple):
    mode: int
    cells: float
    floor: float
    least_loss: float


class Problem(NamedTuple):
    modes: list[Mode]
    rank: int
    split: int
    tolerance: interface.Tolerance
    is_single: bool
    is_least_squares: bool
    sums_changes: bool
    avoids_zero: bool
    may_be_rough: bool
    work: interface.Work | None
    compressed: interface.Compressed | None
    pooling: Pooling | None


class JointBatch(NamedTuple):
    multipliers: list[Array]
    damping: Array
    inner_steps: Array
    schedule: Array


class PoolBatch(NamedTuple):
    prior: Array
    previous_prior: Array
    variance: Array
    loss: Array
    posterior: Array


class StateBatch(NamedTuple):
    factors: list[Array]
    previous: list[Array]
    spare: list[Array]
    joint: JointBatch | None
    pool: PoolBatch | None
    ids: Array
    objective: Array
    measured: Array
    momentum: Array
    next_momentum: Array
    step: Array
    stalls: Array
    revivals: Array
    doubts: Array
    n_iter: Array
    converged: Array


class ProposalBatch(NamedTuple):
    factors: list[Array]
    joint: JointBatch
    gradients: list[Array]
    diagonals: list[Array]
    objective: Array
    is_settled: Array
