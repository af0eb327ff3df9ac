"""Dense data: held on the device if the budget allows, and streamed through in slabs otherwise."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import to_torch
from . import tiling
from .cells import Box, DenseCells, observed
from .placement import Placement
from .streaming import Parts, stream
from .survey import Survey


class Piece(NamedTuple):
    box: Box
    values: Tensor
    weights: Tensor | None


def clean(parts: Parts, survey: Survey, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """Values, and weights of at most one unless the data are complete. Both are zero where unobserved."""
    if survey.complete:
        assert parts[0] is not None
        return parts[0].to(dtype), None
    values, weights = observed(parts, dtype, survey.heaviest)
    return values, weights.to(dtype)


class Store:
    """It takes at most a third of the budget.

    With a `fill`, it shows the data as complete, with that value in each cell that is not observed.
    """

    def __init__(self, cells: DenseCells, survey: Survey, placement: Placement, fill: float | None = None) -> None:
        self.shape = cells.shape
        self._cells, self._survey, self._placement, self._fill = cells, survey, placement, fill
        self.arrays = 1 if survey.complete or fill is not None else 2  # values, and perhaps weights
        self.resident: Piece | None = None
        if self._is_usable_in_place():
            self.resident = Piece(cells.whole, to_torch(cells.values), None)
        elif not cells.lazy and self.nbytes <= placement.budget // 3:
            copies = torch.empty((self.arrays, *self.shape), dtype=placement.dtype, device=placement.device)
            for box, *parts in self.slabs(1 << 18):
                for copy, part in zip(copies, parts, strict=False):
                    copy[box] = part
            self.resident = Piece(cells.whole, copies[0], copies[1] if self.arrays == 2 else None)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self._placement.dtype.itemsize * self.arrays

    def _is_usable_in_place(self) -> bool:
        values = self._cells.values
        if self._cells.lazy or not self._survey.complete or not isinstance(values, Tensor | np.ndarray):
            return False
        sample = to_torch(values[(slice(0, 1),) * len(self.shape)])
        return (
            (values.is_contiguous() if isinstance(values, Tensor) else values.flags.c_contiguous)
            and sample.data_ptr() == (values.data_ptr() if isinstance(values, Tensor) else values.ctypes.data)
            and (sample.device, sample.dtype) == (self._placement.device, self._placement.dtype)
        )

    def slabs(self, cells_on_cpu: int = 1 << 23) -> Iterator[Piece]:
        if self.resident:
            yield self.resident
            return
        for box, parts in stream(self._cells, self._placement, cells_on_cpu):
            values, weights = clean(parts, self._survey, self._placement.dtype)
            if self._fill is not None and weights is not None:
                values, weights = torch.where(weights > 0, values, self._fill), None
            yield Piece(box, values, weights)

    def tiles(self, cost: Callable[[Sequence[int]], int], limit: int) -> Iterator[Piece]:
        """Pieces whose sides cost at most `limit`."""
        for slab in self.slabs():
            values, weights = slab.values, slab.weights
            if cost(values.shape) <= limit:
                yield slab
                continue
            for box in tiling.boxes(values.shape, tiling.shrink(values.shape, cost, limit)):
                yield Piece(tiling.inside(slab.box, box), values[box], None if weights is None else weights[box])
