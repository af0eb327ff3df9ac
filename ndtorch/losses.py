"""Losses for proportions, overdispersed counts and outliers. Pass one as `loss=`.

For the likelihoods, `fit.loss` is half the deviance, so it is zero for a perfect fit.
"""

from ._losses.public import Binomial, Huber, NegativeBinomial, Poisson

__all__ = ["Binomial", "Huber", "NegativeBinomial", "Poisson"]
