"""MATLAB's files. Those of version 7.3 are HDF5, and their dense arrays stay in the file."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._operands.lazy import Box
from .frames import optional_library
from .stores import HDF5, bytes_at, pick

_HEADER = 512  # bytes before the HDF5 part of a file of version 7.3
_NUMERIC_CLASSES = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


class _Other(NamedTuple):
    """A variable that is no array of real numbers. An object's own numbers are only handles into a private store."""

    kind: str


Variables = Iterator[tuple[str, Any]]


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
    if bytes_at(path, _HEADER) == HDF5:
        variables = dict(_of_version_7_3(optional_library("h5py", "a MATLAB 7.3 file").File(path, "r")))
    else:
        variables = dict(_of_version_5(path))
    arrays = {name: each for name, each in variables.items() if not isinstance(each, _Other)}
    others = {name: each for name, each in variables.items() if name not in arrays and (name == key or not arrays)}
    if others:
        found = "; ".join(f"{name} is of MATLAB's class {each.kind}" for name, each in list(others.items())[:6])
        raise ValueError(
            f"{found}, and only arrays of real numbers are read. In MATLAB, convert it with table2array, cell2mat or "
            "double, and save that"
        )
    array = pick(arrays, key if key in arrays or f"{key}.data" not in arrays else f"{key}.data")
    if hasattr(array, "check_format"):  # SciPy's kernels trust the indices
        array.check_format(full_check=True)
    return array


def _of_version_5(path: Path) -> Variables:
    import scipy.io

    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # SciPy's name for every object
            content = scipy.io.loadmat(path, spmatrix=False)
    except (scipy.io.matlab.MatReadError, UserWarning, NotImplementedError) as error:
        raise ValueError(str(error)) from None
    for name, value in content.items():
        if not name.startswith("__"):
            yield from _fields(name, value)


def _fields(name: str, value: Any) -> Variables:
    from scipy.io.matlab import MatlabOpaque

    if isinstance(value, MatlabOpaque):
        texts = [each.decode() if isinstance(each, bytes) else each for each in value.item()]
        *own_name, _, kind = (each for each in texts if isinstance(each, str))  # its type system lies between
        yield "".join(own_name) or name, _Other(kind)
    elif not hasattr(value, "dtype") or 0 in value.shape:
        yield name, _Other("double, but empty")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        other = {"O": "cell", "U": "char", "V": "struct", "c": "double, but complex"}.get(value.dtype.kind)
        yield name, _Other(other) if other else value


def _of_version_7_3(group: Any, prefix: str = "") -> Variables:
    for name, item in group.items():
        kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
        if "MATLAB_sparse" in item.attrs:
            yield prefix + name, _sparse(item)
        elif not hasattr(item, "dtype"):
            yield from () if name.startswith("#") else _of_version_7_3(item, f"{prefix}{name}.")
        elif kind not in _NUMERIC_CLASSES:
            yield prefix + name, _Other(kind)
        elif "MATLAB_empty" in item.attrs or item.dtype.kind not in "biuf":
            yield prefix + name, _Other(f"{kind}, but {'empty' if 'MATLAB_empty' in item.attrs else 'complex'}")
        else:
            yield prefix + name, _Transposed(item)


def _sparse(group: Any) -> Any:
    import scipy.sparse

    values, rows = (group[part][...] if part in group else np.empty(0) for part in ("data", "ir"))
    if values.dtype.names:
        return _Other("double, but complex")
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    return scipy.sparse.csc_array((values, rows.astype(np.int64), group["jc"][...].astype(np.int64)), shape)
