"""Inputs on which two features once met badly, with their right answers."""

import tracemalloc
import warnings

import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.sparse
import torch

import ndtorch as nd

from .. import oracles
from ..processes import script
from .problems import planted


def logistic(data, model):
    return torch.nn.functional.softplus(model) - data * model


def bumps(rng):
    t = np.linspace(0, 1, 40)[:, None]
    return rng.poisson(50 * np.exp(-(((t - [0.35, 0.6]) / 0.1) ** 2)) @ rng.random((2, 15)))


@pytest.mark.parametrize("rank", [2, 3])
def test_bootstrap_of_small_complete_tables(rank):
    data = nd.datasets.load_mental_health()
    fit = nd.factorize(data.tensor, rank, data.orders, seed=0)
    lower, upper = nd.bootstrap(data.tensor, fit, draws=30, seed=0).cells()
    assert (lower < upper).all() and ((lower <= fit.to_tensor()) & (fit.to_tensor() <= upper)).mean() > 0.9


@pytest.mark.parametrize("solver", ["auto", "pg", "mu"])
def test_rows_of_zeros_do_not_trap_a_unimodal_poisson_fit(solver, backend):
    if backend == "triton":
        pytest.skip("a whole fit takes minutes in Triton's interpreter")
    fit = nd.factorize(
        bumps(np.random.default_rng(0)), 2, ["unimodal", None], loss="poisson", solver=solver, backend=backend, seed=0
    )
    assert fit.converged and fit.loss < 183


def test_a_missing_slice_with_l1_does_not_trap_it_either():
    data = bumps(np.random.default_rng(0)) + 0.0
    data[17] = np.nan
    assert (
        nd.factorize(data, 2, ["unimodal", None], l1=0.1, seed=0).loss
        < 1.05 * nd.factorize(data, 2, l1=0.1, seed=0).loss + 200
    )


def test_unimodal_projection_beside_huge_values(backend, device):
    found = nd.project(
        torch.tensor([-1e9, 1, 2, 5, 2, -1e9], dtype=torch.float64, device=device), "unimodal", backend=backend
    )
    assert found.tolist() == [0, 1, 2, 5, 2, 0]


@pytest.mark.parametrize("order", [None, "increasing"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.quick_cases(1)
def test_under_wide_weights_converged_means_that_mu_gains_nothing(seed, order):
    rng = np.random.default_rng(seed)
    data, weights = rng.poisson(20 * planted(seed, (12, 10, 8), 3)[1]), 10 ** rng.uniform(-6, 6, (12, 10, 8))
    options = {"orders": {1: order}, "loss": "poisson", "cell_weights": weights, "seed": 0}
    with warnings.catch_warnings(action="ignore", category=nd.ConvergenceWarning):
        for restart in nd.factorize(data, 3, restarts=4, **options).restarts:
            further = nd.factorize(data, 3, solver="mu", init=restart, restarts=1, **options)
            assert not restart.converged or further.loss > (1 - 1e-3) * restart.loss


def with_baseline(seed, baseline):
    rng = np.random.default_rng(seed)
    first, last = (np.cumsum(rng.random((size, 2)) ** 6, 0) for size in (50, 36))
    signal = oracles.model(np.ones(2), [first / first[-1], rng.random((40, 2)), last / last[-1]]).numpy()
    noise = rng.normal(0, 0.01, signal.shape)
    return baseline + signal + noise, 0.5 * (noise**2).sum()


@pytest.mark.parametrize("baseline", [10, 100])
def test_the_default_finds_components_above_a_baseline(baseline):
    problems = [with_baseline(seed, baseline) for seed in range(10)]
    found = [nd.factorize(data, 3, ["increasing", None, "increasing"], seed=0).loss < noise for data, noise in problems]
    assert sum(found) >= 9


def varied_problem(number):
    rng = np.random.default_rng(number)
    shape, rank = rng.integers(4, 40, rng.integers(2, 4)), int(rng.integers(2, 6))
    orders = list(rng.choice([None, "increasing", "decreasing", "unimodal"], len(shape), p=[0.4, 0.3, 0.2, 0.1]))
    data = planted(number, shape, max(rank - rng.integers(2), 1), orders)[1]
    data = (
        data
        + rng.normal(0, 10 ** rng.uniform(-3, -0.5) * data.std(), shape)
        + (number % 3 == 0) * 10 ** rng.uniform(1, 3) * data.std()
    )
    return np.where(rng.random(shape) < rng.choice([0, 0, 0.03, 0.3]), np.nan, data), rank, orders


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ndtorch.ConvergenceWarning", "ignore::ndtorch.ModelWarning")
def test_the_default_is_no_worse_than_hals():
    problems = list(map(varied_problem, range(60)))
    ratios = np.array(
        [nd.factorize(*each, seed=0).loss / nd.factorize(*each, seed=0, solver="hals").loss for each in problems]
    )
    assert (ratios > 1.01).sum() <= (ratios < 1 / 1.01).sum()


@pytest.mark.filterwarnings("ignore::ndtorch.ConvergenceWarning", "ignore::ndtorch.ModelWarning")
def test_a_worse_restart_is_no_tie_beside_a_large_baseline():
    rng = np.random.default_rng(0)
    data = 1e5 + 10 * oracles.model(np.ones(2), [rng.random((size, 2)) for size in (12, 10, 8)]).numpy()
    data += rng.normal(0, 0.1, data.shape)
    data[:, 3] = np.nan
    fit = nd.factorize(data, 3, seed=0)
    assert fit.loss <= 1.001 * min(restart.loss for restart in fit.restarts)


@pytest.mark.parametrize("solver", ["hals", "auto", "pg"])
def test_a_signed_start_never_gets_worse(solver, backend):
    data = np.random.default_rng(0).normal(size=(8, 2)) @ np.random.default_rng(1).random((2, 6))
    data = data[..., None] * [1, 2, 4] + np.random.default_rng(2).normal(0, 0.1, (8, 6, 3))
    start = nd.factorize(data, 2, signed=[0], seed=0)
    again = nd.factorize(data, 2, signed=[0], init=start, restarts=1, solver=solver, backend=backend, max_iter=2, tol=0)
    assert again.loss <= start.loss * (1 + 1e-9) and again.history[0] <= start.loss * (1 + 1e-9)


def test_a_callable_is_not_taken_for_gaussian():
    fit = nd.factorize(np.tile([0.05, 0.1, 0.2], (4, 1)), 1, loss=logistic, signed=[1], seed=0)
    np.testing.assert_allclose(fit.to_tensor(), np.tile([-2.944, -2.197, -1.386], (4, 1)), atol=5e-3)
    assert fit.loss == pytest.approx(4.096, abs=1e-3)

    answers = (np.arange(100)[:, None] < [80, 90, 95]).astype(float)
    fit = nd.factorize(answers, 1, loss=logistic, known={0: np.ones(100)}, seed=0)
    assert fit.explained == pytest.approx(0.052, abs=1e-3)
    with pytest.raises(ValueError, match=r"nd\.losses"):
        nd.bootstrap(answers, fit)


@pytest.mark.parametrize("count", [12, 105])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_known_dictionary_is_solved_as_by_nnls(count, noise):
    rng = np.random.default_rng(0)
    columns = np.exp(-(((np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, count)) / (3 / count)) ** 2))
    mixtures = (rng.random((20, count)) * (rng.random((20, count)) < 0.4)) @ columns.T + rng.normal(0, noise, (20, 200))
    expected = np.array([scipy.optimize.nnls(columns, row, maxiter=10_000)[0] for row in mixtures])
    fit = nd.factorize(mixtures, count, known={1: columns}, seed=0)
    assert fit.converged and len(fit.restarts) == 1
    encoder = nd.nn.Encoder(nd.nn.NDTensor.from_factorization(fit))
    for scores in (fit.factors[0], fit.transform(mixtures), encoder(torch.from_numpy(mixtures)).detach().numpy()):
        np.testing.assert_allclose(scores * fit.weights, expected, atol=1e-4)


def test_select_rank_warns_of_negative_data():
    with pytest.warns(nd.ModelWarning, match="signed"):
        nd.select_rank(-np.random.default_rng(0).random((8, 7)), 2, seed=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_signed_matrix_has_a_best_fit_and_no_warning(seed):
    matrix = np.random.default_rng(seed).normal(size=(9, 7))
    fit = nd.factorize(matrix, 4, signed=[0, 1], seed=0)
    assert fit.loss == pytest.approx(0.5 * (np.linalg.svdvals(matrix)[4:] ** 2).sum(), rel=1e-5)


def test_a_lattice_stands_at_the_midpoints_of_intervals():
    rates = pandas.Series([1.0, 2, 3], pandas.interval_range(20, 50, freq=10))
    lattice = nd.nn.Lattice.from_factorization(nd.factorize(rates, 1, "increasing", seed=0))
    assert lattice(torch.tensor([[25.0], [35], [45]])).tolist() == pytest.approx([1, 2, 3])


def test_modules_refuse_wrong_inputs_clearly():
    tensor = nd.nn.NDTensor((3, 4), 2)
    with pytest.raises(AssertionError, match=r"shape \(..., 2\)"):
        nd.nn.Lattice(tensor).freeze()(torch.zeros(5, 3))
    with pytest.raises(TypeError, match=r"torch\.as_tensor"):
        nd.nn.Encoder(tensor)(np.ones((2, 4)))


def test_known_columns_name_their_components(tmp_path):
    known = pandas.DataFrame({"flat": [1.0, 1, 1], "ramp": [0.0, 1, 2]})
    nd.factorize(np.random.default_rng(0).random((5, 3)), 3, known={1: known}, seed=0).save(tmp_path / "fit")
    assert list(nd.load(tmp_path / "fit").labelled_factors[0].columns) == ["flat", "ramp", 2]


def numpy_peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_bootstrap_of_large_sparse_counts_costs_by_the_cell():
    counts = scipy.sparse.csr_array(np.random.default_rng(0).poisson(10_000, (100, 50)))
    fit = nd.factorize(counts, 1, loss="poisson", seed=0)
    assert numpy_peak(lambda: nd.bootstrap(counts, fit, draws=20, seed=0)) < 20 << 20


@pytest.mark.parametrize("call", ["bootstrap", "select_rank"])
@pytest.mark.slow
def test_resampling_keeps_to_the_memory_limit(call):
    setup = """
        import resource, numpy as np, ndtorch as nd
        def work(data):
            options = dict(seed=0, memory_limit=16 << 20, max_iter=2, tol=0)
            fit = nd.factorize(data, 2, restarts=1, **options)
            if CALL == "bootstrap":
                nd.bootstrap(data, fit, draws=2, **options)
            else:
                nd.select_rank(data, 1, folds=2, restarts=1, **options)
        data = np.random.default_rng(0).random((150, 140, 144))
        work(data[:20, :20])
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        work(data)
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    """
    assert int(script(setup.replace("CALL", repr(call))).stdout) << 10 < 16 << 20
