"""Files of named arrays: HDF5, NetCDF, zarr and MATLAB's. Where the format allows, an array stays in its file."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks
from .._base.types import Array
from .._operands.lazy import Box
from .frames import optional_library

_HDF5 = b"\x89HDF"
_MATLAB_HEADER = 512  # bytes before the HDF5 part of a file of version 7.3


def pick(content: Any, key: str | None) -> Any:
    """The one array that a file holds, or that `key` names."""
    if not isinstance(content, Mapping):
        if key is not None:
            raise ValueError("it holds one unnamed array, so --key does not apply")
        return content
    names = list(content.keys())
    key = key if key is None or key in names else key.strip("/")
    if key not in names and (key is not None or len(names) != 1):
        raise ValueError(f"it holds {checks.listing(names, 20) or 'nothing'}; choose one with --key")
    return content[names[0] if key is None else key]


def _bytes_at(path: Path, offset: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(4)


def read_hdf5(path: Path, key: str | None) -> Any:
    h5py = optional_library("h5py", "an HDF5 file")
    file, arrays = h5py.File(path, "r"), {}
    file.visititems(
        lambda name, item: arrays.update({name: item} if isinstance(item, h5py.Dataset) and item.shape else {})
    )
    return pick(arrays, key)


def read_annotated(path: Path, key: str | None) -> Any:
    return pick(optional_library("anndata", "an .h5ad file").read_h5ad(path, backed="r"), key)


def _variable(dataset: Any, key: str | None) -> Any:
    return pick({str(name): each for name, each in dataset.data_vars.items() if each.ndim}, key)


def read_netcdf(path: Path, key: str | None) -> Any:
    """A classic file goes to SciPy's reader. That of the NetCDF library makes up zeros for a truncated one."""
    xarray, start = optional_library("xarray", "a NetCDF file"), _bytes_at(path, 0)
    is_classic = start in (b"CDF\x01", b"CDF\x02")
    if not is_classic:
        optional_library("netCDF4", "a NetCDF file")
    group, _, name = (key or "").strip("/").rpartition("/")
    dataset = xarray.open_dataset(path, engine="scipy" if is_classic else "netcdf4", group=group or None, cache=False)
    stored = sum(each.size * np.dtype(each.encoding.get("dtype", "i1")).itemsize for each in dataset.variables.values())
    if start.startswith(b"CDF") and stored > path.stat().st_size:
        raise ValueError("it is truncated")
    return _variable(dataset, name or None)


def read_zarr(path: Path, key: str | None) -> Any:
    zarr = optional_library("zarr", "a zarr store")
    store = zarr.open(str(path), mode="r")
    if not isinstance(store, zarr.Group):
        return pick(store, key)
    arrays = {name: each for name, each in store.members(max_depth=None) if isinstance(each, zarr.Array)}
    have_dimensions = (
        each.attrs.get("_ARRAY_DIMENSIONS") or getattr(each.metadata, "dimension_names", None)
        for each in arrays.values()
        if each.ndim
    )
    if not arrays or any("/" in name for name in arrays) or not all(have_dimensions):
        return pick(arrays, key)
    return _variable(
        optional_library("xarray", "a zarr store with labels").open_zarr(path, chunks=None, consolidated=False), key
    )


class _Transposed:
    """A dataset that MATLAB wrote, with its axes back in their own sequence."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype
        self.chunks = dataset.chunks and dataset.chunks[::-1]

    def __getitem__(self, box: Box) -> Array:
        box = box if isinstance(box, tuple) else (box,)
        return self._dataset[(..., *(side for side in box[::-1] if side is not Ellipsis))].T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._dataset[...].T, dtype)


def read_matlab(path: Path, key: str | None) -> Any:
    """The fields of a struct or an object are named like `X.data`."""
    import scipy.io

    if _bytes_at(path, _MATLAB_HEADER) == _HDF5:
        return pick(dict(_arrays_of_version_7_3(optional_library("h5py", "a MATLAB 7.3 file").File(path, "r"))), key)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            content = scipy.io.loadmat(path, spmatrix=False)
    except (scipy.io.matlab.MatReadError, UserWarning, NotImplementedError) as error:
        raise ValueError(str(error)) from None
    arrays = {name: array for each in content.items() for name, array in _numeric_fields(*each)}
    found = pick(arrays, key if key in arrays or f"{key}.data" not in arrays else f"{key}.data")
    if hasattr(found, "check_format"):  # SciPy's kernels trust the indices
        found.check_format(full_check=True)
    return found


def _numeric_fields(name: str, value: Any) -> list[tuple[str, Any]]:
    if name.startswith("__") or not hasattr(value, "dtype"):
        return []
    if value.dtype.names and value.size == 1:
        return [each for field in value.dtype.names for each in _numeric_fields(f"{name}.{field}", value[field].item())]
    return [(name, value)] if value.dtype.kind in "biuf" and 0 not in value.shape else []


def _arrays_of_version_7_3(group: Any, prefix: str = "") -> list[tuple[str, Any]]:
    import scipy.sparse

    found: list[tuple[str, Any]] = []
    for name, item in group.items():
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            values, rows = (item[part][...] if part in item else np.empty(0) for part in ("data", "ir"))
            matrix = scipy.sparse.csc_array((values, rows.astype(np.int64), item["jc"][...].astype(np.int64)), shape)
            matrix.check_format(full_check=True)
            found.append((prefix + name, matrix))
        elif not hasattr(item, "dtype"):
            found += [] if name.startswith("#") else _arrays_of_version_7_3(item, f"{prefix}{name}.")
        elif (
            item.dtype.kind in "biuf" and item.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in item.attrs
        ):
            found.append((prefix + name, _Transposed(item)))
    return found
