"""The arguments of the extension. core/solvers/interface.hpp and core/data/cells.hpp describe their fields."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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


class Csr(NamedTuple):
    starts: Array
    others: Array
    values: Array
    weights: Array | None

    @staticmethod
    def of(cells: interface.Csr) -> "Csr":
        return Csr(
            array_of(cells.starts), array_of(cells.others), array_of(cells.values), optional_array(cells.weights)
        )


class Data(NamedTuple):
    shape: Sequence[int]
    dense: DenseCells | None
    sparse: Sequence[Csr | None]
    absent_are_zeros: bool

    @staticmethod
    def of(cells: interface.Resident) -> "Data":
        block, dense = cells.dense, None
        if block is not None:
            dense = DenseCells(
                array_of(block.values).reshape(-1, *cells.shape), optional_array(block.weights), block.scale
            )
        sparse = [None if each is None else Csr.of(each) for each in cells.sparse]
        return Data(cells.shape, dense, sparse, any(each.zeros for each in cells.sparse if each is not None))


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
    regressors: Array


class Problem(NamedTuple):
    modes: list[Mode]
    rank: int
    split: int
    policy: interface.Policy
    is_single: bool
    is_least_squares: bool
    avoids_zero: bool
    compressed: interface.Compressed | None
    pooling: Pooling | None


class StateBatch(NamedTuple):
    ids: Array
    controls: Array
    factors: Any
    random_columns: Any
    own: Mapping[str, Any]  # the fields of the solver's own state


class LmBatch(NamedTuple):
    controls: Array
    factors: list[Array]
    multipliers: list[Array]
    gradients: list[Array]
    diagonals: list[Array]
