"""Every kind of loss, with an oracle from SciPy. The contract and the tests of every pair of options draw on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats

from ndtorch.losses import Binomial, Huber, NegativeBinomial, Poisson

from .. import oracles


class Case(NamedTuple):
    argument: Any
    flag: str | None  # for the command line
    values: Callable  # of each cell, from the data and the model
    draw: Callable  # from a generator and the expected data
    expected: Callable = np.asarray
    takes_weights: bool = False  # whether `values` takes the weights too, before it is multiplied by them

    def weighted_values(self, data, model, weights, **parameters):
        return weights * self.values(data, model, *[weights] * self.takes_weights, **parameters)


def divergence(beta):
    return lambda data, model: oracles.divergence(beta, torch.tensor(data), torch.tensor(model)).numpy()


def noisy(rng, mean):
    return mean * np.exp(rng.normal(0, 0.2, mean.shape))


def counts(rng, mean):
    return rng.poisson(mean).astype(float)


def overdispersed(rng, mean):
    return counts(rng, rng.gamma(5, mean / 5))


def proportions(rng, mean):
    return rng.binomial(20, mean) / 20


def binomial(data, chance):
    yes = np.round(20 * data)
    return (stats.binom.logpmf(yes, 20, data) - stats.binom.logpmf(yes, 20, chance)) / 20


def binomial_of_logit(data, logit):
    of_the_data = special.xlogy(data, data) + special.xlogy(1 - data, 1 - data)
    return of_the_data - data * special.log_expit(logit) - (1 - data) * special.log_expit(-logit)


def poisson(data, mean):
    return stats.poisson.logpmf(data, data) - stats.poisson.logpmf(data, mean)


def negative_binomial(data, mean, exposure=1.0, dispersion=0.2):
    """By the count over that exposure, which need not be whole."""

    def log_likelihood(mean):
        size = 1 / dispersion
        return special.xlogy(exposure * data, exposure * mean) - (exposure * data + size) * np.log1p(
            exposure * mean / size
        )

    return (log_likelihood(data) - log_likelihood(mean)) / exposure


def chance_of_odds(odds):
    return odds / (1 + odds)


def log_cosh(data, model):
    return torch.logaddexp(data - model, model - data) - np.log(2)


LOSSES = {
    "gaussian": Case("gaussian", "gaussian", divergence(2), noisy),
    "poisson": Case("poisson", "poisson", poisson, counts),
    "multinomial": Case("multinomial", "multinomial", poisson, counts),
    "exponential": Case("exponential", "exponential", divergence(0), noisy),
    "beta": Case(1.5, "1.5", divergence(1.5), noisy),
    "odds": Case(Binomial(), "binomial", lambda x, m: binomial(x, chance_of_odds(m)), proportions, chance_of_odds),
    "logit": Case(Binomial("logit"), "binomial:logit", binomial_of_logit, proportions, special.expit),
    "log": Case(Poisson("log"), "poisson:log", lambda x, m: poisson(x, np.exp(m)), counts, np.exp),
    "negative-binomial": Case(NegativeBinomial(0.2), "negative-binomial:0.2", negative_binomial, counts),
    "exposures": Case(
        NegativeBinomial(0.2, weights="exposures"),
        "negative-binomial:0.2,exposures",
        negative_binomial,
        counts,
        takes_weights=True,
    ),
    "estimated": Case("negative-binomial", "negative-binomial", negative_binomial, overdispersed),
    "estimated, exposures": Case(
        NegativeBinomial(weights="exposures"),
        "negative-binomial:exposures",
        negative_binomial,
        overdispersed,
        takes_weights=True,
    ),
    "identity": Case(Poisson(), "poisson:identity", poisson, counts),
    "huber": Case(Huber(0.3), "huber:0.3", lambda x, m: special.huber(0.3, x - m), noisy),
    "callable": Case(log_cosh, None, lambda x, m: np.logaddexp(x - m, m - x) - np.log(2), noisy),
}
