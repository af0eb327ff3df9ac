"""The caller's tensor, in whatever container, as cells with labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import checks
from .._base.arrays import real_array, working_dtype
from .._operands.cells import Cells, DenseCells, SparseCells
from . import labelled, long, sparse
from .axes import Axis
from .frames import as_pandas
from .sliced import Sliced, is_sliced, is_sparse_in_a_file

Absent = Literal["zero", "missing"]
_UNCOUNTED_BYTES = 1 << 20  # a copy this small is lost in the interpreter's own memory


class _Unspecified(str):
    """The default of `absent`. It reads as "zero", but leaves a long table's absent rows missing."""


UNSPECIFIED: Any = _Unspecified("zero")


class Layout(NamedTuple):
    shape: tuple[int, ...]
    axes: Sequence[Axis]

    @property
    def names(self) -> list[Any]:
        return [axis.name for axis in self.axes]


@dataclass(frozen=True)
class Data:
    cells: Cells
    axes: Sequence[Axis]
    dtype: torch.dtype
    device: torch.device | None  # None: the caller gave no tensor, and gets NumPy back
    absent: str | None = None  # None if the container has no absent cells
    copied_bytes: int = 0  # an upper bound on what reading took

    @property
    def layout(self) -> Layout:
        return Layout(self.cells.shape, self.axes)


class _Copies:
    """Counts the memory that reading takes, and refuses before it passes the limit. The fit needs as much again."""

    def __init__(self, limit: float | None) -> None:
        self._limit = None if limit is None else checks.nonnegative("memory_limit", limit)
        self.nbytes = 0

    def has_room(self, nbytes: int) -> bool:
        return self._limit is None or 2 * (self.nbytes + nbytes) <= self._limit

    def reserve(self, nbytes: int) -> None:
        self.nbytes += nbytes if nbytes > _UNCOUNTED_BYTES else 0
        if self._limit is not None and 2 * self.nbytes > self._limit:
            remedy = "pass an array, a CSR matrix or a coalesced sparse tensor, which need no copy"
            raise checks.too_little_memory(2 * self.nbytes, int(self._limit), remedy)


def has_absent_cells(tensor: Any) -> bool:
    """Whether the container lists some cells and leaves out the others."""
    if labelled.is_annotated(tensor):
        return sparse.is_sparse(tensor.X) or is_sparse_in_a_file(tensor.X)
    if labelled.is_labelled(tensor):
        return labelled.is_long(tensor) or sparse.sparse_content(tensor) is not None
    return isinstance(tensor, long.LongTable) or sparse.is_sparse(tensor)


def read_data(
    tensor: Any, mask: Any = None, weights: Any = None, absent: str = UNSPECIFIED, memory_limit: float | None = None
) -> Data:
    if isinstance(tensor, Data):
        return tensor
    tensor, mask, weights = map(as_pandas, (tensor, mask, weights))
    meaning = None if absent is UNSPECIFIED else checks.choice("absent", absent, ("zero", "missing"))
    device, copies = tensor.device if isinstance(tensor, Tensor) else None, _Copies(memory_limit)
    axes: Sequence[Axis] | None = None
    cells: DenseCells | SparseCells
    if isinstance(tensor, long.LongTable) or labelled.is_long(tensor):
        table = tensor if isinstance(tensor, long.LongTable) else long.table_of_series(tensor)
        cells, axes, meaning = long.cells_of(table, mask, weights, meaning, copies.reserve)
    else:
        if labelled.is_labelled(tensor):
            axes, content = labelled.axes_of(tensor), sparse.sparse_content(tensor)
            mask, weights = labelled.aligned("mask", mask, axes), labelled.aligned("cell_weights", weights, axes)
            if labelled.is_annotated(tensor):
                tensor = labelled.matrix_of(tensor, copies.has_room)
            elif content is not None or not is_sliced(tensor):
                tensor = labelled.values_of("tensor", tensor, copies.reserve) if content is None else content
        if sparse.is_sparse(tensor):
            cells = _read_sparse(tensor, mask, weights, meaning, copies)
            meaning = "missing" if cells.absent_missing else "zero"
        else:
            cells = _read_dense(tensor, mask, weights, meaning)
            meaning = meaning or "zero" if is_sparse_in_a_file(tensor) else None
    if not cells.shape:
        raise ValueError("tensor must have at least one mode, but got a scalar")
    if 0 in cells.shape:
        raise ValueError(
            f"tensor must have no empty mode, but mode {cells.shape.index(0)} of its shape {cells.shape} is"
        )
    axes = axes or [Axis() for _ in cells.shape]
    return Data(cells, axes, working_dtype(cells.values), device, meaning, copies.nbytes)


def _read_sparse(tensor: Any, mask: Any, weights: Any, absent: str | None, copies: _Copies) -> SparseCells:
    implied = sparse.implied_absent(tensor)
    if implied and absent not in (None, implied):
        raise ValueError(f"absent is {absent!r}, but the tensor's fill_value is NaN, which marks missing cells")
    missing = (absent or implied) == "missing"
    shape, indices, values = sparse.read_coordinates(tensor, missing, copies.reserve)
    extras = broadcast("mask", mask, shape), broadcast("cell_weights", weights, shape)
    return SparseCells(shape, indices, values, missing, *extras)


def _read_dense(tensor: Any, mask: Any, weights: Any, absent: str | None) -> DenseCells:
    if absent == "missing" and not is_sparse_in_a_file(tensor):
        raise ValueError("absent='missing' is for sparse tensors; in a dense one, mark missing cells with NaN or mask")
    hidden = np.ma.getmaskarray(tensor) if isinstance(tensor, np.ma.MaskedArray) and np.ma.is_masked(tensor) else None
    tensor = np.ma.getdata(tensor) if isinstance(tensor, np.ma.MaskedArray) else tensor
    values = (
        Sliced("tensor", tensor, np.nan, absent == "missing") if is_sliced(tensor) else real_array("tensor", tensor)
    )
    values = values.detach().resolve_neg() if isinstance(values, Tensor) else values
    shape, lazy = tuple(values.shape), isinstance(values, np.memmap)
    return DenseCells(values, _beside("mask", mask, shape), hidden, _beside("cell_weights", weights, shape), lazy)


def _beside(name: str, extra: Any, shape: tuple[int, ...]) -> Any:
    """A dense tensor's mask or weights. If they are as large as it is, they may stay in their file too."""
    stays = not sparse.is_sparse(extra) and is_sliced(extra) and tuple(extra.shape) == shape
    return Sliced(name, extra, fill=0) if stays else broadcast(name, extra, shape)


def dense_array(name: str, value: Any, fill: float = np.nan) -> Any:
    """Any dense container's numbers, by position, with `fill` in any masked cells."""
    return labelled.values_of(name, value) if labelled.is_labelled(value) else real_array(name, value, fill)


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if value is None:
        return None
    if sparse.is_sparse(value):
        raise TypeError(f"{name} must be dense; to fit only a sparse tensor's stored cells, pass absent='missing'")
    array = dense_array(name, value, fill=0)
    try:
        return array.detach().broadcast_to(shape) if isinstance(array, Tensor) else np.broadcast_to(array, shape)
    except (ValueError, RuntimeError):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, which does not broadcast to the tensor's {shape}"
        ) from None
