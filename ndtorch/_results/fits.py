"""All restarts of one fit, stacked, with what they have in common."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .._orders.plan import ResolvedOrder

SCALARS = ("loss", "objective", "total", "converged", "n_iter")  # the fields of `Fits` with one number per restart


@dataclasses.dataclass(frozen=True)
class Setting:
    orders: tuple[ResolvedOrder, ...]
    mode_names: tuple[Hashable, ...]
    labels: tuple[tuple[Hashable, ...] | None, ...]
    loss: Any  # as `factorize` takes it; for a callable that was saved, only its name
    fixed_modes: tuple[int, ...] = ()
    seed: int | None = None


@dataclasses.dataclass(frozen=True)
class Fits:
    """The leading axis is the restart. Weights and factors are tensors or arrays, as the caller gets them."""

    setting: Setting
    weights: Any  # (restarts, rank)
    factors: Sequence[Any]  # (restarts, size, rank)
    loss: Array
    objective: Array  # with the penalties
    total: Array  # what multiplies a multinomial model to give expected counts; 1 for the other losses
    converged: Array
    n_iter: Array
    history: Sequence[Array]

    def ranked(self) -> Fits:
        """The restarts by their objective. One that failed, and has none, comes last."""
        order = np.argsort(np.nan_to_num(self.objective, nan=np.inf, posinf=np.inf), kind="stable")
        scalars = {name: getattr(self, name)[order] for name in SCALARS}
        weights, *factors = (each[order] for each in (self.weights, *self.factors))
        return Fits(self.setting, weights, factors, history=[self.history[i] for i in order], **scalars)

    def on(self, device: torch.device | None) -> Fits:
        """With tensors on `device`, or with NumPy arrays if it is None."""

        def move(array: Any) -> Any:
            tensor = array if isinstance(array, Tensor) else torch.from_numpy(array)
            return tensor.cpu().numpy() if device is None else tensor.to(device)

        return dataclasses.replace(self, weights=move(self.weights), factors=[move(each) for each in self.factors])

    @staticmethod
    def join(parts: Sequence[Fits]) -> Fits:
        """Of parts that hold NumPy arrays."""
        names = ("weights", "loss", "objective", "total", "converged", "n_iter")
        return dataclasses.replace(
            parts[0],
            factors=[np.concatenate(mode) for mode in zip(*(part.factors for part in parts), strict=True)],
            history=[history for part in parts for history in part.history],
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},  # type: ignore[arg-type]
        )
