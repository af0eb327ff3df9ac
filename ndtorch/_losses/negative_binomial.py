"""Counts that vary more than Poisson's do."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .._base import checks
from .._base.types import Array
from .base import Draw, Formula, Loss, Moments, Sample, above_zero
from .beta import POISSON


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """For counts whose variance is m + dispersion * m**2, where the CP model is the mean m.

    A cell of weight w is the mean of w such counts, so its variance is w times smaller.

    Parameters
    ----------
    dispersion : float, optional
        By default it is estimated by maximum likelihood, and the fit reports it as `fit.dispersion`.
    """

    __module__ = "ndtorch.losses"  # where pickles look for it

    dispersion: float | None = None
    _is_estimated: bool = field(default=False, repr=False, compare=False, kw_only=True)

    title: ClassVar[str] = "negative-binomial"
    name = "negative-binomial"
    degree = 1.0

    def __post_init__(self) -> None:
        if self.dispersion is not None:
            if not checks.nonnegative("dispersion", self.dispersion):
                raise ValueError("dispersion must be positive, but got 0; for none, use loss='poisson'")
            object.__setattr__(self, "dispersion", float(self.dispersion))

    @property
    def lacks_dispersion(self) -> bool:  # type: ignore[override]
        return self.dispersion is None

    def with_dispersion(self, dispersion: float) -> "NegativeBinomial":
        return NegativeBinomial(dispersion, _is_estimated=True)

    @property
    def _excess(self) -> float:
        assert self.dispersion is not None
        return self.dispersion

    @property
    def formula(self) -> Formula:
        return Formula("negative-binomial", self._excess)

    def in_units(self, unit: float) -> Loss:
        return dataclasses.replace(self, dispersion=self._excess * unit)

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        size = 1 / self._excess
        return (POISSON.values(data, model) - POISSON.values(data + size, model + size)).clamp_min(0)

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        model = above_zero(data, model)
        inverse_variance = 1 / (model * (1 + self._excess * model))
        bend = (data + self._excess * model * (2 * data - model)) * inverse_variance * inverse_variance
        return (model - data) * inverse_variance, bend.clamp_min(0)

    def loss_of_a_perfect_fit(self, data: Array, weights: Array) -> float:
        if not self._is_estimated:
            return 0.0
        from scipy.special import betaln, xlog1py, xlogy

        seen = data > 0  # a zero is certain under a mean of zero
        counts, sizes, odds = (weights * data)[seen], weights[seen] / self._excess, self._excess * data[seen]
        choices = -betaln(counts, sizes) - np.log(counts)
        return -float((choices + xlogy(counts, odds) - xlog1py(counts + sizes, odds)).sum())

    def outside_domain(self, data: Any) -> Any:
        return POISSON.outside_domain(data)

    def domain_rule(self, value: float) -> tuple[str, str]:
        return POISSON.domain_rule(value)

    def infinite_below(self) -> float | None:
        return POISSON.infinite_below()

    def magnitude(self, moments: Moments, unit: float) -> float:
        return 1 / (1 + self._excess)

    def sampler(self, sample: Sample) -> Draw:
        def draw(expected: Array, weights: Array, generator: np.random.Generator) -> Array:
            return generator.poisson(generator.gamma(weights / self._excess) * self._excess * expected) / weights

        return draw
