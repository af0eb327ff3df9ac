"""xarray and pandas objects."""

import numpy as np
import pandas
import pytest
import xarray

import ndtorch as nd

from .. import oracles
from ..solvers.problems import N, assert_identical

SHORT = {"max_iter": 8, "tol": 0, "seed": 0, "restarts": 2}
BANDS = ["0-39", "40-79", "80-119", "120+"]
ARRAY = xarray.DataArray(N, {"band": BANDS, "dose": [0, 1, 5, 10, 100], "site": list("bca")}, ["band", "dose", "site"])


def test_orders_go_by_name_and_results_are_labelled():
    fit = nd.factorize(ARRAY, 2, {"dose": "increasing"}, **SHORT)
    assert_identical(fit, nd.factorize(N, 2, {1: "increasing"}, **SHORT))
    assert fit.labelled_factors["band"].index.tolist() == BANDS
    assert fit.to_xarray().sel(band="120+", dose=5, site="c") == fit.to_tensor()[3, 2, 1]


@pytest.mark.parametrize(
    "index",
    [
        pandas.Index([2, 10, 30.5, 100]),
        pandas.date_range("2020", periods=4),
        pandas.CategoricalIndex(BANDS, BANDS, ordered=True),
        pandas.interval_range(0, 4),
    ],
)
@pytest.mark.parametrize("stored", [[3, 2, 1, 0], [2, 0, 3, 1]])
@pytest.mark.parametrize("order", ["increasing", "decreasing", "unimodal"])
def test_an_order_follows_the_labels_however_they_are_stored(index, stored, order):
    frame = pandas.DataFrame(N[[0, 3, 1, 2], :, 0], index.rename("x"))
    fit = nd.factorize(frame.iloc[stored], 1, {"x": order}, seed=0)
    assert oracles.is_feasible(fit.labelled_factors["x"].loc[index].to_numpy(), order)
    assert fit.loss == pytest.approx(nd.factorize(frame.to_numpy(), 1, {0: order}, seed=0).loss)


def test_text_is_never_sorted_and_a_poset_is_matched_by_label():
    shuffled = ARRAY.sortby("band")
    with pytest.raises(ValueError, match=r"'0-39', '120\+'.* no order of their own; pass Poset.chain"):
        nd.factorize(shuffled, 2, {"band": "increasing"})
    fit = nd.factorize(shuffled, 2, {"band": nd.Poset.chain(BANDS)}, seed=0)
    assert fit.loss == pytest.approx(nd.factorize(N, 2, {0: "increasing"}, seed=0).loss, rel=1e-5)
    assert oracles.is_feasible(fit.labelled_factors["band"].loc[BANDS].to_numpy(), "increasing")


def test_absent_rows_of_a_long_table_are_missing():
    rows = ARRAY.to_series().sample(frac=0.8, random_state=0)
    weights = pandas.Series([1.0, 2, 3], pandas.Index(list("abc"), name="site"))
    fit = nd.factorize(rows, 2, {"dose": "increasing"}, cell_weights=weights, **SHORT)
    squares = (fit.to_xarray().to_series().loc[rows.index] - rows) ** 2
    assert fit.loss == pytest.approx((squares * weights).sum() / 2)
    assert fit.labels[1] == (0, 1, 5, 10, 100)


def test_a_wide_long_table_stays_sparse():
    keys = np.random.default_rng(0).permuted(np.tile(np.arange(3000), (3, 1)), axis=1)
    rows = pandas.Series(1.0 + keys[0], pandas.MultiIndex.from_arrays(keys))
    with pytest.warns(nd.ModelWarning, match="do not determine"):  # one cell per slice
        fit = nd.factorize(rows, 1, {0: "increasing"}, **SHORT)
    model = fit.weights * np.prod([factor[key, 0] for factor, key in zip(fit.factors, keys, strict=True)], 0)
    assert fit.loss == pytest.approx(((model - rows) ** 2).sum() / 2, abs=1e-9)


def test_a_labelled_mask_is_aligned():
    mask = ARRAY > 3
    fit = nd.factorize(ARRAY, 2, mask=mask.sortby("site").transpose("site", "band", "dose"), **SHORT)
    assert_identical(fit, nd.factorize(N, 2, mask=N > 3, **SHORT))


@pytest.mark.parametrize(
    ("data", "orders", "error", "message"),
    [
        (ARRAY.to_series().iloc[[0, 1, 1]], None, ValueError, r"duplicate keys: \('0-39', 0, 'c'\)"),
        (pandas.DataFrame(N[0], [1, 2, 3, 4, 1]), {0: "increasing"}, ValueError, "duplicate keys: 1"),
        (pandas.DataFrame(N[0], [1, 2, 3, 4, np.nan]), {0: "increasing"}, ValueError, "missing labels"),
        (pandas.DataFrame({"x": [1, "n/a"]}, ["p", "q"]), None, TypeError, "'n/a' at 'q', 'x'"),
        (ARRAY, {"age": None}, ValueError, "mode 'age', but the modes are named 'band', 'dose', 'site'"),
        (ARRAY, {"site": nd.Poset.chain(list("abz"))}, ValueError, "lacks the labels 'c'"),
        (ARRAY, {"site": nd.Poset.chain(list("abcz"))}, ValueError, "lacks the labels 'z'"),
        (ARRAY.where(ARRAY.dose < 100, np.inf), None, ValueError, r"cell \('0-39', 100, 'b'\) is inf"),
    ],
)
def test_errors_name_the_culprit(data, orders, error, message):
    with pytest.raises(error, match=message):
        nd.factorize(data, 1, orders)
