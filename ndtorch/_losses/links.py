"""Likelihoods whose model is not the data's mean: binomial on the odds or the logit, and Poisson on the logarithm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .base import Draw, Formula, Loss, Moments, Sample, above_zero
from .beta import POISSON

_MOST_LOGIT_STEP, _MOST_LOG_STEP = 4, 2  # where the curvature vanishes, it is raised so that no step is longer
_LEAST_START = 0.5  # the size of a random model on a scale where zero is an ordinary value


def _greatest_exponent(dtype: torch.dtype) -> float:
    return 700.0 if dtype == torch.float64 else 80.0


def _beyond(logarithm: Tensor) -> Tensor:
    """How far it lies below the least one that is told apart. The loss goes on rising there."""
    return (-logarithm - _greatest_exponent(logarithm.dtype)).clamp_min(0)


def _on_tensors(function: Callable[[Tensor], Tensor], model: Any) -> Any:
    return function(model) if isinstance(model, Tensor) else function(torch.tensor(np.asarray(model))).numpy()


@dataclass(frozen=True)
class BinomialLoss(Loss):
    """d(x, p) + d(1 - x, 1 - p) for a chance p, where d is the Poisson loss. The model is p's odds, or their log."""

    link: Literal["odds", "logit"]

    title: ClassVar[str] = "binomial"
    has_known_variance = True

    @property
    def name(self) -> str:
        return "binomial" if self.link == "odds" else "binomial (logit)"

    @property
    def formula(self) -> Formula:
        return Formula(self.link)

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return self.link == "logit"

    allows_negative_model = is_convex

    @property
    def interpolates_model(self) -> bool:  # type: ignore[override]
        return self.link == "logit"  # halfway in the odds of yes is not halfway in the odds of no

    @property
    def is_infinite_at_zero(self) -> bool:  # type: ignore[override]
        return self.link == "odds"

    @property
    def unreachable(self) -> tuple[float, ...]:  # type: ignore[override]
        return (1.0,) if self.link == "odds" else (0.0, 1.0)

    def _chances(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """Of yes and of no, each accurate however small it is."""
        if self.link == "odds":
            return model / (1 + model), 1 / (1 + model)
        model = model.clamp(-_greatest_exponent(model.dtype), _greatest_exponent(model.dtype))
        return model.sigmoid(), (-model).sigmoid()

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        yes, no = self._chances(model)
        values = POISSON.values(data, yes) + POISSON.values(1 - data, no)
        return values if self.link == "odds" else values + data * _beyond(model) + (1 - data) * _beyond(-model)

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        if self.link == "logit":
            yes, no = self._chances(model)
            derivative = (1 - data) * yes - data * no
            return derivative, torch.maximum(yes * no, derivative.abs() / _MOST_LOGIT_STEP)
        model = above_zero(data, model)
        inverse = 1 / (model * (1 + model))
        second_derivative = (data * (1 + 2 * model) - (1 - data) * model * model) * inverse * inverse
        return ((1 - data) * model - data) * inverse, second_derivative.clamp_min(0)

    def outside_domain(self, data: Any) -> Any:
        return (data < 0) | (data > 1)

    def domain_rule(self, value: float) -> tuple[str, str]:
        return "proportions from 0 to 1", "divide the counts by their numbers of trials, and pass those as cell_weights"

    def infinite_below(self) -> float | None:
        return 1e-12 if self.link == "odds" else None

    def magnitude(self, moments: Moments, unit: float) -> float:
        return max(min(moments.mean, 1 - moments.mean), 1e-6)

    def expected(self, model: Any) -> Any:
        return _on_tensors(lambda each: self._chances(each)[0], model)

    def _model_of(self, mean: float) -> float:
        odds = max(mean, 1e-30) / max(1 - mean, 1e-30)
        return odds if self.link == "odds" else math.log(odds)

    def typical_model(self, moments: Moments) -> float:
        model = self._model_of(min(max(moments.mean, 1e-9), 0.999))
        return model if self.link == "odds" else max(abs(model), _LEAST_START)

    def best_constant(self, moments: Moments, is_signed: bool, loss_at: Callable[[Array], Array]) -> float:
        return self._model_of(moments.mean)

    def sampler(self, sample: Sample) -> Draw:
        if abs(sample.weights - sample.weights.round()).max() > 1e-6 * sample.weights.max():
            raise ValueError("bootstrap draws binomial data, so cell_weights must be whole numbers of trials")
        return lambda expected, trials, generator: (
            generator.binomial(trials.round().astype(np.int64), expected.clip(0, 1)) / trials.round().clip(1)
        )


@dataclass(frozen=True)
class LogPoissonLoss(Loss):
    """The Poisson loss of a mean whose logarithm is the model."""

    title: ClassVar[str] = "poisson"
    name = "poisson (log)"
    formula = Formula("log")
    is_convex = allows_negative_model = has_known_variance = True
    is_infinite_at_zero = False
    unreachable = (0.0,)

    def parameters(self) -> dict[str, Any]:
        return {"link": "log"}

    def expected(self, model: Any) -> Any:
        def mean(logarithm: Tensor) -> Tensor:
            return logarithm.clamp_min(-_greatest_exponent(logarithm.dtype)).exp()

        return _on_tensors(mean, model)

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        return POISSON.values(data, self.expected(model)) + data * _beyond(model)

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.expected(model)
        return mean - data, torch.maximum(mean, (data - mean) / _MOST_LOG_STEP)

    def outside_domain(self, data: Any) -> Any:
        return POISSON.outside_domain(data)

    def domain_rule(self, value: float) -> tuple[str, str]:
        return POISSON.domain_rule(value)

    def magnitude(self, moments: Moments, unit: float) -> float:
        return moments.mean or 1.0

    def typical_model(self, moments: Moments) -> float:
        return max(abs(math.log(moments.mean or 1.0)), _LEAST_START)

    def best_constant(self, moments: Moments, is_signed: bool, loss_at: Callable[[Array], Array]) -> float:
        return math.log(max(moments.mean, 1e-30))

    def sampler(self, sample: Sample) -> Draw:
        return POISSON.sampler(sample)
