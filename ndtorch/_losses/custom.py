"""A user's own elementwise function, differentiated by autograd."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .base import Draw, Loss, Moments, Sample, residual_sampler, search_constant


@dataclass(frozen=True)
class CallableLoss(Loss):
    """Nothing is assumed of it: not even that the model stands for the data's mean."""

    function: Callable[[Tensor, Tensor], Tensor]

    allows_negative_model = True

    @property
    def name(self) -> str:
        return f"callable {getattr(self.function, '__name__', type(self.function).__name__)}"

    @property
    def argument(self) -> Callable[[Tensor, Tensor], Tensor]:
        return self.function

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        values = self.function(data.expand_as(model), model)
        if not isinstance(values, Tensor) or values.shape != model.shape:
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"loss must return a tensor with one value per cell, of shape {tuple(model.shape)}, but returned "
                f"{found}; with torch.nn.functional, pass reduction='none'"
            )
        return values

    def _derivatives(self, data: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.clone().requires_grad_()
            values = self.values(data.clone(), point)
            if not values.requires_grad:
                raise ValueError("loss must be differentiable by autograd in its second argument, the model")
            (derivative,) = torch.autograd.grad(values.sum(), point, create_graph=True)
            if not derivative.requires_grad:
                return derivative, torch.zeros_like(derivative)
            (second_derivative,) = torch.autograd.grad(derivative.sum(), point, materialize_grads=True)
        return derivative.detach(), second_derivative

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        """The curvature stays useful where the second derivative is zero or negative.

        It is the greatest of the second derivative, the secant derivative to the datum (for Huber's loss, the
        weight of iteratively reweighted least squares), and what keeps a cell's step near its own magnitude.
        """
        derivative, second_derivative = self._derivatives(data, model)
        gap, reach = model - data, model.abs() + data.abs()
        secant = (derivative - self._derivatives(data, data)[0]) / gap.abs().clamp_min(1e-6 * reach).copysign(gap)
        bounds = torch.stack([second_derivative, secant, 0.1 * derivative.abs() / reach]).nan_to_num(0.0, 0.0, 0.0)
        return derivative.nan_to_num(0.0, 0.0, 0.0), bounds.amax(0)

    def magnitude(self, moments: Moments, unit: float) -> float:
        return 0.0

    def typical_model(self, moments: Moments) -> float:
        return moments.mean_size or 1.0

    def best_constant(self, moments: Moments, is_signed: bool, loss_at: Callable[[Array], Array]) -> float:
        """It may lie far outside the data, as a logit or a logarithm does."""
        powers = 4.0 ** np.arange(-6, 7)
        positive = np.concatenate([powers, powers * self.typical_model(moments)])
        negative = -positive if is_signed or moments.low < 0 else positive[:0]
        return search_constant(np.concatenate([positive, negative, [moments.low, moments.mean, moments.high]]), loss_at)

    def sampler(self, sample: Sample) -> Draw:
        if not self._is_least_at_the_data(torch.from_numpy(sample.data)):
            raise ValueError(
                f"bootstrap resamples the residuals of a callable, but {self.name} is not least where the model equals "
                "the data, so data less model are not its noise; use a loss with a distribution, such as those of "
                "nd.losses"
            )
        return residual_sampler(sample, centres=False)

    def _is_least_at_the_data(self, data: Tensor) -> bool:
        """A loss that is not defined below zero is not tried there."""
        shift = 0.01 * (data.abs() + data.abs().mean())
        lower = torch.where(data >= 0, (data - shift).clamp_min(0), data - shift)
        at, below, above = self.values(data, torch.stack([data, lower, data + shift]))
        return not (torch.minimum(below, above) < at - 1e-9 * (at.abs() + shift)).any()
