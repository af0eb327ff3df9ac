"""The bootstrap, and `select_rank` on sparse counts."""

import numpy as np
import pytest
import scipy.sparse
import torch

import ndtorch as nd
from ndtorch._api import fitting

from ..solvers.problems import FACTORS, RISING, N, planted

ORDERS = [None, "increasing", None]


def draw(loss, rng, truth):
    if loss == "poisson":
        return rng.poisson(truth)
    return truth + rng.normal(0, 2, truth.shape) if loss == "gaussian" else truth * rng.gamma(50, 1 / 50, truth.shape)


@pytest.mark.parametrize("loss", ["gaussian", "poisson", pytest.param("exponential", marks=pytest.mark.slow)])
@pytest.mark.quick_cases(1)
def test_intervals_for_cells_cover_the_truth(loss):
    covered = []
    for seed in range(5):
        truth = 200 * planted(seed, (8, 7, 5), 2, ORDERS)[1]
        data = draw(loss, np.random.default_rng(seed), truth)
        fit = nd.factorize(data, 2, ORDERS, loss=loss, seed=0)
        lower, upper = nd.bootstrap(data, fit, draws=100, seed=seed, tol=1e-6).cells()
        covered.append(((lower <= truth) & (truth <= upper)).mean())
    assert 0.8 <= np.mean(covered) <= 0.97


def test_components_are_aligned_and_keep_the_fits_scale():
    factors = planted(1, (9, 8, 7), 2, ORDERS)[0]
    truth = np.einsum(
        "ir,jr,kr->ijk", *(factor / np.linalg.norm(factor, axis=0) for factor in factors)
    )  # equal weights
    data = torch.tensor(truth + np.random.default_rng(0).normal(0, 0.002, truth.shape))
    fit = nd.factorize(data, 2, ORDERS, seed=0).rescale({0: 5}, p=1)
    result = nd.bootstrap(data, fit, draws=40, seed=0)
    for (lower, upper), value in zip(
        [*result.factors(0.99), result.weights(0.99)], [*fit.factors, fit.weights], strict=True
    ):
        assert torch.is_tensor(lower) and (lower <= upper).all()
        assert max((upper - value).abs().max(), (value - lower).abs().max()) < 0.05 * value.max()
    assert torch.equal(nd.bootstrap(data, fit, draws=40, seed=result.seed).cells()[0], result.cells()[0])
    assert (result.cells(0.5)[1] <= result.cells(0.9)[1]).all()


@pytest.mark.parametrize(
    "options",
    [{"known": {1: FACTORS[1][:, 1]}}, {"signed": [0]}, {"l2": 0.01}, {"loss": "multinomial"}, {"mask": N < 30}],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.quick_cases(1)
def test_the_fits_own_problem_carries_over(options):
    data = 100 * N - 300 * ("signed" in options)
    fit = nd.factorize(data, 2, RISING, seed=0, **options)
    lower, upper = nd.bootstrap(data, fit, draws=12, seed=0, mask=options.get("mask")).cells(0.99)
    assert abs((lower + upper) / 2 - fit.to_tensor()).max() < 0.03 * fit.to_tensor().max() and (upper > lower).any()


@pytest.mark.parametrize("options", [{"loss": "poisson"}, {}, {"absent": "missing"}], ids=["events", "zeros", "stored"])
@pytest.mark.quick_cases(1)
def test_large_and_sparse_data_are_refitted_one_by_one(options):
    rates = np.outer(np.linspace(0.05, 0.5, 150), np.linspace(0.1, 1, 60))
    data = scipy.sparse.csr_array(np.random.default_rng(0).poisson(rates))
    fit = nd.factorize(data, 1, {0: "increasing"}, seed=0, restarts=1, **options)
    lower, upper = nd.bootstrap(data, fit, draws=10, seed=0).cells()
    assert lower.mean() < fit.to_tensor().mean() < upper.mean() < 2 * lower.mean()


def test_refusals():
    fit = nd.factorize(N, 1, seed=0)
    for data, options, message in (
        (N[1:], {}, "the fit has"),
        (N, {"draws": 1}, "draws"),
        (N, {"init": "als"}, "does not take"),
    ):
        with pytest.raises(ValueError, match=message):
            nd.bootstrap(data, fit, **options)
    with pytest.raises(ValueError, match="level"):
        nd.bootstrap(N, fit, draws=2).cells(90)


def sparse_counts(rank):
    rng = np.random.default_rng(0)
    blocks = [rng.integers(60 * r, 60 * r + 80, (3, 3000)) for r in range(rank)]
    return torch.sparse_coo_tensor(np.hstack(blocks), np.ones(3000 * rank), (10**4,) * 3, check_invariants=False)


@pytest.mark.slow
def test_select_rank_deals_the_events_of_sparse_counts():
    selection = nd.select_rank(sparse_counts(2), 3, loss="poisson", folds=3, restarts=2, seed=0, tol=1e-4)
    assert selection.rank == 2


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (sparse_counts(1) / 3, {}),
        (N, {"folds": 61}),
        (N, {"known": {0: np.ones((4, 2))}}),
        (N, {"ranks": [1, 10**6], "memory_limit": 10**6}),
    ],
    ids=["not counts", "folds", "known", "memory"],
)
def test_select_rank_refuses_before_any_work(monkeypatch, data, options):
    monkeypatch.setattr(fitting, "solve", pytest.fail)
    with pytest.raises(ValueError):
        nd.select_rank(data, **{"ranks": 2, **options})


def test_bands_follow_the_scale_that_was_chosen():
    counts, columns = (
        np.array([[5000, 5000, 50, 50], [50, 50, 50, 50]]),
        np.array([[0.5, 0], [0.5, 0], [0, 0.5], [0, 0.5]]),
    )
    fit = nd.factorize(counts, 2, loss="poisson", known={1: columns}, seed=0).rescale(into=0)
    draws = nd.bootstrap(counts, fit, draws=2000, seed=0)
    lower, upper = draws.factors()[0]
    assert (upper - lower)[0, 0] / 2 == pytest.approx(165, rel=0.08)
    assert draws.interval(lambda refit: refit.factors[0][0, 0]) == pytest.approx((lower[0, 0], upper[0, 0]))
    np.testing.assert_allclose(draws.interval(nd.Factorization.to_tensor), draws.cells())


def test_bootstrap_refuses_what_was_not_fitted():
    rng = np.random.default_rng(0)
    data, options = rng.random((8, 7)), {"cell_weights": rng.uniform(1, 9, (8, 7)), "mask": rng.random((8, 7)) < 0.9}
    fit = nd.factorize(data, 1, seed=0, **options)
    assert len(nd.bootstrap(data, fit, draws=2, **options)) == 2
    for other, given in [(data[::-1], options), *((data, {name: value}) for name, value in options.items())]:
        with pytest.raises(ValueError, match="pass the tensor that was fitted"):
            nd.bootstrap(other, fit, **given)


def test_bootstrap_warns_of_overdispersion_and_of_ambiguous_factors():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(3, 0.03, (12, 10))
    with pytest.warns(nd.ModelWarning, match="negative-binomial"):
        nd.bootstrap(counts, nd.factorize(counts, 1, loss="poisson", seed=0), draws=5)
    table = (rng.random((9, 2)) + 1) @ (rng.random((2, 8)) + 1) + rng.normal(0, 0.001, (9, 8))
    draws = nd.bootstrap(table, nd.factorize(table, 2, seed=0), draws=5, seed=0)
    with pytest.warns(nd.ModelWarning, match="not unique"):
        draws.factors()
