"""The beta-divergences: Gaussian at beta = 2, Poisson at 1, and exponential at 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .base import Draw, Formula, Loss, Moments, Sample, above_zero, residual_sampler


@dataclass(frozen=True)
class BetaDivergence(Loss):
    beta: float

    has_majorant = True

    @property
    def name(self) -> str | float:
        return "exponential" if self.beta == 0 else self.beta

    @property
    def formula(self) -> Formula:
        return Formula("beta", self.beta)

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return 1 <= self.beta <= 2

    @property
    def is_infinite_at_zero(self) -> bool:  # type: ignore[override]
        return self.beta < 2  # above 1, only its curvature is

    @property
    def degree(self) -> float:
        return self.beta

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        """Through D(c) = (x^c - m^c) / c, which expm1 keeps accurate as c nears 0.

        d = (x D(beta - 1) - m^(beta - 1) (x - m)) / beta = (D(beta) - m^(beta - 1) (x - m)) / (beta - 1).
        The first form serves above beta = 1/2, and the second below.
        """
        beta, gap = self.beta, data - model
        log_ratio = torch.where(gap.abs() < 0.5 * model, (gap / model).log1p(), data.log() - model.log())
        power = beta - 1 if beta > 0.5 else beta
        difference = log_ratio
        if power != 0:
            larger = torch.maximum(data, model) if power > 0 else torch.minimum(data, model)
            difference = larger**power * -(-(power * log_ratio).abs()).expm1() * log_ratio.sign() / abs(power)
        linear = model ** (beta - 1) * gap
        value = (data * difference - linear) / beta if beta > 0.5 else (difference - linear) / (beta - 1)
        at_zero_model = data**beta / (beta * (beta - 1)) if beta > 1 else torch.full_like(data, torch.inf)
        value = torch.where(model == 0, at_zero_model, value.clamp_min(0))
        return torch.where(data == 0, model**beta / beta, value) if beta > 0 else value

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        """Where the loss is not convex, the second derivative is raised to the Fisher information m^(beta - 2)."""
        model = above_zero(data, model)
        fisher = model ** (self.beta - 2)
        second_derivative = (self.beta - 1) + (2 - self.beta) * (data / model)
        return fisher * (model - data), fisher * (
            second_derivative if self.is_convex else second_derivative.clamp_min(1)
        )

    def majorant(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        model = above_zero(data, model)
        fisher = model ** (self.beta - 2)
        return fisher * data, fisher * model

    def majorant_powers(self) -> tuple[float, float]:
        return (2 - self.beta, 0.0) if self.beta < 1 else (max(1, self.beta - 1), 1 - self.beta)

    def outside_domain(self, data: Any) -> Any:
        return data < 0 if self.beta > 0 else data <= 0

    def domain_rule(self, value: float) -> tuple[str, str]:
        remedy = f"use loss={'gaussian' if value < 0 else 'poisson'!r}, or hide that cell with mask"
        return "nonnegative data" if self.beta > 0 else "positive data", remedy

    def infinite_below(self) -> float | None:
        return None if self.beta > 1 else 1e-12 if self.beta > 0 else 0.0

    def sampler(self, sample: Sample) -> Draw:
        """A gamma distribution with this beta's variance."""
        least = 1e-12 * sample.expected.max()

        def precision(expected: Array, weights: Array) -> Array:
            """The squared mean over the variance, but for one dispersion."""
            return weights * np.maximum(expected, least) ** self.beta

        known = precision(sample.expected, sample.weights)
        pearson = np.mean(known * (sample.data / np.maximum(sample.expected, least) - 1) ** 2)
        dispersion = max(sample.inflation() * pearson, 1e-30 * known.max())

        def draw(expected: Array, weights: Array, generator: np.random.Generator) -> Array:
            shape = precision(expected, weights) / (dispersion * sample.variance_ratio(generator))
            return np.maximum(expected, least) * np.maximum(generator.gamma(shape) / shape, 1e-12)

        return draw


class Gaussian(Loss):
    name = "gaussian"
    formula = Formula("gaussian")
    is_gaussian = is_convex = allows_negative_model = has_majorant = True
    is_infinite_at_zero = False
    power_at_zero = 2
    degree = 2.0

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        return 0.5 * (data - model) * (data - model)

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        return model - data, torch.ones_like(model)

    def majorant(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        return data.expand_as(model), model

    def majorant_powers(self) -> tuple[float, float]:
        return 1.0, -1.0

    def magnitude(self, moments: Moments, unit: float) -> float:
        return (moments.rms / unit) ** 2

    def sampler(self, sample: Sample) -> Draw:
        return residual_sampler(sample, centres=True)


@dataclass(frozen=True)
class PoissonDivergence(BetaDivergence):
    beta: float = 1.0

    name = "poisson"
    formula = Formula("poisson")
    has_known_variance = True
    power_at_zero = 1

    def sampler(self, sample: Sample) -> Draw:
        """A weight is an exposure."""
        return lambda expected, weights, generator: generator.poisson(weights * expected) / weights


class Multinomial(PoissonDivergence):
    """The Poisson loss, with the model reported as probabilities, and draws that keep the total."""

    name = "multinomial"
    sums_to_one = True


GAUSSIAN, POISSON = Gaussian(), PoissonDivergence()
