"""Signed modes, known components, and the warnings about a model that the data do not determine."""

import numpy as np
import pandas
import pytest
import scipy.optimize
import torch

import ndtorch as nd

from .. import oracles
from .problems import FACTORS, RISING, N, X

SIGNED = [FACTORS[0] - 1.5, FACTORS[1] + 0.5, FACTORS[2]]


def squares(data, model):
    return (data - model) ** 2 / 2


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("solver", "loss"), [("gn", 2), ("hals", 2), ("pg", 2), ("pg", squares)])
def test_a_signed_mode_is_recovered(solver, loss, sparse):
    data = oracles.model(np.ones(2), SIGNED)
    fit = nd.factorize(
        data.to_sparse() if sparse else data,
        2,
        RISING,
        signed=[0],
        solver=solver,
        loss=loss,
        restarts=3,
        seed=0,
        max_iter=3000,
    )
    assert fit.relative_error < 1e-4 and fit.factors[0].min() < 0 and fit.signed_modes == (0,)
    assert [oracles.is_feasible(factor, "increasing", mode > 0) for mode, factor in enumerate(fit.factors)] == [
        True
    ] * 3
    torch.testing.assert_close(nd.nn.NDTensor.from_factorization(fit).to_tensor(), fit.to_tensor())


def test_with_every_mode_signed_a_matrix_gets_its_svd():
    data = np.random.default_rng(0).normal(size=(9, 7))
    fit = nd.factorize(data, 2, signed=[0, 1], seed=0, tol=1e-12)
    assert fit.loss == pytest.approx((np.linalg.svd(data)[1][2:] ** 2).sum() / 2)
    np.testing.assert_allclose(fit.transform(data), fit.factors[0], atol=1e-4)


def test_diverging_components_are_reported():
    a, b = np.eye(2)
    border = sum(
        np.einsum("i,j,k", *vectors) for vectors in ((a, a, b), (a, b, a), (b, a, a))
    )  # of rank 3, and border rank 2
    with pytest.warns(nd.ModelWarning, match="diverge.*l2") as caught:
        nd.factorize(border, 2, signed=[0, 1, 2], seed=0)
    assert len(caught) == 1
    assert nd.factorize(border, 2, signed=[0, 1, 2], seed=0, l2=0.05).converged


def test_negative_data_are_reported():
    with pytest.warns(nd.ModelWarning, match="all negative.*signed=") as caught:
        assert not nd.factorize(-N, 2, seed=0).weights.any()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert nd.factorize(-N, 2, signed=[2], seed=0).loss == pytest.approx(nd.factorize(N, 2, seed=0).loss, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_among_tied_restarts_the_least_model_wins(seed, recwarn):
    nan = np.nan
    data = [[10, 12, 15, 15], [0, 10, 20, 24], [1, 15, 20, nan], [5, nan, nan, nan]]
    fit = nd.factorize(data, 2, {1: "increasing"}, seed=seed)
    tied = [each for each in fit.restarts if each.loss <= 1.00001 * min(other.loss for other in fit.restarts)]
    assert np.linalg.norm(fit.to_tensor()) <= 1.011 * min(np.linalg.norm(each.to_tensor()) for each in tied)
    assert (fit.to_tensor().max() > 240) == any(each.category is nd.ModelWarning for each in recwarn)


def test_a_model_far_outside_the_data_is_reported():
    with pytest.warns(nd.ModelWarning, match="reaches 1e\\+04 in a missing cell"):
        nd.factorize([[1, 100], [100, np.nan]], 1, seed=0, tol=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("solver", "loss"), [("gn", 2), ("hals", 2), ("pg", 1), ("mu", 1), ("mu", 0.5)])
def test_known_columns_are_held_and_the_rest_is_learned(solver, loss, dtype):
    factors = [factor + 0.25 for factor in FACTORS]
    data, known = oracles.model(np.ones(2), factors).numpy().astype(dtype), (factors[1][:, :1] / 70).astype(dtype)
    fit = nd.factorize(data, 2, RISING, known={1: known}, solver=solver, loss=loss, restarts=4, seed=0, max_iter=5000)
    assert all(np.array_equal(each.factors[1][:, :1], known) for each in fit.restarts)
    assert fit.relative_error < 2e-3 and all(map(oracles.is_feasible, fit.factors, RISING))
    assert fit.loss == pytest.approx(oracles.loss(data, fit, loss).item(), rel=1e-4, abs=1e-9)


def test_a_whole_dictionary_is_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    atoms, data = rng.random((12, 4)), rng.random((5, 12))
    expected = np.array([scipy.optimize.nnls(atoms, row)[0] for row in data])
    fit = nd.factorize(data, 4, known={1: atoms}, seed=0, tol=1e-13)
    np.testing.assert_allclose(fit.factors[0] * fit.weights, expected, atol=1e-5)
    np.testing.assert_allclose(
        nd.factorize(data[0], 4, known={0: atoms}, seed=0, tol=1e-13).weights, expected[0], atol=1e-5
    )
    every_mode = nd.factorize(oracles.model([3.0, 0.5], FACTORS), 2, known=dict(enumerate(FACTORS)), seed=0)
    np.testing.assert_allclose(every_mode.weights, [3, 0.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"signed": [0], "loss": "poisson"}, ValueError, "Gaussian loss, .* or a callable"),
        ({"signed": [0], "solver": "mu"}, ValueError, "takes no signed modes"),
        ({"signed": [0], "l1": 1}, ValueError, "mode 0 is signed"),
        ({"signed": 0}, TypeError, "sequence of modes"),
        ({"known": FACTORS[0]}, TypeError, "dict of arrays"),
        ({"known": {0: np.ones((4, 3))}}, ValueError, r"known\[0\] must have shape \(4, k\)"),
        ({"known": {0: np.zeros(4)}}, ValueError, "all zeros"),
        ({"known": {0: [3, 2, 1, 0]}}, ValueError, "must satisfy its order"),
        ({"known": {0: pandas.Series([1, 2, np.nan, 4])}}, ValueError, "must be finite"),
        ({"known": {0: FACTORS[0]}, "init": (None, FACTORS), "fixed_modes": [0]}, ValueError, "choose one"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        nd.factorize(X, 2, RISING, **options)
