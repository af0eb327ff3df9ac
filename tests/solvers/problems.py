"""Small problems that several test modules share."""

import numpy as np

import ndtorch as nd

from .. import oracles

FACTORS = [
    np.array([[1.0, 0], [1, 1], [2, 1], [2, 4]]),
    np.array([[0.0, 1], [1, 1], [3, 1], [3, 2], [4, 2]]),
    np.array([[1.0, 1], [2, 1], [2, 5]]),
]
X = oracles.model(np.ones(2), FACTORS).numpy()
N = X + np.random.default_rng(0).uniform(0, 0.5, X.shape)
RISING = ["increasing"] * 3
SOLVERS_AND_LOSSES = [("gn", 2), ("hals", 2), ("pg", 1), ("mu", 0.5)]


def planted(seed, shape, rank, orders=None):
    """Positive factors in the cones, and their tensor."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((size, rank)) ** 2 for size in shape]
    for mode, order in enumerate(orders or ()):
        if order in ("increasing", "decreasing"):
            factors[mode] = np.sort(factors[mode] ** rng.uniform(0.3, 3, rank), 0)[:: 1 if order[0] == "i" else -1]
        factors[mode] = nd.project(factors[mode], order, 0) + 0.02
    return factors, oracles.model(np.ones(rank), factors).numpy()


def assert_feasible(fit, orders):
    for restart in fit.restarts:
        assert oracles.is_feasible(restart.weights[:, None], None)
        assert all(oracles.is_feasible(factor, order) for factor, order in zip(restart.factors, orders, strict=True))


def assert_identical(first, second):
    for one, other in zip(first.restarts, second.restarts, strict=True):
        for a, b in zip([one.weights, *one.factors], [other.weights, *other.factors], strict=True):
            np.testing.assert_array_equal(a, b)
        assert (one.loss, one.n_iter, one.converged) == (other.loss, other.n_iter, other.converged)


def assert_same_fit(first, second, rtol=1e-7):
    """To rounding, restart by restart."""
    for one, other in zip(first.restarts, second.restarts, strict=True):
        np.testing.assert_allclose(one.loss, other.loss, rtol=rtol)
        expected = oracles.model(*other).numpy()
        np.testing.assert_allclose(oracles.model(*one), expected, atol=rtol * abs(expected).max())
