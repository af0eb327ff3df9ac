"""Least squares that outliers cannot pull far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .base import Draw, Formula, Loss, Moments, Sample, residual_sampler, search_constant


@dataclass(frozen=True)
class HuberLoss(Loss):
    """r**2 / 2 for a residual r up to `delta`, and delta (|r| - delta / 2) beyond it (Huber 1964)."""

    delta: float

    title: ClassVar[str] = "huber"
    name = "huber"
    is_convex = allows_negative_model = True
    is_infinite_at_zero = False
    degree = 2.0
    expects_outliers = True

    @property
    def formula(self) -> Formula:
        return Formula("huber", self.delta)

    def in_units(self, unit: float, weight_unit: float = 1.0) -> Loss:
        return HuberLoss(self.delta / unit)

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        size = (data - model).abs()
        within = size.clamp_max(self.delta)
        return within * (size - 0.5 * within)

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        """The curvature is that of iteratively reweighted least squares, whose parabola lies above the loss."""
        residual = model - data
        weight = torch.div(self.delta, residual.abs().clamp_min(self.delta))
        return weight * residual, weight

    def magnitude(self, moments: Moments, unit: float) -> float:
        size = moments.mean_size / unit
        return size * min(size, self.delta)

    def best_constant(self, moments: Moments, is_signed: bool, loss_at: Callable[[Array], Array]) -> float:
        near_the_mean = moments.mean + moments.mean_size * np.linspace(-2, 2, 5)
        return search_constant(np.append(near_the_mean, [moments.low, moments.high]), loss_at)

    def sampler(self, sample: Sample) -> Draw:
        return residual_sampler(sample, centres=False)
