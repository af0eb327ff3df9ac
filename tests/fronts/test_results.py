"""`Factorization`: its members, its file, and the choice of a rank."""

import datetime
import json
import pickle
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch

import ndtorch as nd

from .. import oracles
from ..solvers.problems import RISING, N, assert_identical, planted

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def fit():
    data = nd.datasets.load_mental_health()
    return nd.factorize(data.to_xarray(), 2, data.orders, restarts=4, seed=0)


def test_the_summary(fit):
    text = repr(fit)
    assert all(part in text for part in ("5 x 7 x 2", "rank 2", "27.6163", "converged", "age: poset", "sex: nonneg"))
    assert_identical(pickle.loads(pickle.dumps(fit)), fit)


def test_rescale_keeps_the_model(fit):
    for scaled in (fit.rescale(1, p=float("inf")), fit.rescale(into="age"), fit.rescale({"year": 7}, p=1)):
        np.testing.assert_allclose(scaled.to_tensor(), fit.to_tensor())
        assert all(map(oracles.is_feasible, scaled.factors, scaled.orders))
    np.testing.assert_allclose(scaled.factors[1].sum(0), 7)
    assert fit.rescale(into=0).weights.tolist() == [1, 1]
    with pytest.raises(ValueError, match="takes the remaining scale"):
        fit.rescale({0: 1}, into=0)


@pytest.mark.parametrize("loss", ["gaussian", "poisson", "multinomial"])
def test_transform_recovers_the_scores_of_fitted_slices(loss):
    fit = nd.factorize(N, 2, {1: "increasing"}, loss=loss, tol=1e-13, seed=0)
    np.testing.assert_allclose(fit.transform(N[[3, 1]], 0), fit.factors[0][[3, 1]], atol=1e-4)
    np.testing.assert_allclose(fit.transform(torch.tensor(N[..., 2]), 2), fit.factors[2][2], atol=1e-4)
    with pytest.raises(ValueError, match="needs an unordered mode"):
        fit.transform(N, 1)
    with pytest.raises(ValueError, match="new has 4 elements in mode 1, but the fit has 5"):
        fit.transform(N[:, :4], 0)


def test_transform_matches_labels(fit):
    new = (
        nd.datasets.load_mental_health().to_xarray().isel(age=[4, 2, 0, 1, 3], sex=[1]).transpose("sex", "year", "age")
    )
    scores = fit.transform(new, "sex")
    np.testing.assert_allclose(scores.loc["Male"], fit.factors[2][1], atol=1e-3)


def test_the_table_of_restarts():
    table = nd.factorize(
        np.einsum("ij,jk->ijk", np.diag([3.0, 2.9]), np.eye(2)), 1, restarts=16, seed=0
    ).compare_restarts()
    assert table.n_optima == 2 and len(table) == 16 and table.converged.all()
    np.testing.assert_allclose(table.match, 1 - table.optimum, atol=1e-3)
    assert list(table.to_pandas()) == ["loss", "n_iter", "converged", "match", "optimum"]
    assert "2 distinct optima" in repr(table)


@pytest.mark.parametrize(("rank", "loss"), [(1, 2), (3, 2), (2, 1)])
@pytest.mark.quick_cases(1)
def test_select_rank_recovers_a_planted_rank(rank, loss):
    rng, clean = np.random.default_rng(rank), planted(rank, (12, 10, 8), rank, [None, "increasing", None])[1]
    data = clean + 0.01 * rng.normal(size=clean.shape) if loss == 2 else rng.poisson(300 * clean)
    selection = nd.select_rank(data, rank + 2, {1: "increasing"}, loss=loss, restarts=2, seed=0, tol=1e-5)
    assert selection.rank == selection.fit.rank == rank
    assert (np.diff(selection.loss) < 0).all() and "recommended" in repr(selection)


def test_select_rank_refuses_what_it_cannot_do():
    for options, message in (
        ({"ranks": []}, "ranks is empty"),
        ({"folds": 61}, "only 60"),
        ({"checkpoint": "a"}, "neither"),
    ):
        with pytest.raises(ValueError, match=message):
            nd.select_rank(N, **{"ranks": 1, **options})


def assert_round_trip(fit, path):
    fit.save(path)
    loaded = nd.load(path)
    assert_identical(loaded, fit)
    assert type(loaded.weights) is type(fit.weights) and repr(loaded).count("\n") == repr(fit).count("\n")
    for name in ("orders", "labels", "mode_names", "seed", "loss"):
        assert getattr(loaded, name) == getattr(fit, name)
    np.testing.assert_array_equal(loaded.history, fit.history)


def test_saving(fit, tmp_path):
    assert_round_trip(fit, tmp_path / "no suffix")
    assert_round_trip(fit.restarts[2], tmp_path / "fit.npz")
    assert_round_trip(
        nd.factorize(torch.tensor(N).float(), 2, RISING, loss=lambda a, b: (a - b) ** 2, max_iter=2, tol=0),
        tmp_path / "fit.npz",
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.npz", "no suffix"]


@pytest.mark.parametrize(
    "index",
    [
        pandas.date_range("2020", periods=4, tz="Europe/Oslo")[::-1],
        pandas.period_range("2020", periods=4, freq="M"),
        pandas.interval_range(0, 4),
        [datetime.date(2020, month, 1) for month in (3, 1, 2, 4)],
        [0.5, 0.1, 7, float("inf")],
    ],
)
def test_labels_keep_their_types(index, tmp_path):
    assert_round_trip(nd.factorize(pandas.DataFrame(N[..., 0], index), 1, {0: "unimodal"}), tmp_path / "fit.npz")


def test_a_version_1_file_opens_whole():
    fit, data = nd.load(FIXTURES / "fit_v1.npz"), nd.datasets.load_mental_health()
    assert (fit.orders, fit.labels, fit.mode_names) == (data.orders, data.labels, data.mode_names)
    assert len(fit.restarts) == 3 and fit.converged and len(fit.history) == fit.n_iter and fit.seed == 0
    assert fit.loss == pytest.approx(oracles.loss(data.tensor, fit).item()) == pytest.approx(27.6163, abs=1e-4)


def test_damaged_newer_and_foreign_files(fit, tmp_path):
    path = tmp_path / "fit.npz"
    fit.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            nd.load(path)
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99}).encode()
    for content, message in (
        (arrays | {"header": np.frombuffer(newer, np.uint8)}, "version 99, newer"),
        ({"header": arrays["header"]}, "damaged"),
        ({"x": np.array([print], object)}, "not an ndtorch fit"),
    ):
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            nd.load(path)


def test_a_failed_write_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    fit.save(tmp_path / "fit.npz")
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(OSError, match="disk full"):
        fit.restarts[1].save(tmp_path / "fit.npz")
    assert nd.load(tmp_path / "fit.npz").loss == fit.loss and len(list(tmp_path.iterdir())) == 1
