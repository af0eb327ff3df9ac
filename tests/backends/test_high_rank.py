"""Sparse data in the compiled loop, and the inexact Hessians of the default solver."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch

import ndtorch as nd
from ndtorch._backends.native import engine, records
from ndtorch._backends.portable import packed
from ndtorch._losses import read_loss

from .. import oracles
from ..solvers.problems import assert_feasible, assert_identical, assert_same_fit, planted


@pytest.mark.parametrize("in_float32", [False, True])
@pytest.mark.parametrize(("modes", "rank"), [(1, 2), (2, 1), (2, 10), (3, 8), (4, 5), (5, 27)])
def test_a_pass_over_sparse_cells_at_the_edges_of_vectors_and_batches(instruction_set, modes, rank, in_float32):
    rng, loss = np.random.default_rng(0), read_loss("poisson")
    lengths = [0, 1, 7, 8, 16, 17, 0, 127, 128, 129, 700, 3]
    shape, rows = (len(lengths), *[6] * (modes - 1)), np.repeat(range(len(lengths)), lengths)
    others = rng.integers(6, size=(modes - 1, len(rows)))
    factors = [rng.uniform(0.2, 1, (1, rank, size)) for size in shape]
    factors[0][0, 1::3] = 0
    products = np.ones((rank, len(rows)))
    for factor, index in zip(factors[1:], others, strict=True):
        products *= factor[0][:, index]
    model = (products * factors[0][0][:, rows]).sum(0)
    values, weights = rng.poisson(2, len(rows)) * 1.0, rng.random(len(rows))
    positions = (others + 6 * np.arange(modes - 1)[:, None]).astype(np.int32)
    sparse = records.Csr(np.cumsum([0, *lengths]), positions, values, weights)
    cells, total = records.Data(shape, None, [sparse, *[None] * (modes - 1)], False), np.empty(1)

    engine.engine().sum_loss(cells, loss.formula, factors, total)
    assert total[0] == pytest.approx(weights @ scipy.special.kl_div(values, model), rel=1e-12)
    found = np.empty((1, rank + packed.size(rank), shape[0]))
    engine.engine().contract(cells, loss.formula, factors, 0, "hessian", in_float32, found)
    paired = packed.products(torch.from_numpy(products)[None])[0].numpy()
    terms = np.concatenate([products * (1 - values / model), paired * values / model**2]) * weights
    expected = terms @ (rows[:, None] == np.arange(shape[0]))
    np.testing.assert_allclose(found[0], expected, atol=(2e-5 if in_float32 else 1e-12) * abs(expected).max())


def scattered_counts(shape, rank, density):
    rng = np.random.default_rng(0)
    rates = oracles.model(np.ones(rank), [rng.gamma(0.3, size=(size, rank)) + 0.01 for size in shape]).numpy()
    return rng.poisson(density * rates / rates.mean()) * 1.0


SEEN = np.random.default_rng(1).random((40, 30, 20)) < 0.3
ROW_BY_ROW = {
    "counts": {"loss": "poisson"},
    "one mode ordered": {"loss": "poisson", "orders": {2: "increasing"}},
    "penalties": {"loss": "poisson", "l1": 0.3, "l2": 0.2},
    "missing": {"mask": SEEN},
    "weights": {"loss": "poisson", "cell_weights": SEEN * np.linspace(0.5, 2, 20)},
    "signed": {"mask": SEEN, "signed": [1], "l2": 0.1},
    "beta": {"loss": 1.5, "mask": SEEN},
}


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("options", ROW_BY_ROW.values(), ids=ROW_BY_ROW)
@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
@pytest.mark.quick_cases(6)
def test_rows_solved_one_by_one_end_where_exact_steps_gain_nothing(instruction_set, options, dtype):
    data = scattered_counts(SEEN.shape, 3, 0.4)
    fit = nd.factorize(data.astype(dtype), 3, restarts=1, seed=0, **options)
    assert fit.converged
    further = nd.factorize(data, 3, solver="pg", backend="torch", init=fit, restarts=1, tol=0, max_iter=20, **options)
    assert further._restarts.objective[0] == pytest.approx(fit._restarts.objective[0], rel=1e-5)


@pytest.mark.parametrize("shape", [(150, 120), (3, 250_000)], ids=["short rows", "rows too long to keep"])
@pytest.mark.quick_cases(1)
def test_the_loss_that_comes_with_the_rows_is_the_true_one(instruction_set, shape):
    data, seen = scattered_counts(shape, 3, 0.4), []
    options = {"loss": "poisson", "restarts": 1, "seed": 0, "max_iter": 12, "tol": 0}

    def record(progress):
        seen.append(scipy.special.kl_div(data.T, oracles.model(*progress.fit).numpy()).sum())

    fit = nd.factorize(scipy.sparse.csr_array(data.T), 2, callback=record, **options)
    np.testing.assert_allclose(fit.history, seen, rtol=1e-6)
    assert seen[-1] < 0.95 * seen[0]
    assert_identical(fit, nd.factorize(scipy.sparse.csr_array(data.T), 2, **options))


def test_a_row_too_long_to_keep_gets_the_same_step(instruction_set):
    """At rank one, a step on rows is the exact solver's."""
    data = scipy.sparse.csr_array(scattered_counts((3, 250_000), 1, 0.6) + np.eye(3, 250_000))
    options = {"loss": "poisson", "restarts": 1, "seed": 0, "max_iter": 4, "tol": 0}
    assert data[[0, 1, 2]].count_nonzero(1).max() > 40_000
    assert_same_fit(nd.factorize(data, 1, **options), nd.factorize(data, 1, solver="pg", **options), 1e-4)


@pytest.mark.parametrize("loss", ["poisson", 1.5, nd.losses.Huber(3.0)], ids=str)
@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.quick_cases(1)
def test_the_kronecker_approximation_ends_where_the_true_hessian_does(monkeypatch, loss, backend):
    orders = [None, "increasing", None]
    data = np.random.default_rng(0).poisson(200 * planted(0, (30, 28, 26), 3, orders)[1]) * 1.0
    options = {"orders": orders, "loss": loss, "restarts": 2, "seed": 0, "backend": backend}
    expected = nd.factorize(data, 3, **options)
    monkeypatch.setattr("ndtorch._solvers.kronecker._LEAST_RANK", 1)
    fit = nd.factorize(data, 3, **options)
    assert fit.converged and fit.loss == pytest.approx(expected.loss, rel=1e-5)
    assert fit.history[1] != pytest.approx(expected.history[1], rel=1e-4)
    assert_feasible(fit, orders)
    assert_identical(fit, nd.factorize(data, 3, callback=lambda _: None, **options))
