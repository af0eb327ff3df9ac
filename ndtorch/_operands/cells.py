"""The caller's data as they are stored, and how a piece of them is read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import to_torch
from .._base.precision import widest
from .._base.types import Array

Box = tuple[slice, ...]


@dataclass(frozen=True)
class DenseCells:
    """Arrays or tensors of one shape. Nothing is copied until a piece is read."""

    values: Any
    mask: Array | Tensor | None = None  # true where observed
    hidden: Array | None = None  # a masked array's own mask
    weights: Array | Tensor | None = None
    lazy: bool = False  # never to be held whole in memory

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def strides(self) -> tuple[int, ...]:
        return self.values.stride() if isinstance(self.values, Tensor) else tuple(map(abs, self.values.strides))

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
    indices: Tensor  # (modes, cells)
    values: Tensor
    absent_missing: bool
    mask: Array | Tensor | None = None
    weights: Array | Tensor | None = None
    per_cell: bool = False

    def is_plain(self) -> bool:
        return self.mask is None and self.weights is None and not self.values.isnan().any()

    def read(self, span: slice) -> list[Tensor | None]:
        """Like `DenseCells.read`, for a span of the listed cells."""

        def at_cells(array: Array | Tensor | None) -> Tensor | None:
            if array is None:
                return None
            if self.per_cell:
                return to_torch(array[span])
            if isinstance(array, Tensor):
                return array[tuple(self.indices[:, span].to(array.device))]
            return to_torch(array[tuple(self.indices[:, span].cpu().numpy())])

        return [self.values[span], at_cells(self.mask), None, at_cells(self.weights)]

    def by_slabs(self) -> DenseCells:
        return DenseCells(_Slabs(self), self.mask, None, self.weights, lazy=True)


class _Slabs:
    """Sparse cells that read like an array, one row-major slab at a time."""

    def __init__(self, cells: SparseCells) -> None:
        self.shape, self.values = cells.shape, cells.values
        self.strides = tuple(math.prod(cells.shape[mode + 1 :]) for mode in range(len(cells.shape)))
        self.offsets = (cells.indices * cells.indices.new_tensor(self.strides)[:, None]).sum(0)
        self.host_offsets = self.offsets.cpu().numpy()

    def __getitem__(self, box: Box) -> Tensor:
        shape = [side.stop - side.start for side in box]
        first = sum(side.start * stride for side, stride in zip(box, self.strides, strict=True))
        slab = self.values.new_zeros(math.prod(shape))
        span = slice(*np.searchsorted(self.host_offsets, [first, first + len(slab)]).tolist())
        slab[self.offsets[span] - first] = self.values[span]
        return slab.view(shape)
