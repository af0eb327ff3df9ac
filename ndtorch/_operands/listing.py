"""A tensor's observed cells as a plain list on the host, for resampling."""

from typing import NamedTuple

import torch
from torch import Tensor

from .cells import DenseCells, SparseCells, observed
from .streaming import parts_on


class Observed(NamedTuple):
    indices: Tensor  # (modes, cells)
    values: Tensor  # float64
    weights: Tensor  # positive

    def taken(self, chosen: Tensor) -> "Observed":
        return Observed(self.indices[:, chosen], self.values[chosen], self.weights[chosen])

    def as_sparse(self, shape: tuple[int, ...]) -> SparseCells:
        """With every other cell missing."""
        return SparseCells(shape, tuple(self.indices), self.values, True, None, self.weights, per_cell=True)


def observed_cells(cells: DenseCells | SparseCells) -> Observed:
    """Of sparse cells, the listed ones alone."""
    parts = cells.read(slice(None)) if isinstance(cells, SparseCells) else cells.read(cells.whole)
    values, weights = observed(parts_on(parts, torch.device("cpu")), torch.float64)
    seen = weights != 0
    indices = torch.stack(cells.indices).cpu().long()[:, seen] if isinstance(cells, SparseCells) else seen.nonzero().T
    return Observed(indices, values[seen], weights[seen])
