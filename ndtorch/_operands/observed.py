"""A tensor's observed cells as plain lists on the host, for resampling and for statistics of a fit."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from . import tiling
from .cells import Box, DenseCells, SparseCells, observed
from .streaming import parts_on

_BYTES_PER_OBSERVED_CELL = 400  # with its indices, its model and the temporaries of a draw
_HOST = torch.device("cpu")


class Observed(NamedTuple):
    indices: Tensor  # (modes, cells)
    values: Tensor  # float64
    weights: Tensor  # positive
    box: Box | None = None  # of a dense tensor, if these are all its observed cells there

    def taken(self, chosen: Tensor) -> "Observed":
        return Observed(self.indices[:, chosen], self.values[chosen], self.weights[chosen])

    def as_sparse(self, shape: tuple[int, ...]) -> SparseCells:
        """With every other cell missing."""
        return SparseCells(shape, tuple(self.indices), self.values, True, None, self.weights, per_cell=True)

    def scattered(self, values: Array, fill: float) -> Array:
        """One value per cell, laid out in the box."""
        assert self.box is not None
        dense = np.full([side.stop - side.start for side in self.box], fill, values.dtype)
        dense[tuple(index - side.start for index, side in zip(self.indices.numpy(), self.box, strict=True))] = values
        return dense

    def model(self, weights: Array, factors: Sequence[Array]) -> Array:
        return model_at(self.indices.numpy(), weights, factors)


def model_at(indices: Array, weights: Array, factors: Sequence[Array]) -> Array:
    """Component by component, so that no temporary is larger than the result."""
    total = np.zeros(indices.shape[1])
    for r, weight in enumerate(weights):
        total += weight * math.prod(factor[:, r][index] for factor, index in zip(factors, indices, strict=True))
    return total


def observed_cells(cells: DenseCells | SparseCells, box: Box | None = None) -> Observed:
    """Of sparse cells, the stored ones alone. Of dense ones, those in the box, or else all."""
    if isinstance(cells, SparseCells):
        values, weights = observed(parts_on(cells.read(slice(None)), _HOST), torch.float64)
        return Observed(torch.stack(cells.indices).cpu().long(), values, weights).taken(weights != 0)
    box = box or cells.whole
    values, weights = observed(parts_on(cells.read(box), _HOST), torch.float64)
    seen, corner = weights != 0, torch.tensor([side.start for side in box], device=_HOST)
    return Observed((seen.nonzero() + corner).T, values[seen], weights[seen], box)


class Parts:
    """The observed cells in row-major order, as few at a time as `memory_limit` bytes require. It can be read again."""

    def __init__(self, cells: DenseCells | SparseCells | Observed, memory_limit: int) -> None:
        most = max(memory_limit // _BYTES_PER_OBSERVED_CELL, 1 << 12)
        self.source = cells if isinstance(cells, DenseCells) and math.prod(cells.shape) > most else None
        self.whole = None if self.source else cells if isinstance(cells, Observed) else observed_cells(cells)
        self._most = most

    def __iter__(self) -> Iterator[Observed]:
        if self.source is None:
            assert self.whole is not None
            yield self.whole
            return
        for box in tiling.slabs(self.source.shape, range(len(self.source.shape), 0, -1), self._most):
            yield observed_cells(self.source, box)
