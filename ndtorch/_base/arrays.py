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


def real_array(name: str, value: Any) -> Array | Tensor:
    """`value` as an array or tensor of real numbers."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, but has dtype {value.dtype}")
        return value
    if is_instance(value, "pyttb", "tensor"):
        value = value.data
    try:
        array = value if isinstance(value, np.ndarray) else np.asarray(value)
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
