"""The three backends, behind one interface: `Backend`."""

import warnings
from functools import cache
from importlib.util import find_spec
from typing import Literal, get_args

import torch

from .._base import checks
from .interface import Block, Csr, Extrapolation, Move, Quadratic, Second
from .native.backend import NativeBackend
from .portable.backend import Backend

__all__ = [
    "Backend",
    "BackendName",
    "Block",
    "Csr",
    "Extrapolation",
    "Move",
    "Quadratic",
    "Second",
    "host_backend",
    "select_backend",
]

BackendName = Literal["auto", "native", "numba", "triton", "torch"]
BACKENDS = get_args(BackendName)


@cache
def host_backend() -> NativeBackend:
    return NativeBackend()


def select_backend(name: str, device: torch.device) -> Backend:
    """The backend that `name` asks for, checked against the device. Triton is imported only now."""
    checks.choice("backend", name, BACKENDS)
    if name == "auto":
        if device.type == "cuda" and find_spec("triton"):
            return _triton(fall_back=True)
        name = "native" if device.type == "cpu" else "torch"
    if name == "torch":
        return Backend(host_backend)
    if name in ("native", "numba"):
        if device.type != "cpu":
            raise ValueError(f"backend={name!r} runs on the CPU, but the device is {device}; use backend='auto'")
        return host_backend()
    if not find_spec("triton"):
        raise ValueError("backend='triton' needs the triton package; install it, or use backend='torch'")
    from .gpu.launches import interpreting

    if device.type != "cuda" and not (device.type == "cpu" and interpreting()):
        raise ValueError(
            f"backend='triton' needs a CUDA or ROCm device, but the device is {device}; use backend='auto', "
            "or set TRITON_INTERPRET=1 before the first import of triton to test on the CPU"
        )
    return _triton(fall_back=False)


@cache
def _triton(fall_back: bool) -> Backend:
    try:
        from .gpu.backend import TritonBackend
    except Exception as error:
        if not fall_back:
            raise
        warnings.warn(f"Triton failed to load ({error}); using backend='torch'", RuntimeWarning, stacklevel=2)
        return Backend(host_backend)
    return TritonBackend(host_backend, fall_back)
