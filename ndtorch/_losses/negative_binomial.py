"""Counts that vary more than Poisson's do: a gamma mixture of Poisson counts, of variance m + dispersion * m**2.

With k = 1 / dispersion, half the deviance is d(x, m) - d(x + k, m + k), where d is the Poisson loss. A cell of weight w
is a count w x of mean w m. If it stands for w replicates, that count's dispersion is w times smaller, and its loss is w
times the above. If w is an exposure, the count has the whole dispersion, which is the above with k / w in place of k.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .._base.types import Array
from .base import Draw, Formula, Loss, Moments, Sample, above_zero
from .beta import POISSON


@dataclass(frozen=True)
class NegativeBinomialLoss(Loss):
    dispersion: float | None = None
    has_exposures: bool = False
    is_estimated: bool = field(default=False, compare=False)
    exposures: Tensor | None = field(default=None, compare=False)  # of the cells that `values` and `terms` will get

    title: ClassVar[str] = "negative-binomial"
    name = "negative-binomial"
    degree = 1.0

    def parameters(self) -> dict[str, Any]:
        weights = {"weights": "exposures"} if self.has_exposures else {}
        return {"dispersion": self.dispersion, "_is_estimated": self.is_estimated, **weights}

    @property
    def lacks_dispersion(self) -> bool:  # type: ignore[override]
        return self.dispersion is None

    def with_dispersion(self, dispersion: float) -> "NegativeBinomialLoss":
        return NegativeBinomialLoss(dispersion, self.has_exposures, is_estimated=True)

    @property
    def _known_dispersion(self) -> float:
        if self.dispersion is None:
            raise ValueError("this negative binomial has no dispersion yet; give one, or use that of a fit")
        return self.dispersion

    @property
    def _cell_dispersion(self) -> Any:
        return self._known_dispersion * (1.0 if self.exposures is None else self.exposures)

    @property
    def formula(self) -> Formula:
        return Formula("negative-binomial-rates" if self.has_exposures else "negative-binomial", self._known_dispersion)

    def in_units(self, unit: float, weight_unit: float = 1.0) -> Loss:
        scale = unit * weight_unit if self.has_exposures else unit
        return dataclasses.replace(self, dispersion=self._known_dispersion * scale)

    def at_weights(self, weights: Tensor | None) -> Loss:
        return dataclasses.replace(self, exposures=weights) if self.has_exposures else self

    def values(self, data: Tensor, model: Tensor) -> Tensor:
        size = 1 / self._cell_dispersion
        return (POISSON.values(data, model) - POISSON.values(data + size, model + size)).clamp_min(0)

    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        model = above_zero(data, model)
        excess = self._cell_dispersion * model
        inverse_variance = 1 / (model * (1 + excess))
        second = (data + excess * (2 * data - model)) * inverse_variance * inverse_variance
        return (model - data) * inverse_variance, second.clamp_min(0)

    def _sizes(self, weights: Array) -> Array:
        """One over the dispersion of each cell's count."""
        return (np.ones_like(weights) if self.has_exposures else weights) / self._known_dispersion

    def negative_log_likelihood(self, data: Array, expected: Array, weights: Array) -> float:
        return -float(self._log_likelihoods(data, expected, weights).sum())

    def _log_likelihoods(self, data: Array, expected: Array, weights: Array) -> Array:
        from scipy.special import betaln, xlog1py, xlogy

        counts, sizes = weights * data, self._sizes(weights)
        odds, seen = weights * expected / sizes, counts > 0
        terms = xlogy(counts, odds) - xlog1py(counts + sizes, odds)
        terms[seen] -= betaln(counts[seen], sizes[seen]) + np.log(counts[seen])
        return terms

    def information(self, expected: Array, weights: Array) -> float:
        means = weights * expected
        return float((means / (1 + means / self._sizes(weights))).sum())

    def losses_of_a_perfect_fit(self, data: Array, weights: Array) -> Array:
        return -self._log_likelihoods(data, data, weights) if self.is_estimated else np.zeros(len(data))

    def outside_domain(self, data: Any) -> Any:
        return POISSON.outside_domain(data)

    def domain_rule(self, value: float) -> tuple[str, str]:
        return POISSON.domain_rule(value)

    def infinite_below(self) -> float | None:
        return POISSON.infinite_below()

    def magnitude(self, moments: Moments, unit: float) -> float:
        return 1 / (1 + self._known_dispersion)

    def sampler(self, sample: Sample) -> Draw:
        def draw(expected: Array, weights: Array, generator: np.random.Generator) -> Array:
            sizes = self._sizes(weights)
            return generator.poisson(generator.gamma(sizes) / sizes * weights * expected) / weights

        return draw
