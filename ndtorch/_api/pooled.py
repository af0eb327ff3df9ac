"""What a pooled fit says about its subjects, and how far that can be trusted.

The rows a_i of the pooled mode are draws from N(mean, covariance). A cell of weight w is l' a_i plus noise of variance
s**2 / w, where its loading l is the weights times the other modes' rows. Given its cells x, a row is Gaussian, with

    precision = inverse(covariance) + sum w l l' / s**2,
    precision @ its mean = inverse(covariance) @ mean + sum w x l / s**2.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch

from .._backends import Move, Quadratic, host_backend
from .._backends.portable import packed
from .._base.covariates import Covariates, linear
from .._base.types import Array
from .._inputs.factors import CP
from .._operands.base import without
from .._operands.observed import Observed
from .._orders.cone import Cone
from .._orders.constraints import plan_of
from .._results.restarts import Restarts

# Within these limits, 90% intervals keep a coverage of 82%: see benchmarks/coverage.py.
_MOST_LEVERAGE = 0.3
_LEAST_SUBJECTS_PER_COMPONENT = 5


def overfitted_pooling(fit: Restarts) -> str | None:
    """A warning, if the factors that the subjects share have so many parameters that they follow the noise."""
    if fit.leverage is None or not fit.leverage[0] > _MOST_LEVERAGE:
        return None
    return (
        f"the unpooled modes have {fit.leverage[0]:.2g} parameters for each residual degree of freedom, so they follow "
        "the noise: fit.noise is too small, and intervals are too narrow; give a mode of times or doses a "
        "Curve(df=...) of few coefficients, or lower the rank"
    )


def few_subjects(fit: Restarts) -> str | None:
    count, rank = _subjects(fit), fit.weights.shape[1]
    if count >= _LEAST_SUBJECTS_PER_COMPONENT * rank:
        return None
    return (
        f"{count} pooled rows are too few to learn their distribution at rank {rank}, so intervals may be too narrow; "
        f"they need {_LEAST_SUBJECTS_PER_COMPONENT} for each component"
    )


def _subjects(fit: Restarts) -> int:
    assert fit.description.pooled is not None
    return fit.description.population or fit.factors[fit.description.pooled].shape[1]


def prior_means(fit: Restarts, index: int, covariates: Covariates | None, size: int) -> Array:
    """(size, rank), for rows with these covariates."""
    assert fit.prior_mean is not None
    if covariates is None or fit.prior_coefficients is None:
        return np.tile(fit.prior_mean[index], (size, 1))
    return linear(fit.prior_coefficients[index], covariates.values)


def covariance_of_a_new_row(fit: Restarts) -> Array:
    """The prior's, allowing for its mean having been estimated from the same n rows with p coefficients."""
    assert fit.prior_covariance is not None
    count, terms = _subjects(fit), 1 if fit.prior_coefficients is None else fit.prior_coefficients.shape[1]
    return fit.prior_covariance[0] * (count + terms) / max(count - terms, 1)


def _leverage(fit: Restarts) -> float:
    return 0.0 if fit.leverage is None else min(float(fit.leverage[0]), 2 * _MOST_LEVERAGE)


def noise_inflation(fit: Restarts) -> float:
    """Of `fit.noise`, to allow for the parameters of the other modes as restricted maximum likelihood would."""
    return 1 / math.sqrt(1 - _leverage(fit))


def predictive_variance(fit: Restarts, of_rows: Array, weights: Array) -> Array:
    """Of new measurements, given the variance that is due to their pooled rows.

    With a leverage of q, the noise's variance is a share q too small, and the other modes' errors add a share q.
    """
    assert fit.noise is not None
    return (of_rows + fit.noise[0] ** 2 / weights) * noise_inflation(fit) ** 2 * (1 + _leverage(fit))


class Rows(NamedTuple):
    """A Gaussian distribution for each row of a pooled factor. Leading axes are shared."""

    means: Array  # (..., rank)
    covariances: Array  # (..., rank, rank)

    def drawn(self, generator: np.random.Generator, signed: bool) -> Array:
        """One draw of each. If it must be nonnegative, it moves to the likeliest point that is."""
        variances, directions = np.linalg.eigh(self.covariances)
        steps = np.sqrt(variances.clip(0)) * generator.standard_normal(self.means.shape)
        return self._replace(means=self.means + (directions @ steps[..., None])[..., 0]).likeliest(signed)

    def likeliest(self, signed: bool) -> Array:
        """The means, or the nonnegative points that are nearest to them in the metric of each precision."""
        rows, outside = self.means.copy(), (self.means < 0).any(-1)
        if signed or not outside.any():
            return rows
        means, precisions = torch.from_numpy(rows[outside]), torch.from_numpy(_inverse(self.covariances[outside]))
        gradient = -(precisions @ means[..., None]).permute(2, 1, 0)
        model = Quadratic(gradient, packed.pack(precisions).T[None], per_row=True)
        move = Move(0, means.new_ones(1), is_exact=True)
        nearest = host_backend().update(Cone(plan_of(None, len(means))), torch.zeros_like(gradient), model, move).factor
        rows[outside] = nearest[0].T.numpy()
        return rows


def _inverse(matrices: Array) -> Array:
    """Of covariances or precisions, whose components may differ in scale by many powers of ten."""
    scales = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1)).clip(1e-150)
    outer, ridge = scales[..., :, None] * scales[..., None, :], 1e-13 * np.eye(matrices.shape[-1])
    return np.linalg.inv(matrices / outer + ridge) / outer


class Evidence:
    """The sums over each row's cells: of w l l', and of w x l."""

    def __init__(self, size: int, rank: int) -> None:
        self._grams, self._sums = np.zeros((size, rank, rank)), np.zeros((size, rank))

    def add(self, cells: Observed, mode: int, scales: Array, factors: list[Array]) -> None:
        """Some cells, under a model with these weights and factors, of which that of `mode` is not read."""
        (size, rank), indices = self._sums.shape, list(cells.indices.numpy())
        owners, values, weights = indices[mode], cells.values.numpy(), cells.weights.numpy()
        others = (factor[index] for factor, index in zip(without(factors, mode), without(indices, mode), strict=True))
        loadings = math.prod(others, start=np.tile(scales, (len(owners), 1)))
        for r in range(rank):
            weighted = weights * loadings[:, r]
            self._sums[:, r] += np.bincount(owners, weighted * values, size)
            for s in range(r + 1):
                self._grams[:, r, s] += np.bincount(owners, weighted * loadings[:, s], size)
                self._grams[:, s, r] = self._grams[:, r, s]

    def posterior(self, prior: Rows, noise: float) -> Rows:
        precision = _inverse(prior.covariances)
        covariances = _inverse(precision + self._grams / noise**2)
        residuals = self._sums - (self._grams @ prior.means[..., None])[..., 0]
        return Rows(prior.means + (covariances @ residuals[..., None])[..., 0] / noise**2, covariances)


def with_new_subjects(fit: Restarts, generator: np.random.Generator) -> CP:
    """The fit's model, with pooled rows drawn anew: each from the posterior of a row that is chosen at random.

    That mixture has the prior's mean and covariance, and keeps any skew that the rows have. A row keeps its own
    covariates, and takes only the other row's deviation from its prior mean.
    """
    mode, (weights, factors) = fit.description.pooled, fit.cp()
    assert mode is not None and fit.posterior is not None
    chosen = generator.integers(len(factors[mode]), size=len(factors[mode]))
    means = prior_means(fit, 0, fit.description.covariates, len(chosen))
    rows = Rows(factors[mode][chosen] + (means - means[chosen]), fit.posterior[0, chosen])
    factors[mode] = rows.drawn(generator, mode in fit.description.signed_modes)
    return CP(weights, factors)


def with_own_subjects(refits: Restarts, parts: Iterable[Observed], generator: np.random.Generator) -> Restarts:
    """Refits to new subjects, with rows for the real ones: a draw from each posterior under that refit's parameters.

    This is the third kind of bootstrap in Laird and Louis (1987).
    """
    mode, models = refits.description.pooled, [refits.cp(draw) for draw in range(len(refits))]
    assert mode is not None and refits.noise is not None
    assert refits.prior_mean is not None and refits.prior_covariance is not None
    evidence = [Evidence(*refits.factors[mode].shape[1:]) for _ in models]
    for part in parts:
        for own, model in zip(evidence, models, strict=True):
            own.add(part, mode, *model)
    size, covariates = refits.factors[mode].shape[1], refits.description.covariates
    priors = (
        Rows(prior_means(refits, draw, covariates, size), each) for draw, each in enumerate(refits.prior_covariance)
    )
    posteriors = Rows(*map(np.stack, zip(*map(Evidence.posterior, evidence, priors, refits.noise), strict=True)))
    factors = list(refits.factors)
    factors[mode] = posteriors.drawn(generator, mode in refits.description.signed_modes).astype(refits.weights.dtype)
    return dataclasses.replace(refits, factors=factors, posterior=posteriors.covariances)
