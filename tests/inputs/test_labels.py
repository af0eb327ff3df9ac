"""Every argument that can carry labels is matched by them: shuffled, it gives the same answer."""

import numpy as np
import pandas
import pytest
import xarray
from matplotlib import pyplot

import ndtorch as nd

from ..solvers.problems import N

DOSES, SITES = pandas.Index([1, 5, 10, 100], name="dose"), pandas.Index(list("vwxyz"), name="site")
FRAME = pandas.DataFrame(N[:, :, 0], DOSES, SITES)
SHORT = {"restarts": 1, "seed": 0, "max_iter": 5, "tol": 0}
FIT = nd.factorize(FRAME, 2, {"dose": "increasing"}, seed=0)
BY_DOSE, BY_SITE = FIT.labelled_factors.values()
CHAIN = nd.Poset.chain(list(SITES))


def model(**options):
    return nd.factorize(FRAME, 2, {"dose": "increasing"}, **SHORT | options).to_tensor()


def in_sequence(values, like):
    return pandas.DataFrame(values, like.index, like.columns).loc[DOSES, SITES]


def texts(figure):
    pyplot.close(figure)
    return [len(text.get_text()) + text.get_bbox_patch().get_facecolor()[0] for text in figure.axes[0].texts]


def interpolated(knots):
    lattice = nd.nn.Lattice.from_factorization(FIT, {"site": knots})
    return lattice(lattice.knots_0.new_tensor([7.0, 2.2])).detach()


CALLS = {
    "mask": (FRAME > 2, lambda mask: model(mask=mask)),
    "cell_weights": (FRAME, lambda weights: model(cell_weights=weights)),
    "cell_weights of a mode": (BY_SITE[0], lambda weights: model(cell_weights=weights)),
    "init": (BY_DOSE, lambda factor: model(init=(None, [factor, BY_SITE]))),
    "init by name": (
        BY_SITE,
        lambda factor: model(init=(None, {"site": factor, "dose": BY_DOSE}), fixed_modes=["site"]),
    ),
    "init's weights": (pandas.Series([1.0, 9]), lambda weights: model(init=(weights, [BY_DOSE, BY_SITE]))),
    "init as a DataArray": (BY_SITE, lambda factor: model(init=(None, [BY_DOSE, xarray.DataArray(factor).T]))),
    "data under a fit": (FRAME, lambda data: nd.factorize(data, 2, init=FIT, **SHORT).loss),
    "known": (BY_DOSE[0], lambda column: model(known={"dose": column})),
    "l2": (pandas.Series({"dose": 1.0, "site": 9}), lambda l2: model(l2=l2)),
    "project": (FRAME, lambda x: in_sequence(nd.project(x, "decreasing", 0), x)),
    "project, unimodal": (9 - FRAME % 2, lambda x: in_sequence(nd.project(x, "unimodal", 0), x)),
    "project on a poset": (FRAME, lambda x: in_sequence(nd.project(x, CHAIN.dual()), x)),
    "project's weights": (FRAME, lambda weights: nd.project(FRAME, "decreasing", 0, weights=weights)),
    "project's weights on a poset": (BY_SITE[0], lambda weights: nd.project(N[0, :, 0], CHAIN.dual(), weights=weights)),
    "transform": (FRAME, lambda new: FIT.transform(new, "site").loc[SITES]),
    "transform of a slice": (FRAME["x"], lambda new: FIT.transform(new, "site")),
    "transform's mask": (FRAME > 1, lambda mask: FIT.transform(FRAME, "site", mask=mask)),
    "inverse_transform": (BY_SITE.iloc[0], lambda scores: FIT.inverse_transform(scores, "site")),
    "select_rank": (FRAME, lambda weights: nd.select_rank(FRAME, 1, folds=2, cell_weights=weights, **SHORT).cv_loss),
    "bootstrap": (FRAME, lambda data: nd.bootstrap(data, FIT, draws=3, seed=0).cells()),
    "tensorly": (
        BY_DOSE,
        lambda factor: nd.tensorly.nondecreasing_parafac(
            FRAME, 2, init=(None, [factor, BY_SITE]), fixed_modes=[0], random_state=0
        ).factors[1],
    ),
    "mobius": (FRAME, lambda data: nd.geometry.mobius(data, ["increasing", CHAIN]).loc[DOSES, SITES]),
    "from_nonnegative": (
        BY_DOSE,
        lambda factor: nd.geometry.from_nonnegative((None, [factor]), ["increasing"])[1][0].loc[DOSES, [0, 1]],
    ),
    "NDTensor": (
        BY_DOSE,
        lambda factor: (
            nd.nn.NDTensor.from_factorization((None, [factor]), ["decreasing"])
            .to_tensor()
            .detach()
            .numpy()[factor.index.argsort()]
        ),
    ),
    "knots": (pandas.Series(np.arange(5.0), SITES), interpolated),
    "hasse": (BY_SITE[0], lambda values: texts(nd.plot.hasse(CHAIN, values))),
}


@pytest.mark.parametrize(("argument", "call"), CALLS.values(), ids=CALLS)
def test_shuffled_labels_give_the_same_answer(argument, call):
    shuffled = argument.iloc[tuple(np.roll(np.arange(size)[::-1], size > 2) for size in argument.shape)]
    np.testing.assert_allclose(call(shuffled), call(argument), rtol=1e-5, atol=1e-6)


def test_the_pitfalls():
    series = pandas.Series([3.0, 1, 2], [30, 10, 20])
    for order in ("increasing", nd.Poset.chain([10, 20, 30])):
        assert type(nd.project(series, order)) is np.ndarray and nd.project(series, order).tolist() == [3, 1, 2]
    data, fixed = pandas.DataFrame(np.outer([7, 2, 1], [1, 3]), list("cba")), pandas.DataFrame([1, 2, 7], list("abc"))
    assert nd.factorize(data, 1, init=(None, [fixed, np.ones((2, 1))]), fixed_modes=[0], seed=0).loss < 1e-12


def test_text_labels_that_project_takes_by_position_are_reported():
    with pytest.warns(UserWarning, match="no order of their own.*Poset.chain"):
        assert nd.project(pandas.Series([3.0, 1], ["low", "high"])).tolist() == [2, 2]


def test_a_multiindex_keeps_its_levels(tmp_path):
    rows = pandas.MultiIndex.from_product([["a", "b"], [1, 2]], names=["site", "visit"])
    nd.factorize(FRAME.set_axis(rows).rename_axis(columns="gene"), 1, seed=0).save(tmp_path / "fit")
    fit = nd.load(tmp_path / "fit")
    pandas.testing.assert_index_equal(fit.labelled_factors[0].index, rows)
    assert fit.to_xarray().sel(site="b", visit=1, gene="x") == fit.to_tensor()[2, 2]


@pytest.mark.parametrize("labels", [list("abab"), [1.0, np.nan, 3, np.nan], ["a", None, "b", "c"]], ids=str)
def test_repeated_and_missing_labels_fit_on_an_unordered_mode(labels, tmp_path):
    frame = FRAME.set_axis(labels)
    nd.factorize(frame, 2, cell_weights=frame, seed=0).save(tmp_path / "fit")
    fit = nd.load(tmp_path / "fit")
    assert fit.loss == nd.factorize(FRAME, 2, cell_weights=FRAME, seed=0).loss
    np.testing.assert_allclose(fit.transform(frame, 1, cell_weights=frame), fit.factors[1], atol=1e-3)
    with pytest.raises(ValueError, match="duplicate keys"):
        nd.factorize(frame.iloc[[0, 1, 2, 0]], 1, mask=frame.iloc[[0, 0, 1, 2]] > 0)
