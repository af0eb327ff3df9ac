"""The contractions that a solver asks of the data, however the data are stored."""

import torch

from .._backends import Backend
from .base import Operand
from .cells import DenseCells, SparseCells
from .dense import DenseOperand
from .losses import Loss
from .sparse import SparseOperand

__all__ = ["Operand", "make_operand"]


def make_operand(
    cells: DenseCells | SparseCells, loss: Loss, backend: Backend, device: torch.device, dtype: torch.dtype, budget: int
) -> Operand:
    """`budget` is the bytes of workspace that the operand may use."""
    if isinstance(cells, SparseCells):
        if cells.absent_missing or (loss.beta in (1, 2) and cells.is_plain()):
            return SparseOperand(cells, backend, device, dtype, budget)
        cells = cells.by_slabs()  # every absent cell has a term of its own
    return DenseOperand(cells, backend, device, dtype, budget)
