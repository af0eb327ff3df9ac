"""The precision that a device has, and switching off torch's reduced-precision modes."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

_BACKENDS: Any = torch.backends
_FULL = ("ieee", "none")


def widest(device: torch.device) -> torch.dtype:
    """float64, where the device has it."""
    if device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64:
        return torch.float32
    return torch.float32 if device.type == "mps" else torch.float64


def onto(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """On `device`. float64 is narrowed on the way to one that lacks it."""
    return (tensor.to(widest(device)) if tensor.dtype == torch.float64 else tensor).to(device)


def _own_setting(flags: Any) -> str:
    """What was assigned to a backend's flag. Reading it gives its parent's value where it is "none"."""
    shown = flags.fp32_precision
    flags.fp32_precision = "none"
    inherited = flags.fp32_precision
    return "none" if shown == inherited else shown


def _raise_precision() -> list[Callable[[], None]]:
    """Turn TF32 and bfloat16 products off, and return the steps that undo it."""
    products = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul)
    if all(flags.fp32_precision in _FULL for flags in products):
        return []
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # the caller set the backends' flags, and not this one
        overall = "highest"
    undo: list[Callable[[], None]] = [partial(torch.set_float32_matmul_precision, overall)]
    undo += [partial(setattr, flags, "fp32_precision", _own_setting(flags)) for flags in products]
    torch.set_float32_matmul_precision("highest")
    return undo


class _FullPrecision:
    """The setting is process-wide, so the last fit to end restores it."""

    def __init__(self) -> None:
        self._users = 0
        self._undo: list[Callable[[], None]] = []
        self.new_lock()

    def new_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            self._undo = self._undo or _raise_precision()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._undo and not self._users:
                self._undo.pop(0)()


_full_precision = _FullPrecision()
if hasattr(os, "register_at_fork"):  # another thread may hold the lock at the fork
    os.register_at_fork(after_in_child=_full_precision.new_lock)


@contextlib.contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """No autograd, autocast or reduced-precision products, whatever the caller has switched on."""
    casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    no_autocast = torch.autocast(device.type, enabled=False) if casting else contextlib.nullcontext()
    with torch.inference_mode(False), torch.no_grad(), no_autocast, _full_precision:
        yield
