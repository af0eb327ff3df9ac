"""The options of `factorize`."""

import dataclasses
import secrets
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._base.arrays import real_array, to_numpy
from .._base.files import check_writable
from .._base.types import Array
from .._operands.losses import Loss, read_loss
from .._orders.plan import Plan
from .orders import per_mode
from .table import Table

Given = tuple[Array, list[Array]] | None  # the caller's start, as (weights, factors)


@dataclasses.dataclass(frozen=True)
class Options:
    rank: int
    loss: Loss
    solver: str
    restarts: int
    fixed_modes: tuple[int, ...]
    l1: list[float]
    l2: list[float]
    max_iter: int
    tol: float
    seed: int | None
    device: torch.device
    dtype: torch.dtype
    memory_limit: int | None
    checkpoint: Path | None
    callback: Callable[[Any], Any] | None
    progress: bool | str
    absent: str


def read_options(table: Table, given: dict[str, Any]) -> Options:
    names, loss = [axis.name for axis in table.axes], read_loss(given["loss"])
    fixed, limit, checkpoint, callback = (
        given[key] for key in ("fixed_modes", "memory_limit", "checkpoint", "callback")
    )
    if fixed is not None and (isinstance(fixed, str) or not isinstance(fixed, Iterable)):
        raise TypeError(f"fixed_modes must be a sequence of modes, but got {fixed!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, but got {callback!r}")
    if given["progress"] not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', but got {given['progress']!r}")
    device = _device(given["device"], table)
    return Options(
        rank=checks.integer("rank", given["rank"], 1),
        loss=loss,
        solver=_solver(given["solver"], loss),
        restarts=checks.integer("restarts", given["restarts"], 1),
        fixed_modes=tuple(
            sorted({checks.mode_index("fixed_modes", mode, names) for mode in (() if fixed is None else fixed)})
        ),
        l1=_penalty("l1", given["l1"], names),
        l2=_penalty("l2", given["l2"], names),
        max_iter=checks.integer("max_iter", given["max_iter"], 0),
        tol=checks.nonnegative("tol", given["tol"]),
        seed=read_seed(given["seed"]),
        device=device,
        dtype=_dtype(given["dtype"], table, device),
        memory_limit=None if limit is None else int(checks.nonnegative("memory_limit", limit)),
        checkpoint=None if checkpoint is None else check_writable("checkpoint", checkpoint),
        callback=callback,
        progress=given["progress"],
        absent=given["absent"],
    )


def _solver(solver: Any, loss: Loss) -> str:
    if checks.choice("solver", solver, ("auto", "hals", "pg", "mu")) == "auto":
        return "hals" if loss.beta == 2 else "pg"
    if (solver == "hals" and loss.beta != 2) or (solver == "mu" and loss.beta is None):
        fits = "only the Gaussian loss" if solver == "hals" else "only beta-divergences"
        raise ValueError(f"solver={solver!r} fits {fits}, but the loss is {loss.name!r}; use solver='pg'")
    return solver


def _penalty(name: str, value: Any, names: Sequence[Any]) -> list[float]:
    entries = [(name, value)] * len(names) if checks.is_real(value) else per_mode(name, value, names, 0.0)
    return [checks.nonnegative(*entry) for entry in entries]


def read_seed(seed: Any) -> int | None:
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(8), "little")
    if isinstance(seed, torch.Generator):
        return int(torch.randint(2**62, (), generator=seed, device=seed.device))
    return None if seed is None else checks.integer("seed", seed, 0)


def fresh_seed() -> int:
    return secrets.randbits(63)


def _device(device: Any, table: Table) -> torch.device:
    if device is None:
        return table.device or torch.device("cpu")
    if not isinstance(device, str | int | torch.device):
        raise TypeError(f"device must be a torch.device or its name, but got {device!r}")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device!r} is not available: {str(error).splitlines()[0]}") from None


def _dtype(dtype: Any, table: Table, device: torch.device) -> torch.dtype:
    if dtype is None:
        return torch.float32 if device.type == "mps" else table.dtype
    name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype | str) else np.dtype(dtype).name
    if device.type == "mps" and name == "float64":
        raise ValueError("dtype is float64, which MPS lacks; use float32, or device='cpu'")
    return getattr(torch, checks.choice("dtype", name, ("float32", "float64")))


def read_init(init: Any, options: Options, plans: list[Plan]) -> tuple[str, Given]:
    """How to draw starts, and the caller's own (weights, factors) in float64 if there is one."""
    if isinstance(init, str):
        if options.fixed_modes:
            raise ValueError(
                f"fixed_modes needs init=(weights, factors) to take those factors from, but init is {init!r}"
            )
        return "als" if checks.choice("init", init, ("auto", "random", "als")) == "als" else "random", None
    try:
        weights, factors = init
        factors = list(factors)
    except (TypeError, ValueError):
        raise TypeError(
            f"init must be 'auto', 'random', 'als' or a (weights, factors) pair, but got {type(init).__name__}"
        ) from None
    if len(factors) != len(plans):
        raise ValueError(f"init has {len(factors)} factors, but the tensor has {len(plans)} modes")
    weights = _finite("init's weights", np.ones(options.rank) if weights is None else weights, (options.rank,))
    if (weights < 0).any():
        raise ValueError(f"init's weights must be nonnegative, but are {weights}")
    factors = [
        _finite(f"init's factor {mode}", factors[mode], (plan.size, options.rank)) for mode, plan in enumerate(plans)
    ]
    for mode in options.fixed_modes:
        if problem := plans[mode].violation(factors[mode]):
            raise ValueError(
                f"init's factor {mode} is fixed, so it must satisfy its order, but {problem}; see nd.project"
            )
    return "random", (weights, factors)


def _finite(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = np.array(to_numpy(real_array(name, value)), dtype=np.float64)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array
