"""The caller's tensor, in whatever container, as cells with labels."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import real_array, to_torch, working_dtype
from .._operands.cells import DenseCells, SparseCells
from . import labelled
from .labelled import Axis


@dataclass(frozen=True)
class Table:
    cells: DenseCells | SparseCells
    axes: list[Axis]
    dtype: torch.dtype
    device: torch.device | None  # None: the caller gave no tensor, and gets NumPy back


def name_cell(axes: Sequence[Axis], index: Sequence[int]) -> str:
    labels = (i if axis.labels is None else axis.labels[i] for axis, i in zip(axes, index, strict=True))
    return f"({', '.join(map(repr, labels))})"


def read_table(tensor: Any, mask: Any = None, weights: Any = None, absent: str = "zero") -> Table:
    if isinstance(tensor, Table):
        return tensor
    axes = None
    if labelled.is_labelled(tensor):
        tensor, axes, mask, weights = labelled.unlabel(tensor, mask, weights)
    device = tensor.device if isinstance(tensor, Tensor) else None
    cells: DenseCells | SparseCells
    if isinstance(tensor, SparseCells):
        cells = tensor
    elif _is_sparse(tensor):
        shape = tuple(tensor.shape)
        extras = broadcast("mask", mask, shape), broadcast("cell_weights", weights, shape)
        cells = SparseCells(shape, *_coordinates(tensor), absent == "missing", *extras)
    else:
        if absent != "zero":
            raise ValueError(
                "absent='missing' is for sparse tensors; in a dense one, mark missing cells with NaN or mask"
            )
        hidden = np.ma.getmaskarray(tensor) if np.ma.is_masked(tensor) else None
        values = real_array("tensor", np.ma.getdata(tensor) if isinstance(tensor, np.ma.MaskedArray) else tensor)
        values = values.detach().resolve_neg() if isinstance(values, Tensor) else values
        shape, lazy = tuple(values.shape), isinstance(values, np.memmap)
        cells = DenseCells(
            values, broadcast("mask", mask, shape), hidden, broadcast("cell_weights", weights, shape), lazy
        )
    if not cells.shape:
        raise ValueError("tensor must have at least one mode, but got a scalar")
    if 0 in cells.shape:
        raise ValueError(
            f"tensor must have no empty mode, but mode {cells.shape.index(0)} of its shape {cells.shape} is"
        )
    return Table(cells, axes or [Axis() for _ in cells.shape], working_dtype(cells.values), device)


def _is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _coordinates(tensor: Any) -> tuple[Tensor, Tensor]:
    """Distinct indices in row-major order, and the sum of the values at each."""
    if isinstance(tensor, Tensor):
        tensor = tensor.detach().to_sparse_coo()
        if tensor.dense_dim():
            raise ValueError(f"tensor must be sparse in all its modes, but {tensor.dense_dim()} are dense")
        indices, values, distinct = tensor._indices(), real_array("tensor", tensor._values()), tensor.is_coalesced()
    else:
        tensor = tensor.tocoo()
        indices, values, distinct = (
            torch.from_numpy(np.array(tensor.coords, np.int64)),
            real_array("tensor", tensor.data),
            False,
        )
    values = to_torch(values).to(working_dtype(values))
    for mode, (index, size) in enumerate(zip(indices, tensor.shape, strict=True)):
        if len(index) and not 0 <= int(index.min()) <= int(index.max()) < size:
            raise ValueError(f"tensor has an index outside 0 to {size - 1} in mode {mode}")
    if distinct:
        return indices, values
    summed = torch.sparse_coo_tensor(
        indices, values, tensor.shape, device=values.device, check_invariants=False
    ).coalesce()
    return summed.indices(), summed.values()


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if value is None:
        return None
    if _is_sparse(value):
        raise TypeError(f"{name} must be dense; to fit only a sparse tensor's listed cells, pass absent='missing'")
    array = real_array(name, value.filled(0) if isinstance(value, np.ma.MaskedArray) else value)
    try:
        return array.detach().broadcast_to(shape) if isinstance(array, Tensor) else np.broadcast_to(array, shape)
    except (ValueError, RuntimeError):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, which does not broadcast to the tensor's {shape}"
        ) from None
