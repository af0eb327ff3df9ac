"""How a fit is to be run."""

import dataclasses
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._backends import Backend, select_backend
from .._base import checks
from .._base.files import read_path
from .._solvers.choice import SOLVERS
from .._solvers.pooling import Pooling
from .arguments import Arguments
from .data import Data
from .model import Model


@dataclasses.dataclass(frozen=True)
class Options:
    solver: str
    restarts: int
    max_iter: int
    tol: float
    seed: int | None
    device: torch.device
    dtype: torch.dtype
    backend: Backend
    memory_limit: int | None
    checkpoint: Path | None
    callback: Callable[[Any], object] | None
    progress: bool | str
    may_leave_device: bool = False  # for the host, if the problem is small
    sweeps: int | None = None  # over a factor's columns per update, in place of the solver's own choice
    keeps_basin: bool = True  # whether a given start is only refined, with no exchange of components
    ranks_restarts: bool = True  # otherwise they stay in the sequence of their ids, as when each has its own data


def read_options(data: Data, model: Model, arguments: Arguments) -> Options:
    if arguments.callback is not None and not callable(arguments.callback):
        raise TypeError(f"callback must be callable, but got {checks.shown(arguments.callback)}")
    if arguments.progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', but got {checks.shown(arguments.progress)}")
    device, limit = read_device(arguments.device, data.device), arguments.memory_limit
    return Options(
        solver=_solver(arguments.solver, model),
        restarts=checks.integer("restarts", arguments.restarts, 1),
        max_iter=checks.integer("max_iter", arguments.max_iter, 0),
        tol=checks.nonnegative("tol", arguments.tol),
        seed=read_seed(arguments.seed),
        device=device,
        dtype=_dtype(arguments.dtype, data, device),
        backend=select_backend(arguments.backend, device),
        memory_limit=None if limit is None else int(checks.nonnegative("memory_limit", limit)),
        checkpoint=None if arguments.checkpoint is None else read_path("checkpoint", arguments.checkpoint),
        callback=arguments.callback,
        progress=arguments.progress,
        may_leave_device=arguments.backend == "auto",
    )


def warn_of_replacement(named: str, used: str, reason: str) -> None:
    checks.warn(f"solver={named!r} is replaced by {used!r}, since {reason}; pass solver='auto'", UserWarning)


def _solver(name: Any, model: Model) -> str:
    checks.choice("solver", name, ("auto", *SOLVERS))
    if model.pooled is not None and name in ("mu", "active-set"):
        raise ValueError(f"solver={name!r} cannot fit a pooled mode; use solver='auto'")
    if model.pooled is not None:
        if name not in ("auto", Pooling.name):
            warn_of_replacement(name, Pooling.name, "no other solver can fit a pooled mode")
        return Pooling.name
    if name == Pooling.name:
        raise ValueError(f"solver={name!r} is for a fit with pooled=mode; use solver='auto'")
    if name != "auto" and (limitation := SOLVERS[name].limitation(model.loss, model.plans, bool(model.signed_modes))):
        raise ValueError(f"solver={name!r} {limitation}; use solver='pg'")
    return name


def read_seed(seed: Any) -> int | None:
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(8), "little")
    if isinstance(seed, torch.Generator):
        return int(torch.randint(2**62, (), generator=seed, device=seed.device))
    return None if seed is None else checks.integer("seed", seed, 0)


def fresh_seed() -> int:
    return secrets.randbits(63)


def definite_seed(seed: Any) -> int:
    given = read_seed(seed)
    return fresh_seed() if given is None else given


def read_device(device: Any, default: torch.device | None) -> torch.device:
    if device is None:
        return default or torch.device("cpu")
    if not isinstance(device, str | int | torch.device):
        raise TypeError(f"device must be a torch.device or its name, but got {checks.shown(device)}")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device!r} is not available: {str(error).splitlines()[0]}") from None


def _dtype(dtype: Any, data: Data, device: torch.device) -> torch.dtype:
    if dtype is None:
        return torch.float32 if device.type == "mps" else data.dtype
    name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype | str) else np.dtype(dtype).name
    if device.type == "mps" and name == "float64":
        raise ValueError("dtype is float64, which MPS lacks; use float32, or device='cpu'")
    return getattr(torch, checks.choice("dtype", name, ("float32", "float64")))
