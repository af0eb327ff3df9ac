"""All restarts of one fit, stacked, with what they have in common.

Fields that older formats lack have defaults.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import to_numpy
from .._base.covariates import Covariates
from .._base.precision import onto
from .._base.types import Array
from .._losses import LossParameters, read_loss
from .._orders.constraints import ResolvedOrder, plan_of
from .._orders.plan import Plan

# The fields of `Restarts` that are NumPy arrays with the restart as their leading axis.
STATISTICS = ("loss", "objective", "total", "converged", "n_iter")
OPTIONAL_STATISTICS = (
    "relative_error",
    "explained",
    "column_norms",
    "prior_mean",
    "prior_covariance",
    "noise",
    "posterior",
    "leverage",
    "prior_coefficients",
)

Rescaling = tuple[tuple[float | None, ...], float, int | None]  # the norms, p and mode of a call of `rescale`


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
    components: tuple[Hashable, ...] | None = None  # their names, if known columns had any
    rescalings: tuple[Rescaling, ...] = ()
    pooled: int | None = None
    covariates: Covariates | None = None  # of the pooled rows
    population: int | None = None  # how many rows the prior was learned from, if those are not the fit's own

    def expected(self, model: Any) -> Any:
        """The data that a model stands for."""
        return read_loss(self.loss).expected(model) if isinstance(self.loss, LossParameters) else model

    @property
    def interpolates_model(self) -> bool:
        return not isinstance(self.loss, LossParameters) or read_loss(self.loss).interpolates_model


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
    prior_mean: Array | None = None  # (restarts, rank): of a pooled factor's rows, on that factor's scale
    prior_covariance: Array | None = None  # (restarts, rank, rank)
    noise: Array | None = None  # the standard deviation of a cell of weight one
    posterior: Array | None = None  # (restarts, size, rank, rank): the covariance of each pooled row
    leverage: Array | None = None  # the parameters that pooled rows share, per residual degree of freedom
    prior_coefficients: Array | None = None  # (restarts, 1 + columns, rank): of the prior's mean on the covariates

    def __len__(self) -> int:
        return len(self.loss)

    def plans(self) -> list[Plan]:
        return [
            plan_of(order, factor.shape[1]) for order, factor in zip(self.description.orders, self.factors, strict=True)
        ]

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

    def cp(self, index: int = 0) -> tuple[Array, list[Array]]:
        """One restart's weights and factors in float64. A multinomial model is given as expected counts."""
        weights, *factors = (to_numpy(each[index]).astype(np.float64) for each in (self.weights, *self.factors))
        return weights * self.total[index], factors

    def components_mapped(self, change: Callable[[Array], Array]) -> dict[str, Any]:
        """The pooled statistics, after a change along each of their axes of components. It acts on the last axis."""
        if self.prior_mean is None or self.prior_covariance is None or self.posterior is None:
            return {}
        matrices = {"prior_covariance": self.prior_covariance, "posterior": self.posterior}
        means = {"prior_mean": self.prior_mean, "prior_coefficients": self.prior_coefficients}
        changed = {name: change(each) for name, each in means.items() if each is not None}
        return changed | {name: change(change(each).mT) for name, each in matrices.items()}

    def renumbered(self, order: Array) -> Restarts:
        """With each restart's components in a new (restarts, rank) sequence. It must hold NumPy arrays."""

        def change(array: Array) -> Array:
            return np.take_along_axis(array, np.expand_dims(order, tuple(range(1, array.ndim - 1))), -1)

        norms = None if self.column_norms is None else change(self.column_norms)
        return dataclasses.replace(self.converted(change), column_norms=norms, **self.components_mapped(change))

    def scaled(self, mode: int, scale: Array) -> Restarts:
        """The same models, with one factor's columns times a (restarts, rank) scale. It must hold NumPy arrays."""

        def change(array: Array) -> Array:
            return (array * np.expand_dims(scale, tuple(range(1, array.ndim - 1)))).astype(array.dtype)

        factors = [change(factor) if each == mode else factor for each, factor in enumerate(self.factors)]
        weights = (self.weights / np.where(scale == 0, 1, scale)).astype(self.weights.dtype)
        pooled = self.components_mapped(change) if mode == self.description.pooled else {}
        return dataclasses.replace(self, weights=weights, factors=factors, **pooled)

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
