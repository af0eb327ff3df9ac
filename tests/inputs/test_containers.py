"""One table in every container, through every entry point; and long tables."""

import numpy as np
import pandas
import pytest
import pyttb
import scipy.sparse
import sparse
import torch
import xarray
from matplotlib import pyplot

import ndtorch as nd

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
TABLE = np.array([[0, 1, 2, 4], [1, 0, 3, 9], [2, 2, 7, 7], [0, 5, 6, 8], [3, 3, 4, 9]])
FRAME, ORDERS = pandas.DataFrame(TABLE), [None, "increasing"]
LONG = FRAME.rename_axis(index="row", columns="column").stack().rename("count")
DENSE = {
    "list": TABLE.tolist(),
    "unsigned": np.asfortranarray(TABLE, np.uint16),
    "torch": torch.tensor(TABLE),
    "frame": FRAME,
    "nullable": FRAME.astype("Int64"),
    "mixed": FRAME.astype({0: float, 1: "Int8", 2: object}),
    "sparse frame": FRAME.astype(pandas.SparseDtype(float, 0.0)),
    "sparse frame of NaN": FRAME.astype(pandas.SparseDtype(float, np.nan)),
    "xarray": xarray.DataArray(TABLE),
    "pyttb": pyttb.tensor(TABLE * 1.0),
}
OTHERS = {
    "masked": np.ma.array(TABLE),
    "series": LONG,
    "from_frame": nd.from_frame(LONG.reset_index(), ["row", "column"], "count"),
    "events": nd.from_frame(LONG.reset_index().loc[lambda rows: rows.index.repeat(rows["count"])], ["row", "column"]),
    "torch coo": torch.tensor(TABLE).to_sparse(),
    "pydata": sparse.COO.from_numpy(TABLE),
    "gcxs": sparse.GCXS.from_numpy(TABLE),
    "xarray of pydata": xarray.DataArray(sparse.COO.from_numpy(TABLE)),
    "sptensor": pyttb.tensor(TABLE * 1.0).to_sptensor(),
} | {name: scipy.sparse.coo_array(TABLE).asformat(name) for name in ("coo", "csr", "csc", "bsr", "dia", "lil", "dok")}
SHORT = {"restarts": 2, "seed": 0, "max_iter": 5, "tol": 0}
FIT = nd.factorize(TABLE, 1, ORDERS, seed=0)


def drawn(figure):
    pyplot.close(figure)
    return figure.axes[0].collections[0].get_offsets()


ENTRIES = {
    "factorize": lambda table: nd.factorize(table, 2, ORDERS, **SHORT).to_tensor(),
    "poisson": lambda table: nd.factorize(table, 2, ORDERS, loss="poisson", **SHORT).to_tensor(),
    "transform": FIT.transform,
    "select_rank": lambda table: nd.select_rank(table, 1, ORDERS, folds=2, **SHORT).cv_loss,
    "bootstrap": lambda table: nd.bootstrap(table, FIT, draws=3, seed=0, max_iter=5, tol=0).cells(),
    "distributed": lambda table: nd.distributed.factorize(table, 1, ORDERS, **SHORT).loss,
    "tensorly": lambda table: nd.tensorly.nondecreasing_parafac(table, 1, ORDERS).factors[1],
    "geometry": lambda table: nd.geometry.rank_one(table, ORDERS, loss="poisson").to_tensor(),
    "residuals": lambda table: drawn(nd.plot.residuals(FIT, table)),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.quick_cases(2)
def test_every_container_through_every_entry_point(entry):
    expected = ENTRIES[entry](TABLE)
    for name, table in (DENSE | OTHERS).items():
        np.testing.assert_allclose(ENTRIES[entry](table), expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", DENSE)
def test_dense_containers_are_projected_and_serve_as_weights(name):
    np.testing.assert_array_equal(nd.project(DENSE[name]), nd.project(TABLE))
    assert (
        nd.factorize(TABLE, 1, cell_weights=DENSE[name], **SHORT).loss
        == nd.factorize(TABLE, 1, cell_weights=TABLE, **SHORT).loss
    )


@pytest.mark.parametrize(
    "argument", ["tensor", "rank", "orders", "loss", "solver", "l1", "fixed_modes", "seed", "init"]
)
def test_no_message_prints_the_data(argument):
    for data in (xarray.Dataset({"x": ("i", np.arange(500))}), dict(enumerate("x" * 5000)), ["text"] * 5000):
        with pytest.raises((TypeError, ValueError)) as caught:
            nd.factorize(**{"tensor": TABLE, "rank": 1, argument: data})
        assert len(str(caught.value)) < 400


def test_absent_has_an_effect_or_is_refused():
    events = pandas.DataFrame({"user": list("aabbc"), "hour": [0, 0, 1, 2, 2]}).groupby(["user", "hour"]).size()
    assert nd.factorize(events, 1, loss="poisson", absent="zero", seed=0).to_tensor().sum() == pytest.approx(5, 1e-4)
    assert (
        nd.factorize(events, 1, loss="poisson", seed=0).loss
        == nd.factorize(events, 1, loss="poisson", absent="missing", seed=0).loss
        < 1e-6
    )
    expected = nd.factorize(OTHERS["coo"], 1, absent="missing", **SHORT).loss
    assert nd.factorize(
        sparse.COO.from_numpy(np.where(TABLE, TABLE, np.nan), np.nan), 1, **SHORT
    ).loss == pytest.approx(expected)
    for name in ("dia", "bsr"):
        with pytest.raises(ValueError, match="does not keep"):
            nd.factorize(OTHERS[name], 1, absent="missing")
    with pytest.raises(ValueError, match="absent cells need one too"):
        nd.factorize(events, 1, absent="zero", cell_weights=[1, 2, 3, 4])


def test_absent_zeros_take_their_weights_by_label():
    stored, exposure = LONG[LONG > 0], (LONG + 1).sample(frac=1, random_state=0)
    fit = nd.factorize(stored, 1, absent="zero", cell_weights=exposure, **SHORT)
    assert fit.loss == pytest.approx(nd.factorize(TABLE, 1, cell_weights=TABLE + 1, **SHORT).loss)


ROWS = pandas.DataFrame(
    {"a": [2, 1, 1, 2, 1, 2], "b": list("xxxyyy"), "v": [4, 1, 3, 8, 5, np.nan], "w": [1, 1, 3, 2, 1, 9]}
)


@pytest.mark.parametrize(
    ("options", "values", "weights"),
    [
        ({"value": "v", "repeats": "mean"}, [[2, 5], [4, 8]], [[2, 1], [1, 1]]),
        ({"value": "v", "repeats": "mean", "weights": "w"}, [[2.5, 5], [4, 8]], [[4, 1], [1, 2]]),
        ({"value": "v", "repeats": "sum"}, [[4, 5], [4, 8]], 1),
        ({}, [[2, 1], [1, 2]], 1),
    ],
)
def test_from_frame_pools_repeats(options, values, weights):
    fit = nd.factorize(nd.from_frame(ROWS, ["a", "b"], **options), 1, {"a": "increasing"}, **SHORT)
    assert fit.labels == ((1, 2), ("x", "y")) and fit.mode_names == ("a", "b")
    assert fit.loss == pytest.approx(nd.factorize(values, 1, {0: "increasing"}, cell_weights=weights, **SHORT).loss)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((["a", "c"], "v"), {}, "got 'c'; the columns are 'a', 'b', 'v', 'w'"),
        ((["a", "b"], "value"), {}, "the columns are"),
        ((["a", "b"], "v"), {}, r"2 rows have the cell \(1, 'x'\); pass repeats="),
        ((["a", "a"],), {}, "duplicate"),
        ((["a", "b"],), {"weights": "w"}, "rows are counted"),
        ((["a", "b"], "w"), {"weights": "v", "repeats": "mean"}, "weights must be finite"),
    ],
)
def test_from_frame_refusals(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        nd.from_frame(ROWS, *arguments, **options)


def test_replicated_doses_go_from_a_file_to_a_fit(data_folder):
    rows = pandas.read_csv(f"{data_folder}/oneil_doses.csv")
    table = nd.from_frame(rows, ["block_id", "conc1", "conc2"], "response", repeats="mean")
    fit = nd.factorize(table, 2, {"conc1": "decreasing", "conc2": "decreasing"}, seed=0)
    within = (rows.response - rows.groupby(["block_id", "conc1", "conc2"]).response.transform("mean")) ** 2
    model = fit.to_xarray().to_series().loc[pandas.MultiIndex.from_frame(rows[["block_id", "conc1", "conc2"]])]
    assert fit.loss + within.sum() / 2 == pytest.approx(((model.to_numpy() - rows.response) ** 2).sum() / 2)
