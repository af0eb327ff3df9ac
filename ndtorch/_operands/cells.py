"""The caller's data as they are stored, and how a piece of them is read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._base.arrays import to_torch
from .._base.precision import widest
from .._base.types import Array
from .lazy import Box, LazyArray


@dataclass(frozen=True)
class DenseCells:
    """Arrays or tensors of one shape. Nothing is copied until a piece is read."""

    values: Any
    mask: Any = None  # true where observed
    hidden: Any = None  # a masked array's own mask
    weights: Any = None
    lazy: bool = False  # never to be held whole in memory

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def strides(self) -> tuple[int, ...]:
        return self.values.stride() if isinstance(self.values, Tensor) else tuple(map(abs, self.values.strides))

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.shape)

    def with_mode(self, mode: int) -> DenseCells:
        """With a new mode of one element at this position."""
        return self._part(mode, None)

    def narrowed(self, mode: int, rows: slice) -> DenseCells:
        return self._part(mode, rows)

    def _part(self, mode: int, rows: slice | None) -> DenseCells:
        def part(array: Any) -> Any:
            if isinstance(array, LazyArray):
                return array.part(mode, rows)
            return None if array is None else array[(slice(None),) * mode + (rows,)]

        return DenseCells(part(self.values), part(self.mask), part(self.hidden), part(self.weights), self.lazy)

    def read(self, box: Box) -> list[Tensor | None]:
        """Values, mask, hidden and weights in a box, as they are stored."""
        arrays = (self.values, self.mask, self.hidden, self.weights)
        return [None if array is None else to_torch(array[box]) for array in arrays]


def observed(parts: list[Tensor | None], dtype: torch.dtype, heaviest: float = 1.0) -> tuple[Tensor, Tensor]:
    """Values and weights / `heaviest` from `DenseCells.read`, both zero at every cell that is not observed."""
    values, mask, hidden, weights = parts
    assert values is not None
    seen = ~values.isnan()
    if mask is not None:
        seen &= mask != 0
    if hidden is not None:
        seen &= ~hidden
    if weights is None:
        return torch.where(seen, values.to(dtype), 0.0), seen.to(dtype)
    weights = torch.where(seen, weights.to(widest(values.device)) / heaviest, 0.0)
    return torch.where(weights != 0, values.to(dtype), 0.0), weights


@dataclass(frozen=True)
class SparseCells:
    """Distinct cells in row-major order. `mask` and `weights` are dense, or hold one entry per cell."""

    shape: tuple[int, ...]
    indices: tuple[Tensor, ...]  # per mode, int32 or int64
    values: Tensor
    absent_missing: bool
    mask: Array | Tensor | None = None
    weights: Array | Tensor | None = None
    per_cell: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def is_plain(self) -> bool:
        """Whether every stored cell is observed, with weight one."""
        has_nan = len(self) > 0 and self.values.is_floating_point() and bool(self.values.amax().isnan())
        return self.mask is None and self.weights is None and not has_nan

    def spans(self, length: int) -> Iterator[slice]:
        length = max(length, 1)
        return (slice(first, first + length) for first in range(0, len(self), length))

    def read(self, span: slice) -> list[Tensor | None]:
        """Like `DenseCells.read`, for a span of the stored cells."""

        def at_cells(array: Array | Tensor | None) -> Tensor | None:
            if array is None:
                return None
            if self.per_cell:
                return to_torch(array[span])
            if isinstance(array, Tensor):
                return array[tuple(index[span].to(array.device) for index in self.indices)]
            return to_torch(array[tuple(index[span].cpu().numpy() for index in self.indices)])

        return [self.values[span], at_cells(self.mask), None, at_cells(self.weights)]

    def with_mode(self, mode: int) -> SparseCells:
        """With a new mode of one element at this position."""
        shape = (*self.shape[:mode], 1, *self.shape[mode:])
        indices = (*self.indices[:mode], torch.zeros_like(self.indices[0]), *self.indices[mode:])
        index = slice(None) if self.per_cell else (slice(None),) * mode + (None,)
        mask, weights = (None if extra is None else extra[index] for extra in (self.mask, self.weights))
        return replace(self, shape=shape, indices=indices, mask=mask, weights=weights)

    def narrowed(self, mode: int, rows: slice) -> SparseCells:
        own = self.taken(((self.indices[mode] >= rows.start) & (self.indices[mode] < rows.stop)).cpu())
        shape = (*self.shape[:mode], rows.stop - rows.start, *self.shape[mode + 1 :])
        indices = tuple(index - rows.start if each == mode else index for each, index in enumerate(own.indices))
        index = slice(None) if self.per_cell else (slice(None),) * mode + (rows,)
        mask, weights = (None if extra is None else extra[index] for extra in (own.mask, own.weights))
        return replace(own, shape=shape, indices=indices, mask=mask, weights=weights)

    def taken(self, chosen: Tensor) -> SparseCells:
        """Only the stored cells at which a host tensor is true."""
        index = chosen.numpy() if self.per_cell else ...
        mask, weights = (None if extra is None else extra[index] for extra in (self.mask, self.weights))
        indices = tuple(each[chosen] for each in self.indices)
        return replace(self, indices=indices, values=self.values[chosen], mask=mask, weights=weights)

    def by_slabs(self) -> DenseCells:
        """The same tensor, absent cells included, without building it."""
        fill = math.nan if self.absent_missing else 0.0
        mask, weights = (
            _Slabs(self, to_torch(extra), 0.0) if self.per_cell and extra is not None else extra
            for extra in (self.mask, self.weights)
        )
        return DenseCells(_Slabs(self, self.values, fill), mask, None, weights)


class _Slabs(LazyArray):
    """One value per stored cell, which read like an array, one row-major slab at a time."""

    def __init__(self, cells: SparseCells, values: Tensor, fill: float) -> None:
        self.shape, self.dtype = cells.shape, values.dtype
        self._indices, self._values, self._fill = cells.indices, values, fill

    def _cells_before(self, corner: Sequence[int]) -> int:
        low, high = 0, len(self._values)
        for index, position in zip(self._indices, corner, strict=True):
            left, right = torch.searchsorted(index[low:high], index.new_tensor([position, position + 1])).tolist()
            low, high = low + left, low + right
        return low

    def __getitem__(self, box: Box) -> Tensor:
        beyond = [*(side.stop - 1 for side in box[:-1]), box[-1].stop]
        span = slice(self._cells_before([side.start for side in box]), self._cells_before(beyond))
        values = self._values[span]
        dtype = values.dtype if values.is_floating_point() else widest(values.device)
        slab = values.new_full([side.stop - side.start for side in box], self._fill, dtype=dtype)
        slab[tuple(index[span] - side.start for index, side in zip(self._indices, box, strict=True))] = values.to(dtype)
        return slab


@dataclass(frozen=True)
class StackedCells:
    """A small dense tensor of its own for each restart. They share their weights, which are zero where unobserved."""

    values: Tensor  # (restarts, *shape)
    weights: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.weights.shape)


Cells = DenseCells | SparseCells | StackedCells


def stored_count(cells: Cells) -> int:
    """How many values they hold."""
    if isinstance(cells, StackedCells):
        return cells.values.numel()
    return len(cells) if isinstance(cells, SparseCells) else math.prod(cells.shape)
