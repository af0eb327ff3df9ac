"""Reading tensors and orders, applying matrices along modes, and the limit on sizes."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs import labelled
from .._inputs.axes import Axis, name_cell
from .._inputs.data import Data, read_data
from .._inputs.orders import read_orders, read_orders_of_factors
from .._operands.cells import DenseCells, SparseCells
from .._orders.constraints import ResolvedOrder, plan_of
from .._orders.poset import Poset

LIMIT = 100_000
_ENTRIES_PER_ITEM = 200
_SECONDS = 8.0  # that a search may take under the default limit
_MOST_SPARSE_CELLS = 1 << 24
CP = tuple[Array, list[Array]]


class LimitError(ValueError):
    """An answer would have more than `limit` rays, facets or terms, or more than 200 * `limit` entries.

    A search whose length cannot be foreseen raises it after 8 seconds per 100,000 of `limit`.
    """


class Deadline:
    def __init__(self, limit: int) -> None:
        self._limit, self._seconds = limit, _SECONDS * max(checks.integer("limit", limit, 1) / LIMIT, 1)
        self._end = time.monotonic() + self._seconds

    def has_passed(self) -> bool:
        return time.monotonic() > self._end

    def check(self) -> None:
        if self.has_passed():
            raise LimitError(
                f"this takes more than the {self._seconds:.0f} s of limit={self._limit:,}; raise limit to go on"
            )


def most_items(limit: int, length: int) -> int:
    """How many items of this length the limit allows."""
    return min(checks.integer("limit", limit, 1), _ENTRIES_PER_ITEM * limit // max(length, 1))


def check_limit(limit: int, count: int, what: str, length: int = 1) -> None:
    if count > most_items(limit, length):
        needed = max(count, -(-count * length // _ENTRIES_PER_ITEM))
        size = f" of {length:,} entries each" if needed > count else ""
        raise LimitError(f"this takes at least {count:,} {what}{size}, past limit={limit:,}; raise limit to go on")


def check_poset(poset: Any) -> Poset:
    if not isinstance(poset, Poset):
        raise TypeError(f"poset must be a Poset, such as Poset.chain(n), but got {poset!r}")
    return poset


def _as_poset(order: ResolvedOrder, size: int, axis: Axis) -> Poset:
    if not (order is None or isinstance(order, Poset) or order in ("increasing", "decreasing")):
        raise ValueError("unimodal columns form no convex cone, so this does not apply; fix a peak by Poset.umbrella")
    labels = axis.labels or (order._labels if isinstance(order, Poset) else None)
    return Poset._from_covers(size, labels, plan_of(order, size).edges)


def read_posets(
    orders: Any, shape: Sequence[int] | None, axes: Sequence[Axis] | None = None, lenient: bool = False
) -> list[Poset]:
    """One poset per mode. Without `shape`, every order must be one already."""
    if shape is None:
        orders = [orders] if isinstance(orders, Poset) else orders
        if (
            isinstance(orders, Mapping)
            or not isinstance(orders, Sequence)
            or not all(isinstance(each, Poset) for each in orders)
        ):
            raise TypeError(f"orders must be a sequence of Posets unless shape gives their sizes, but got {orders!r}")
        shape = [len(each) for each in orders]
    if not len(shape):
        raise ValueError("orders must have at least one mode, but has none")
    shape = [checks.integer("the size of each mode", size, 1) for size in shape]
    axes = axes or [Axis()] * len(shape)
    return [
        _as_poset(*mode)
        for mode in zip(
            (read_orders_of_factors if lenient else read_orders)(orders, shape, axes), shape, axes, strict=True
        )
    ]


def read_tensor(tensor: Any, orders: Any) -> tuple[Array, list[Poset], Data]:
    """The cells in float64, and a poset per mode that carries the caller's labels."""
    data = read_data(tensor)
    if math.prod(data.cells.shape) > _MOST_SPARSE_CELLS and isinstance(data.cells, SparseCells):
        raise TypeError(f"tensor is sparse, with {math.prod(data.cells.shape):.3g} cells, but must be dense here")
    cells = data.cells.by_slabs() if isinstance(data.cells, SparseCells) else data.cells
    assert isinstance(cells, DenseCells)
    if cells.weights is not None:
        raise ValueError("tensor has weights, which have no meaning here; pass its values alone")
    values = np.array(to_numpy(cells.values[cells.whole]), dtype=np.float64, order="C")
    if cells.hidden is not None:
        values[cells.hidden] = np.nan
    if not np.isfinite(values).all():
        cell = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(
            f"tensor must be finite and complete, but its cell {name_cell(data.axes, cell)} is {values[*cell]}"
        )
    return values, read_posets(orders, values.shape, data.axes), data


def read_tolerance(tol: float | None, data: Data) -> float:
    """The default forgives the rounding of the tensor's own dtype."""
    default = 1e-6 if data.dtype == torch.float32 else 1e-10
    return default if tol is None else checks.nonnegative("tol", tol)


def like(values: Array, tensor: Any, data: Data) -> Any:
    """`values` in the container and precision that the caller's tensor came in."""
    result = torch.from_numpy(np.ascontiguousarray(values)).to(data.dtype)
    if labelled.is_labelled(tensor):
        return labelled.relabel(result.numpy(), data.axes, tensor)
    return result.numpy() if data.device is None else result.to(data.device)


def along(matrices: Sequence[Any], tensor: Array) -> Array:
    """Multiply each mode by its matrix: dense, sparse, or None for the identity."""
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            moved = np.moveaxis(tensor, mode, 0)
            tensor = np.moveaxis((matrix @ unfold(tensor, mode)).reshape(-1, *moved.shape[1:]), 0, mode)
    return tensor


def unfold(tensor: Array, mode: int) -> Array:
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
