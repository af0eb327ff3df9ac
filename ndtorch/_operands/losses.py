"""The losses: beta-divergences, and a user's own elementwise function.

Data are (cells,), and the model is (restarts, cells).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backends.portable import cells
from .._base import checks

_NAMED = {"gaussian": 2.0, "poisson": 1.0, "exponential": 0.0, "multinomial": 1.0}
_ALIASES = {"frobenius": "gaussian", "kullback-leibler": "poisson", "itakura-saito": "exponential"}


@dataclass(frozen=True)
class BetaLoss:
    beta: float
    name: str | float  # as `factorize` would take it

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        return cells.divergence(self.beta, data, model)

    def terms(self, data: Tensor, model: Tensor, majorant: bool) -> tuple[Tensor, Tensor]:
        return cells.terms(self.beta, data, model, majorant)

    def outside_domain(self, data: Any) -> Any:
        """Which data, given as a number or a tensor, the loss is not defined for."""
        return data < -math.inf if self.beta == 2 else data < 0 if self.beta > 0 else data <= 0


@dataclass(frozen=True)
class CallableLoss:
    function: Callable[[Tensor, Tensor], Tensor]

    @property
    def beta(self) -> None:
        return None

    @property
    def name(self) -> str:
        return f"callable {getattr(self.function, '__name__', type(self.function).__name__)}"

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
            (slope,) = torch.autograd.grad(values.sum(), point, create_graph=True)
            if not slope.requires_grad:
                return slope, torch.zeros_like(slope)
            (bend,) = torch.autograd.grad(slope.sum(), point, materialize_grads=True)
        return slope.detach(), bend

    def terms(self, data: Tensor, model: Tensor, majorant: bool) -> tuple[Tensor, Tensor]:
        """Slope, and a curvature that stays useful where the second derivative is zero or negative.

        It is the greatest of the second derivative, the secant slope to the datum (for Huber's loss, the
        weight of iteratively reweighted least squares), and what keeps a cell's step near its own magnitude.
        """
        slope, bend = self._derivatives(data, model)
        gap, reach = model - data, model.abs() + data.abs()
        secant = (slope - self._derivatives(data, data)[0]) / gap.abs().clamp_min(1e-6 * reach).copysign(gap)
        bounds = torch.stack([bend, secant, 0.1 * slope.abs() / reach]).nan_to_num(0.0, 0.0, 0.0)
        return slope.nan_to_num(0.0, 0.0, 0.0), bounds.amax(0)

    def outside_domain(self, data: Any) -> Any:
        return data < -math.inf


Loss = BetaLoss | CallableLoss
GAUSSIAN = BetaLoss(2.0, "gaussian")
POISSON = BetaLoss(1.0, "poisson")


def read_loss(loss: Any) -> Loss:
    if isinstance(loss, str):
        name = _ALIASES.get(loss) or checks.choice("loss", loss, (*_NAMED, *_ALIASES))
        return BetaLoss(_NAMED[name], name)
    if checks.is_real(loss):
        if not math.isfinite(loss):
            raise ValueError(f"loss must be a finite beta, but got {loss}")
        return BetaLoss(float(loss), next((name for name, beta in _NAMED.items() if beta == loss), float(loss)))
    if callable(loss):
        return CallableLoss(loss)
    raise TypeError(f"loss must be a name, a real beta or a callable (data, model), but got {checks.shown(loss)}")
