"""Pooled rows, and predictions."""

import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
import torch

import ndtorch as nd
from benchmarks import hidden_cells

from ..solvers.problems import assert_identical, assert_same_fit

MEAN, ROOT, NOISE = np.array([10.0, 6]), np.array([[1.0, 0], [0.5, 0.8]]), 0.2
COLUMNS = np.column_stack([np.ones(12), np.sqrt(np.arange(12))])


def subjects(count=200, hidden=0.7, seed=0):
    rng = np.random.default_rng(seed)
    whole = (MEAN + rng.normal(size=(count, 2)) @ ROOT.T) @ COLUMNS.T + rng.normal(0, NOISE, (count, 12))
    return np.where(rng.random(whole.shape) < hidden, np.nan, whole), whole


@pytest.mark.slow
def test_with_known_columns_it_is_the_maximum_likelihood_of_a_mixed_model():
    data, _ = subjects(60, 0.5)

    def deviance(parameters):
        mean, root, noise = parameters[:2], np.array([[parameters[2], 0], parameters[3:5]]), parameters[5]
        covariance = COLUMNS @ root @ root.T @ COLUMNS.T + noise**2 * np.eye(12)
        rows = ((row[seen], seen) for row in data if (seen := ~np.isnan(row)).any())
        return -sum(
            scipy.stats.multivariate_normal.logpdf(row, COLUMNS[seen] @ mean, covariance[seen][:, seen])
            for row, seen in rows
        )

    best = scipy.optimize.minimize(deviance, [*MEAN, 1, 0.5, 0.8, NOISE]).x
    fit = nd.factorize(data, 2, known={1: COLUMNS}, pooled=0, seed=0, tol=1e-12).rescale(into=0)
    root = np.array([[best[2], 0], best[3:5]])
    np.testing.assert_allclose([*fit.prior_mean, fit.noise], best[[0, 1, 5]], rtol=1e-3)
    np.testing.assert_allclose(fit.prior_covariance, root @ root.T, rtol=3e-3)


def test_intervals_cover_and_a_new_subject_gets_a_curve_from_one_measurement():
    data, whole = subjects()
    fit = nd.factorize(data, 2, [None, nd.Curve("increasing", "concave")], pooled=0, seed=0)
    lower, upper = fit.predict_interval(dict(enumerate(np.nonzero(np.isnan(data)))))
    assert 0.86 < np.mean((lower < whole[np.isnan(data)]) & (whole[np.isnan(data)] < upper)) < 0.94
    np.testing.assert_allclose(fit.transform(data), fit.factors[0], rtol=2e-3)

    covariance = COLUMNS @ ROOT @ ROOT.T @ COLUMNS.T
    expected = COLUMNS @ MEAN + covariance[5] * 3 / (covariance[5, 5] + NOISE**2)
    new = np.where(np.arange(12) == 5, COLUMNS[5] @ MEAN + 3, np.nan)
    np.testing.assert_allclose(fit.inverse_transform(fit.transform(new)), expected, rtol=0.02)


def cube(missing):
    rng = np.random.default_rng(0)
    data = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 3)) + 0.2 for size in (31, 30, 24)))
    return np.where(rng.random(data.shape) < missing, np.nan, data + rng.normal(0, 0.05, data.shape))


@pytest.mark.parametrize("missing", [0, 0.02, 0.3, 0.9])
@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_compiled_loop_follows_the_portable_one_on_every_route(missing, mode, weighted):
    options = {"pooled": mode, "seed": 0, "restarts": 2, "max_iter": 8, "tol": 0}
    options["cell_weights"] = np.linspace(1, 9, 24) if weighted else None
    first, second = (
        nd.factorize(cube(missing), 3, {1: "increasing"}, backend=each, **options) for each in ("native", "torch")
    )
    assert_same_fit(first, second, 1e-6)
    for name in ("noise", "prior_mean", "prior_covariance", "history"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-5, atol=1e-10)


def test_every_backend_and_storage_agree(backend, device):
    data = subjects(9, 0.3)[0]
    stored = scipy.sparse.coo_array(np.nan_to_num(data))
    options = {"pooled": 0, "seed": 0, "restarts": 2, "max_iter": 3, "tol": 0}
    for tensor, absent in ((data, "zero"), (stored, "missing")):
        assert_same_fit(
            nd.factorize(tensor, 2, backend=backend, device=device, absent=absent, **options),
            nd.factorize(data, 2, **options),
        )


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_it_resumes_exactly_and_is_saved_whole(backend, tmp_path):
    data, options = subjects(30, 0.4)[0], {"pooled": 0, "seed": 0, "restarts": 3, "backend": backend, "tol": 1e-5}
    whole = nd.factorize(data, 2, **options)
    nd.factorize(
        data, 2, checkpoint=tmp_path / "run", callback=lambda at: at.iteration == whole.restarts[0].n_iter, **options
    )
    resumed = nd.factorize(data, 2, checkpoint=tmp_path / "run", **options)
    assert_identical(resumed, whole)
    resumed.save(tmp_path / "fit")
    cells = {0: [1, 2], 1: [3, 4]}
    np.testing.assert_array_equal(nd.load(tmp_path / "fit").predict_interval(cells), whole.predict_interval(cells))


def test_select_rank_and_bootstrap_carry_it_over():
    data = subjects(80, 0.5)[0]
    selection = nd.select_rank(data, 3, [None, "increasing"], pooled=0, restarts=2, seed=0, tol=1e-6)
    assert selection.rank == 2
    lower, upper = nd.bootstrap(data, selection.fit, draws=20, seed=0).interval(lambda refit: refit.noise)
    assert 0.7 * NOISE < lower < upper < 1.3 * NOISE


@pytest.mark.parametrize(
    "data",
    [
        np.ones((4, 3)),
        np.zeros((4, 3)),
        np.ones((1, 5)),
        np.arange(5.0),
        np.outer([1, 2, 3], [1, 5]) * 1e150,
        torch.rand(6, 5),
    ],
)
def test_degenerate_data_end_finite(data):
    fit = nd.factorize(data, 2, pooled=0, seed=0, max_iter=5000)
    assert np.isfinite(
        [fit.noise, *np.asarray(fit.prior_covariance).ravel(), *np.asarray(fit.to_tensor()).ravel()]
    ).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "poisson"}, "Gaussian"),
        ({"orders": ["increasing", None]}, "unordered"),
        ({"l2": 1}, "no l1 or l2"),
        ({"solver": "mu"}, "pooled"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        nd.factorize(np.ones((3, 3)), 1, pooled=0, **options)


@pytest.mark.parametrize(
    ("name", "share", "rank", "df", "mixed_model"),
    [("berkeley_growth", 0.8, 3, 10, 2.56), ("oxboys", 0.5, 2, 6, 0.83), ("soybean", 0.4, 2, 8, 2.31)],
)
def test_hidden_measurements_are_predicted_as_well_as_by_a_mixed_model(name, share, rank, df, mixed_model, data_folder):
    table = hidden_cells.wide_table(f"{data_folder}/{name}.csv")
    errors = []
    for hidden in (hidden_cells.at_random(table.to_numpy(), share, seed) for seed in range(3)):
        fit = nd.factorize(table.mask(hidden), rank, [None, nd.Curve("increasing", df=df)], pooled=0, seed=0)
        errors.append(np.sqrt(np.mean((fit.expected() - table.to_numpy())[hidden] ** 2)))
    assert np.mean(errors) < mixed_model


def test_predict_interpolates_chains_and_matches_labels():
    table = pandas.DataFrame(
        np.outer([1, 2], [8, 1, 4]), pandas.Index(["a", "b"], name="who"), pandas.Index([30, 10, 20], name="age")
    )
    fit = nd.factorize(table, 1, {"age": "increasing"}, seed=0)
    frame = pandas.DataFrame({"age": [0, 15, 20, 27.5, 99], "who": list("aabbb"), "other": 0})
    for cells in (frame, frame.set_index("who"), frame.to_dict("list"), {0: frame.who, 1: torch.tensor(frame.age)}):
        np.testing.assert_allclose(fit.predict(cells), [1, 2.5, 8, 14, 16])
    assert fit.predict(frame[:0]).shape == (0,)
    for cells, message in [
        ({"who": ["c"], "age": [1]}, "'c' in mode 'who'"),
        ({"who": "a"}, "lacks 'age'"),
        ({"who": "a", "age": np.nan}, "nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(cells)
    with pytest.raises(ValueError, match="pooled"):
        fit.predict_interval(frame)


@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
def test_predict_never_builds_the_tensor():
    index = np.arange(0, 100_000, 7)
    stored = torch.sparse_coo_tensor(
        np.stack([index] * 3), torch.ones(len(index)), (100_000,) * 3, check_invariants=False
    )
    fit = nd.factorize(stored, 1, absent="missing", restarts=1, seed=0, l2=1e-6, max_iter=20, tol=0)
    torch.testing.assert_close(fit.predict(dict.fromkeys(range(3), index)), torch.ones(len(index)), atol=0.01, rtol=0)


def test_a_fit_says_what_was_pooled_and_known(tmp_path):
    rng, line = np.random.default_rng(0), np.linspace(1, 2, 6)[:, None]
    table = rng.normal(5, 1, (30, 1)) @ line.T + rng.normal(0, 0.1, (30, 6))
    nd.factorize(table, 1, pooled=0, known={1: line}, seed=0).save(tmp_path / "fit.npz")
    fit, plain = nd.load(tmp_path / "fit.npz"), nd.factorize(table, 1, seed=0)
    assert (fit.pooled, list(fit.known), plain.pooled, plain.known) == (0, [1], None, {})
    np.testing.assert_array_equal(fit.known[1], line)
