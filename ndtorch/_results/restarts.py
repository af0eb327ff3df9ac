"""All restarts of one fit, stacked, with what they have in common.

Fields that format version 1 lacks default to None.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import to_numpy
from .._base.precision import onto
from .._base.types import Array
from .._orders.constraints import ResolvedOrder

# The fields of `Restarts` that are NumPy arrays with the restart as their leading axis.
STATISTICS = ("loss", "objective", "total", "converged", "n_iter")
OPTIONAL_STATISTICS = ("relative_error", "explained", "column_norms")


@dataclasses.dataclass(frozen=True)
class Description:
    """Tuples have one entry per mode, unless they list modes."""

    orders: tuple[ResolvedOrder, ...]
    mode_names: tuple[Hashable, ...]
    labels: tuple[tuple[Hashable, ...] | None, ...]
    loss: Any  # as `factorize` takes it; for a callable that was saved, only its name
    fixed_modes: tuple[int, ...] = ()
    seed: int | None = None
    solver: str | None = None
    absent: str | None = None  # None also if the data had no absent cells
    signed_modes: tuple[int, ...] = ()
    known: tuple[int, ...] | None = None  # how many columns
    levels: tuple[tuple[Hashable, ...] | None, ...] | None = None  # their names, where labels are a MultiIndex
    penalties: tuple[tuple[float, float], ...] | None = None  # (l1, l2)


@dataclasses.dataclass(frozen=True)
class Restarts:
    """The leading axis is the restart. Weights and factors are tensors or arrays, as the caller gets them."""

    description: Description
    weights: Any  # (restarts, rank)
    factors: Sequence[Any]  # (restarts, size, rank)
    loss: Array
    objective: Array  # with the penalties
    total: Array  # what multiplies a multinomial model to give expected counts; 1 for the other losses
    converged: Array
    n_iter: Array
    history: Sequence[Array]
    relative_error: Array | None = None
    explained: Array | None = None
    column_norms: Array | None = None  # (restarts, modes, rank): as the penalties saw them, if there were any

    def __len__(self) -> int:
        return len(self.loss)

    def statistics(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in (*STATISTICS, *OPTIONAL_STATISTICS)}
        return {name: array for name, array in arrays.items() if array is not None}

    def take(self, order: Array) -> Restarts:
        statistics = {name: array[order] for name, array in self.statistics().items()}
        factors, history = [factor[order] for factor in self.factors], [self.history[i] for i in order]
        return Restarts(self.description, self.weights[order], factors, history=history, **statistics)

    def ranked(self) -> Restarts:
        """By their objective. One that failed, and has none, comes last."""
        return self.take(np.argsort(np.nan_to_num(self.objective, nan=np.inf, posinf=np.inf), kind="stable"))

    def converted(self, convert: Callable[[Any], Any]) -> Restarts:
        return dataclasses.replace(self, weights=convert(self.weights), factors=list(map(convert, self.factors)))

    def on(self, device: torch.device | None) -> Restarts:
        """With tensors on `device`, or with NumPy arrays if it is None."""
        if device is None:
            return self.converted(to_numpy)
        return self.converted(
            lambda array: onto(array if isinstance(array, Tensor) else torch.from_numpy(array), device)
        )

    def model_norms(self) -> Array:
        """The Frobenius norm of each restart's model."""
        weights = to_numpy(self.weights).astype(np.float64) * self.total[:, None]
        scale = np.maximum(weights.max(1, keepdims=True), 1e-300)
        products = (weights / scale)[:, :, None] * (weights / scale)[:, None, :]
        for factor in self.factors:
            columns = to_numpy(factor).astype(np.float64)
            products *= columns.swapaxes(1, 2) @ columns
        return scale[:, 0] * np.sqrt(products.sum((1, 2)).clip(0))

    @staticmethod
    def join(parts: Sequence[Restarts]) -> Restarts:
        """Of parts that hold NumPy arrays."""
        statistics = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].statistics()}
        return Restarts(
            parts[0].description,
            np.concatenate([part.weights for part in parts]),
            [np.concatenate(mode) for mode in zip(*(part.factors for part in parts), strict=True)],
            history=[history for part in parts for history in part.history],
            **statistics,
        )
