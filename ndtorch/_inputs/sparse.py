"""Sparse containers, as distinct cells in row-major order. Nothing is copied that need not be."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.portable.blocks import add_at
from .._base.arrays import is_instance, real_array, to_torch, working_dtype

Reserve = Callable[[int], None]  # is told the bytes that a copy will take, before it is made
_SPAN = 1 << 16


class Coordinates(NamedTuple):
    shape: tuple[int, ...]
    indices: tuple[Tensor, ...]
    values: Tensor


def _is_scipy(value: Any) -> bool:
    return is_instance(value, "scipy.sparse", "sparray") or is_instance(value, "scipy.sparse", "spmatrix")


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return _is_scipy(value) or is_instance(value, "pyttb", "sptensor") or is_instance(value, "sparse", "SparseArray")


def sparse_content(labelled: Any) -> Any:
    """The sparse array inside a DataArray, or that a DataFrame of sparse columns amounts to. Otherwise None."""
    if is_instance(labelled, "xarray", "DataArray"):
        held = labelled.variable._data  # `data` would read a whole file
        return held if is_sparse(held) else None
    if not is_instance(labelled, "pandas", "DataFrame"):
        return None
    dtypes: set[Any] = set(labelled.dtypes) if labelled.size else {None}
    if all(is_instance(dtype, "pandas", "SparseDtype") and dtype.subtype.kind in "biuf" for dtype in dtypes):
        import pandas

        if all(not pandas.isna(dtype.fill_value) and dtype.fill_value == 0 for dtype in dtypes):
            return labelled.sparse.to_coo()
    return None


def implied_absent(tensor: Any) -> str | None:
    """What the container itself says of its absent cells, where that is more than a convention."""
    if not is_instance(tensor, "sparse", "SparseArray") or tensor.fill_value == 0:
        return None
    if not np.isnan(tensor.fill_value):
        raise ValueError(f"tensor's fill_value must be 0 or NaN, but is {tensor.fill_value}")
    return "missing"


def read_coordinates(tensor: Any, absent_missing: bool, reserve: Reserve) -> Coordinates:
    """Values at one index add up."""
    shape = tuple(map(int, tensor.shape))
    if isinstance(tensor, Tensor):
        indices, values = _of_torch(tensor.detach(), reserve)
    elif _is_scipy(tensor):
        indices, values = _of_scipy(tensor, absent_missing, reserve)
    elif is_instance(tensor, "pyttb", "sptensor"):
        indices, values = tensor.subs.reshape(-1, len(shape)).T, tensor.vals.ravel()
    else:
        stored = tensor.asformat("coo")
        indices, values = stored.coords, stored.data
    rows, values = tuple(map(_as_index, indices)), to_torch(real_array("tensor", values))
    for mode, (index, size) in enumerate(zip(rows, shape, strict=True)):
        if len(index) and not 0 <= int(index.min()) <= int(index.max()) < size:
            raise ValueError(f"tensor has an index outside 0 to {size - 1} in mode {mode}")
    if _is_row_major(rows):
        return Coordinates(shape, rows, values)
    reserve(len(values) * (48 + 8 * len(shape)))
    return coalesce(Coordinates(shape, rows, values.to(working_dtype(values))))


def _as_index(index: Any) -> Tensor:
    if not isinstance(index, Tensor) and index.dtype not in (np.int32, np.int64):
        index = index.astype(np.int64)
    return to_torch(index).contiguous()


def _of_torch(tensor: Tensor, reserve: Reserve) -> tuple[Any, Any]:
    if tensor.dense_dim():
        raise ValueError(f"tensor must be sparse in all its modes, but {tensor.dense_dim()} are dense")
    if tensor.layout != torch.sparse_coo:
        reserve(tensor.values().numel() * (16 + 8 * tensor.ndim))
        tensor = tensor.to_sparse_coo()
    return tensor._indices(), tensor._values()


def _of_scipy(tensor: Any, absent_missing: bool, reserve: Reserve) -> tuple[Any, Any]:
    if absent_missing and tensor.format in ("dia", "bsr"):
        raise ValueError(
            f"absent='missing' needs to know which cells are stored, which the {tensor.format.upper()} format does "
            "not keep; build the array as COO or CSR"
        )
    if tensor.format != "coo":
        copies = 0 if tensor.format == "csr" else 1 if tensor.format == "csc" else 4
        reserve(tensor.nnz * (4 + copies * (4 + tensor.dtype.itemsize)))
        tensor = (tensor.tocsr() if tensor.format == "csc" else tensor).tocoo(copy=False)
    return tensor.coords, tensor.data


def _is_row_major(indices: Sequence[Tensor]) -> bool:
    """Whether each cell comes strictly after the one before it."""
    for first in range(0, len(indices[0]) - 1 if indices else 0, _SPAN):
        steps = [index[first : first + _SPAN + 1].diff() for index in indices]
        later = steps[-1] > 0
        for step in steps[-2::-1]:
            later = (step > 0) | ((step == 0) & later)
        if not later.all():
            return False
    return True


def row_major_order(shape: Sequence[int], indices: Sequence[Tensor]) -> Tensor:
    """The stable sorting permutation. Modes are packed into as few keys as 63 bits allow."""
    order, stop = None, len(shape)
    while stop:
        start = min(mode for mode in range(stop) if mode == stop - 1 or math.prod(shape[mode:stop]) < 2**63)
        key = indices[start].to(torch.int64, copy=True)
        for mode in range(start + 1, stop):
            key.mul_(shape[mode]).add_(indices[mode])
        order = key.argsort(stable=True) if order is None else order[key[order].argsort(stable=True)]
        stop = start
    assert order is not None
    return order


def distinct_cells(shape: Sequence[int], indices: Sequence[Tensor]) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
    """Their indices in row-major order; the permutation that sorts the given ones; and which each then is."""
    order = row_major_order(shape, indices)
    ordered = [index[order] for index in indices]
    is_new = torch.zeros_like(order, dtype=torch.bool)
    is_new[:1] = True
    for index in ordered:
        is_new[1:] |= index[1:] != index[:-1]
    return tuple(ordered if is_new.all() else (index[is_new] for index in ordered)), order, is_new.cumsum(0).sub_(1)


def coalesce(cells: Coordinates) -> Coordinates:
    indices, order, owner = distinct_cells(cells.shape, cells.indices)
    return Coordinates(cells.shape, indices, add_at(cells.values[order], owner, len(indices[0])))
