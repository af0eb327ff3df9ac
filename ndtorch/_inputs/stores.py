"""Files of named arrays: HDF5, AnnData's, NetCDF and zarr. An array stays in its file."""

import importlib.util
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks
from .frames import optional_library

HDF5 = b"\x89HDF"
_PACKING = ("scale_factor", "add_offset")  # attributes of the CF conventions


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


def bytes_at(path: Path, offset: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(4)


def read_hdf5(path: Path, key: str | None) -> Any:
    h5py = optional_library("h5py", "an HDF5 file")
    file, arrays = h5py.File(path, "r"), {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            arrays[name] = item

    file.visititems(note)
    if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in each.attrs for each in arrays.values()):
        file.close()
        return read_netcdf(path, key)
    if key:  # a link is not visited
        note(key.strip("/"), file.get(key))
    return _as_stored(pick(arrays, key))


def _as_stored(array: Any) -> Any:
    if found := [name for name in (*_PACKING, "_FillValue", "missing_value") if _has_effect(array.attrs.get(name))]:
        checks.warn(
            f"the array has the attributes {checks.listing(found)}, but is read as it is stored, since its format "
            "gives them no meaning; apply them yourself",
            UserWarning,
        )
    return array


def _has_effect(attribute: Any) -> bool:
    return attribute is not None and not np.all(attribute != attribute)  # a NaN is missing anyway


def read_annotated(path: Path, key: str | None) -> Any:
    """Its X, or else the layer that `key` names."""
    anndata, h5py = optional_library("anndata", "an .h5ad file"), optional_library("h5py", "an .h5ad file")
    file = h5py.File(path, "r")
    if "X" in file and key in (None, "X", "/X"):
        file.close()
        return anndata.read_h5ad(path, backed="r")
    matrices = {f"layers/{name}": each for name, each in file.get("layers", {}).items()}
    if not matrices and "X" not in file:
        raise ValueError("it has no X and no layers, so it holds no matrix to fit")
    if key is None and len(matrices) > 1:
        raise ValueError(f"it has no X; choose one of {checks.listing(matrices, 20)} with --key")
    matrices |= {"X": file["X"]} if "X" in file else {}
    matrix = pick(matrices, f"layers/{key}" if f"layers/{key}" in matrices else key)
    matrix = anndata.io.sparse_dataset(matrix) if isinstance(matrix, h5py.Group) else matrix
    return anndata.AnnData(matrix, anndata.io.read_elem(file["obs"]), anndata.io.read_elem(file["var"]))


def _labelled(open_group: Callable[[str | None], Any], names: list[str], key: str | None) -> tuple[str, Any]:
    """The variable that `key` names among the paths of all, and its DataArray, with the labels of the groups above."""
    if key is None or key.strip("/") not in names:
        groups = dict.fromkeys(name.rpartition("/")[0] for name in names)
        found = {
            f"{group}/{name}".lstrip("/"): None
            for group in groups
            for name, each in open_group(group or None).data_vars.items()
            if each.ndim
        }
        at_the_top = {name: name for name in found if "/" not in name}
        key = pick(at_the_top if key is None and len(at_the_top) == 1 else {name: name for name in found}, key)
    group, _, name = key.strip("/").rpartition("/")
    array = open_group(group or None)[name]
    while group and set(array.dims) - set(array.indexes):
        group = group.rpartition("/")[0]
        above = open_group(group or None).indexes
        lacking = (dim for dim in array.dims if dim in above and dim not in array.indexes)
        array = array.assign_coords({dim: above[dim] for dim in lacking if len(above[dim]) == array.sizes[dim]})
    return key.strip("/"), array


def read_netcdf(path: Path, key: str | None) -> Any:
    """xarray gives the labels, and the netCDF4 library the values.

    A classic file is opened by SciPy first. The NetCDF library would make up zeros for a truncated one.
    """
    xarray, start = optional_library("xarray", "a NetCDF file"), bytes_at(path, 0)
    is_classic = start in (b"CDF\x01", b"CDF\x02")

    def open_group(group: str | None) -> Any:
        if is_classic:
            return xarray.open_dataset(path, engine="scipy", group=group, cache=False)
        file = _netcdf_file(library, path)
        return xarray.open_dataset(xarray.backends.NetCDF4DataStore(file[group] if group else file), cache=False)

    library = None if is_classic and not importlib.util.find_spec("netCDF4") else optional_library("netCDF4", "NetCDF")
    file = None if is_classic else _netcdf_file(library, path)
    top = open_group(None).variables
    stored = sum(each.size * np.dtype(each.encoding.get("dtype", "i1")).itemsize for each in top.values())
    if start.startswith(b"CDF") and stored > path.stat().st_size:
        raise ValueError("it is truncated")
    if library is None:
        array = _labelled(open_group, list(top), key)[1]
        if {"valid_range", "valid_min", "valid_max"} & array.attrs.keys():
            optional_library("netCDF4", "a NetCDF variable with a valid range")
        return array
    from .netcdf_values import with_values_of

    file = _netcdf_file(library, path)
    name, array = _labelled(open_group, _variables_in(file), key)
    return with_values_of(file[name], array) if array.dtype.kind in "biuf" else array


_netcdf_files: weakref.WeakValueDictionary[tuple[int, ...], Any] = weakref.WeakValueDictionary()


def _netcdf_file(library: Any, path: Path) -> Any:
    """One handle serves all reads of a file. With text labels, the library crashes once one of several is closed."""
    status = path.stat()
    key = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)
    if (file := _netcdf_files.get(key)) is None:
        file = _netcdf_files[key] = library.Dataset(path)
    return file


def _variables_in(group: Any) -> list[str]:
    below = (f"{name}/{path}" for name, each in group.groups.items() for path in _variables_in(each))
    return [*group.variables, *below]


def read_zarr(path: Path, key: str | None) -> Any:
    """A group whose arrays all name their dimensions is xarray's, and is decoded as xarray does it."""
    zarr = optional_library("zarr", "a zarr store")
    store = zarr.open(str(path), mode="r")
    if not isinstance(store, zarr.Group):
        is_a_variable = _dimensions(store) and any((path.parent / name).exists() for name in (".zgroup", "zarr.json"))
        return read_zarr(path.parent, path.name) if is_a_variable and key is None else _as_stored(pick(store, key))
    arrays = {name: each for name, each in store.members(max_depth=None) if isinstance(each, zarr.Array)}
    plain = {name.rpartition("/")[0] for name, each in arrays.items() if each.ndim and not _dimensions(each)}
    if not arrays or (plain if key is None else key.strip("/").rpartition("/")[0] in plain):
        return _as_stored(pick(arrays, key))
    xarray = optional_library("xarray", "a zarr store with labels")

    def open_group(group: str | None) -> Any:
        if (group or "") in plain or not any(name.rpartition("/")[0] == (group or "") for name in arrays):
            return xarray.Dataset()
        raw = xarray.open_zarr(path, group=group, chunks=None, consolidated=False, decode_cf=False)
        for name, variable in raw.variables.items():
            if _has_default_fill(arrays[f"{group or ''}/{name}".lstrip("/")]):
                variable.attrs.pop("_FillValue", None)
        return xarray.decode_cf(raw)

    name, array = _labelled(open_group, list(arrays), key)
    if _has_default_fill(arrays[name]):
        checks.warn(
            f"{name} has zarr's default fill value of 0, so its zeros are read as data; if they mark missing cells, "
            "open it with xarray.open_zarr",
            UserWarning,
        )
    return array


def _dimensions(array: Any) -> Any:
    return array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)


def _has_default_fill(array: Any) -> bool:
    """In version 2, xarray takes the fill value to mark missing cells, but zarr itself sets it to zero unasked."""
    is_packed = any(name in array.attrs for name in _PACKING)
    return array.metadata.zarr_format == 2 and array.dtype.kind in "biuf" and array.fill_value == 0 and not is_packed
