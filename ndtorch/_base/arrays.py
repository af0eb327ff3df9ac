"""Moving between NumPy and torch, without copies where that is possible."""

import sys
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import shown
from .types import Array


def is_instance(value: Any, module: str, kind: str) -> bool:
    """Of a class in an optional package, which is not imported unless the caller has done so."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def loaded(value: Any) -> Array:
    """As a NumPy array, which is masked if the container or any array nested in it has a mask."""
    if isinstance(value, list | tuple) and any(_may_hold_a_mask(each) for each in value):
        parts = list(map(loaded, value))
        return np.ma.stack(parts) if any(map(np.ma.is_masked, parts)) else np.asarray(parts)
    if is_instance(value, "xarray", "Variable"):
        value = value.data
    if is_instance(value, "netCDF4", "Variable"):
        value = value[...]
    value = value.compute() if hasattr(value, "__dask_graph__") else value
    return value if isinstance(value, np.ndarray) else np.asarray(value)


def _may_hold_a_mask(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_may_hold_a_mask, item))
    return (
        not isinstance(item, float | int | str | np.generic | Tensor)
        and type(item) is not np.ndarray
        and hasattr(item, "shape")
    )


def filled(array: Array, fill: float) -> Array:
    """With `fill` in any masked cells."""
    if not np.ma.is_masked(array) or array.dtype.kind not in "biuf":
        return np.ma.getdata(array) if isinstance(array, np.ma.MaskedArray) else array
    return np.ma.filled(array if array.dtype.kind == "f" else array.astype(np.float64), fill)


def real_array(name: str, value: Any, fill: float = np.nan) -> Array | Tensor:
    """`value` as an array or tensor of real numbers, with `fill` in any masked cells."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, but has dtype {value.dtype}")
        return value
    if is_instance(value, "pyttb", "tensor"):
        value = value.data
    try:
        array = filled(loaded(value), fill)
    except (ValueError, RuntimeError, TypeError) as error:
        raise ValueError(f"{name} must be a dense, rectangular array of numbers: {str(error)[:200]}") from None
    if array.dtype.kind not in "biuf":
        found = f"has dtype {array.dtype}" if array.ndim else f"got {shown(value)}"
        raise TypeError(f"{name} must hold real numbers, but {found}")
    return array


def to_torch(array: Array | Tensor) -> Tensor:
    """A tensor that shares the array's memory if it can. It must only be read."""
    if isinstance(array, Tensor):
        return array
    array = np.asarray(array)
    dtype = array.dtype.newbyteorder("=")
    if dtype.itemsize > 8 or (dtype.kind == "u" and dtype.itemsize > 1):  # torch cannot compute with these
        dtype = np.dtype(np.float64)
    awkward = any(stride < 0 or stride % array.itemsize for stride in array.strides) or not array.flags.aligned
    if awkward or dtype != array.dtype:
        array = array.astype(dtype, order="C")
    elif not array.flags.writeable:  # torch has no read-only tensors, and would warn
        interface = dict(array.__array_interface__, data=(array.__array_interface__["data"][0], False))
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)


def to_numpy(array: Any) -> Array:
    if isinstance(array, Tensor):
        return (array.float() if array.dtype == torch.bfloat16 else array).detach().cpu().numpy()
    return np.asarray(array)


def working_dtype(array: Array | Tensor) -> torch.dtype:
    """float32 for single and half precision, and float64 for everything else, where the device has it."""
    if isinstance(array, Tensor):
        narrow = (array.is_floating_point() and array.itemsize <= 4) or array.device.type == "mps"
    else:
        narrow = array.dtype.kind == "f" and array.itemsize <= 4
    return torch.float32 if narrow else torch.float64
