"""The keyword arguments of `factorize`, before they are checked, and their types."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypedDict

import numpy as np
import torch
from torch import Tensor

from .._backends import BackendName
from .._base import checks
from .._base.types import PathLike
from .._losses import LossParameters
from .._orders.constraints import ResolvedOrder
from .._solvers.choice import SolverName
from .data import UNSPECIFIED, Absent

Mode = int | str
Orders = Sequence[ResolvedOrder] | Mapping[Any, ResolvedOrder] | ResolvedOrder
LossName = Literal[
    "gaussian",
    "poisson",
    "exponential",
    "multinomial",
    "frobenius",
    "kullback-leibler",
    "itakura-saito",
    "binomial",
    "negative-binomial",
]
LossArgument = LossName | LossParameters | float | Callable[[Tensor, Tensor], Tensor]
PerMode = float | Sequence[float] | Mapping[Any, float]
Seed = int | np.integer | np.random.Generator | np.random.RandomState | torch.Generator | None
Device = torch.device | str | int | None
DType = torch.dtype | np.dtype | type[np.floating] | type[float] | Literal["float32", "float64"] | None


class _HasFactors(Protocol):
    """A `Factorization` or a `CPTensor`."""

    @property
    def factors(self) -> Any: ...


Init = Literal["auto", "random", "als"] | tuple[Any, Any] | list[Any] | _HasFactors


class FitOptions(TypedDict, total=False):
    """What the relatives of `factorize` pass on to it, apart from `seed`."""

    loss: LossArgument
    mask: Any
    cell_weights: Any
    solver: SolverName
    restarts: int
    init: Init
    fixed_modes: Iterable[Mode]
    signed: Iterable[Mode]
    known: Mapping[Any, Any] | None
    pooled: Mode | None
    covariates: Any
    l1: PerMode
    l2: PerMode
    max_iter: int
    tol: float
    device: Device
    dtype: DType
    backend: BackendName
    memory_limit: float | None
    checkpoint: PathLike | None
    callback: Callable[[Any], object] | None
    progress: bool | Literal["auto"]
    absent: Absent


class SeededFitOptions(FitOptions, total=False):
    seed: Seed


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arguments:
    """The defaults are those of `factorize`."""

    loss: LossArgument = "gaussian"
    mask: Any = None
    cell_weights: Any = None
    solver: SolverName = "auto"
    restarts: int = 8
    init: Init = "auto"
    fixed_modes: Iterable[Mode] = ()
    signed: Iterable[Mode] = ()
    known: Mapping[Any, Any] | None = None
    pooled: Mode | None = None
    covariates: Any = None
    l1: PerMode = 0.0
    l2: PerMode = 0.0
    max_iter: int = 1000
    tol: float = 1e-7
    seed: Seed = None
    device: Device = None
    dtype: DType = None
    backend: BackendName = "auto"
    memory_limit: float | None = None
    checkpoint: PathLike | None = None
    callback: Callable[[Any], object] | None = None
    progress: bool | Literal["auto"] = "auto"
    absent: Absent = UNSPECIFIED

    def updated(self, options: Mapping[str, Any]) -> "Arguments":
        if unknown := options.keys() - vars(self).keys():
            raise TypeError(f"factorize has no argument {checks.listing(sorted(unknown))}")
        return dataclasses.replace(self, **options)

    def refuse(self, caller: str, *names: str) -> None:
        """Raise if one of these arguments, which would have no effect on `caller`, is not its default."""
        for name in names:
            value, default = getattr(self, name), getattr(Arguments, name)
            is_empty = isinstance(value, tuple | list | dict) and not value
            is_default = value is default or (isinstance(value, str | int | float) and value == default)
            if not (is_empty or is_default):
                raise ValueError(f"{caller} does not take {name}")
