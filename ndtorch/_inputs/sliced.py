"""Anything that has a shape, a dtype and slicing: h5py, zarr, netCDF4, dask, and an xarray over any of them."""

from typing import Any

import numpy as np
from torch import Tensor

from .._base import checks
from .._base.arrays import filled, is_instance, loaded
from .._base.types import Array
from .._operands.lazy import Box, LazyArray
from .frames import is_foreign_table


def is_sparse_in_a_file(value: Any) -> bool:
    """As the matrices of a backed AnnData may be."""
    return hasattr(value, "to_memory") and getattr(value, "format", None) in ("csr", "csc")


def is_sliced(value: Any) -> bool:
    if is_instance(value, "xarray", "DataArray"):
        return not value.variable._in_memory
    in_memory = isinstance(value, np.ndarray | np.generic | Tensor) or type(value).__module__.startswith(
        ("pandas", "pyttb")
    )
    return (
        not (in_memory or is_foreign_table(value))
        and all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))
        and bool(value.shape)
    )


class Sliced(LazyArray):
    """A masked cell reads as `fill`. So does one that a sparse matrix leaves out, if `absent_missing`."""

    def __init__(self, name: str, source: Any, fill: float = np.nan, absent_missing: bool = False) -> None:
        self._name, self._fill, self._absent_missing = name, fill, absent_missing
        self._source = source.variable if is_instance(source, "xarray", "DataArray") else source
        if not all(checks.is_integer(size) for size in source.shape):
            raise ValueError(f"{name} must have a known shape, but has {source.shape}")
        self.shape, self.chunks = tuple(map(int, source.shape)), _chunks_of(source)
        sample = self._read(tuple(slice(0, min(size, 1)) for size in self.shape))
        if sample.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, but has dtype {sample.dtype}")
        self.dtype = sample.dtype

    def _read(self, box: Box) -> Array:
        try:
            part = self._source[box]
            if self._absent_missing:
                is_absent = np.ones(part.shape, bool)
                is_absent[part.tocoo().coords] = False
                return np.where(is_absent, self._fill, part.toarray())
            return loaded(part.toarray() if hasattr(part, "toarray") else part)
        except MemoryError:
            raise
        except Exception as error:  # each library and each codec has errors of its own
            reason = " ".join(str(error).split())[:200] or type(error).__name__
            raise ValueError(f"cannot read {self._name}, which may be damaged or closed: {reason}") from error

    def __getitem__(self, box: Box) -> Array:
        return filled(self._read(box), self._fill)


def _chunks_of(source: Any) -> tuple[int, ...] | None:
    if is_instance(source, "xarray", "DataArray"):
        preferred = source.encoding.get("preferred_chunks") or {}
        if source.chunks is None:
            return tuple(int(preferred.get(dim, 1)) for dim in source.dims) if preferred else None
    if is_sparse_in_a_file(source):
        return (1, source.shape[1]) if source.format == "csr" else (source.shape[0], 1)
    chunks = source.chunking() if hasattr(source, "chunking") else getattr(source, "chunks", None)
    if not isinstance(chunks, tuple | list) or len(chunks) != len(source.shape):
        return None
    return tuple(max(int(each[0] if isinstance(each, tuple) else each), 1) for each in chunks)
