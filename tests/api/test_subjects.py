"""New subjects, covariates, the population's curve, learned smoothness, log scales and crossings."""

import pickle

import numpy as np
import pandas
import pytest
import scipy.optimize
import statsmodels.formula.api as smf
import torch

import ndtorch as nd

from ..solvers.problems import assert_identical

NOISE = 0.3
CURVE = {"age": nd.Curve("increasing", df=6)}


def cohort(seed, count=80, visits=5, first=0):
    rng = np.random.default_rng(seed)
    people = pandas.DataFrame({"sex": rng.choice(["F", "M"], count), "diet": rng.normal(size=count)})
    people.index = pandas.Index([f"c{first + each}" for each in range(count)], name="child")
    sizes = 10 + 3 * (people.sex == "M") + people.diet + rng.normal(0, 0.5, count)
    rows = pandas.DataFrame({"child": people.index.repeat(visits), "age": rng.uniform(0, 4, count * visits)})
    return people, rows.assign(height=sizes[rows.child].to_numpy() * shape(rows.age) + rng.normal(0, NOISE, len(rows)))


def shape(age):
    return 1 + np.log1p(age)


def table(rows):
    return nd.from_frame(rows, ["child", "age"], "height")


PEOPLE, ROWS = cohort(0)


@pytest.fixture(scope="module")
def fit():
    return nd.factorize(table(ROWS), 1, CURVE, pooled="child", covariates=PEOPLE.iloc[::-1], seed=0)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_covariates_agree_with_a_mixed_model(backend):
    rng, times = np.random.default_rng(0), np.arange(4.0)
    lines = np.column_stack([5 + 2 * (PEOPLE.sex == "M"), PEOPLE.diet]) + rng.normal(0, [1, 0.5], (80, 2))
    data = lines @ [np.ones(4), times] + rng.normal(0, NOISE, (80, 4))
    data[rng.random(data.shape) < 0.2] = np.nan
    known = {1: np.column_stack([np.ones(4), times])}
    options = {"known": known, "signed": [0], "restarts": 1, "tol": 1e-10, "seed": 0, "backend": backend}
    found = nd.factorize(data, 2, pooled=0, covariates=PEOPLE.reset_index(drop=True), **options)
    long = PEOPLE.reset_index().loc[np.arange(80).repeat(4)].assign(t=np.tile(times, 80), y=data.ravel()).dropna()
    oracle = smf.mixedlm("y ~ (sex + diet) * t", long.reset_index(), groups="child", re_formula="~t").fit(reml=False)
    names = [["Intercept", "t"], ["sex[T.M]", "sex[T.M]:t"], ["diet", "diet:t"]]
    assert list(found.prior_coefficients.index) == ["intercept", "sex=M", "diet"]
    np.testing.assert_allclose(
        found.prior_coefficients * found.weights, [oracle.params[each] for each in names], atol=2e-3
    )
    assert found.noise == pytest.approx(oracle.scale**0.5, rel=2e-3)


def test_the_populations_curve_and_its_interval(fit):
    cells = {"age": [1.0, 3, 3], "sex": ["F", "F", "M"], "diet": [0, 0, 1]}
    truth = np.array([10, 10, 14]) * shape(np.array(cells["age"]))
    np.testing.assert_allclose(fit.predict(cells), truth, rtol=0.02)
    lower, upper = nd.bootstrap(table(ROWS), fit, draws=40, seed=0).interval(lambda refit: refit.predict(cells), 0.99)
    assert (lower < truth).all() and (truth < upper).all() and (upper - lower < 0.08 * truth).all()
    everyone = fit.predict({"child": PEOPLE.index, "age": 2}).mean()
    assert fit.predict({"age": 2}) == pytest.approx(everyone, rel=1e-4)


@pytest.mark.parametrize("visits", [0, 1, 3])
def test_the_bands_of_new_subjects_cover(fit, visits):
    people, rows = cohort(1, 500, visits + 1, first=1000)
    hidden = rows.groupby("child").tail(1)
    seen = rows.assign(height=rows.height.mask(rows.index.isin(hidden.index)))
    new = fit.with_subjects(table(seen), covariates=people)
    lower, upper = new.predict_interval(hidden)
    assert 0.82 < ((lower < hidden.height) & (hidden.height < upper)).mean() < 0.96
    np.testing.assert_array_equal(fit.transform(table(seen), covariates=people), new.factors[0])
    if not visits:
        of_anyone = hidden.join(people, on="child").drop(columns="child")
        np.testing.assert_allclose(fit.predict(of_anyone), new.predict(hidden))
        np.testing.assert_allclose(fit.predict_interval(of_anyone), (lower, upper), rtol=0.01)


def test_its_own_subjects_come_back(fit):
    again = fit.with_subjects(table(ROWS), covariates=ROWS.join(PEOPLE, on="child"))
    np.testing.assert_allclose(again.predict_interval(ROWS), fit.predict_interval(ROWS), rtol=1e-4)
    assert again.loss == pytest.approx(fit.loss, rel=1e-3) and (again.factors[1] == fit.factors[1]).all()


def test_one_new_subject_is_saved_drawn_and_crossed(fit, tmp_path):
    rows = pandas.DataFrame({"child": ["new", "unseen"], "age": [0.123, np.nan], "height": [14.0, np.nan]})
    new = fit.with_subjects(table(rows), covariates={"sex": ["M", "F"], "diet": [0, 0]})
    new.save(tmp_path / "fit.npz")
    cells = {"child": ["new", "unseen"], "age": 2.5}
    for each in (nd.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(new))):
        np.testing.assert_array_equal(each.predict_interval(cells), new.predict_interval(cells))
        assert each.prior_coefficients.equals(fit.prior_coefficients)
    assert new.predict({"child": "new", "age": new.crossing({"child": "new"}, 20, along="age")}) == pytest.approx(
        20, 1e-5
    )
    assert nd.plot.subjects(new, table(rows)).axes[0].lines[1].get_xydata().tolist() == [[0.123, 14]]
    assert len(nd.plot.residuals(new, table(rows)).axes) == 3
    with pytest.raises(ValueError, match="came from with_subjects"):
        nd.bootstrap(table(rows), new)


@pytest.mark.parametrize("order", ["increasing", nd.Curve("increasing")])
def test_an_unpooled_fit_takes_new_rows_between_its_coordinates(order):
    frame = pandas.DataFrame(np.outer([1.0, 2, 3], [1, 2, 4]), columns=[0, 10, 20])
    fit = nd.factorize(frame, 1, [None, order], loss="poisson", seed=0)
    new = fit.with_subjects(pandas.DataFrame([[7.5, 15]], ["x"], [5, 15]))
    np.testing.assert_allclose(new.to_tensor(), [[5, 10, 20]], rtol=1e-5)
    assert new.labels[0] == ("x",) and new.loss < 1e-9


def test_rescaling_selection_and_resuming_carry_covariates(fit, tmp_path):
    cells = {"age": 2, "sex": ["F", "M"]}
    np.testing.assert_allclose(fit.rescale(1, into="child").predict(cells), fit.predict(cells))
    options = {"pooled": "child", "covariates": PEOPLE, "restarts": 2, "seed": 0}
    selection = nd.select_rank(table(ROWS), 2, CURVE, folds=2, tol=1e-4, **options)
    assert selection.rank == 1 and selection.fit.prior_coefficients.shape == (3, 1)
    with pytest.warns(nd.ConvergenceWarning):
        nd.factorize(table(ROWS), 1, CURVE, checkpoint=tmp_path / "run", max_iter=4, **options)
    with pytest.raises(ValueError, match="differs in covariates"):
        nd.factorize(table(ROWS), 1, CURVE, checkpoint=tmp_path / "run", **options | {"covariates": PEOPLE.sex})
    resumed = nd.factorize(table(ROWS), 1, CURVE, checkpoint=tmp_path / "run", **options)
    assert_identical(resumed, nd.factorize(table(ROWS), 1, CURVE, **options))


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (PEOPLE.assign(diet=PEOPLE.diet.mask(PEOPLE.index == "c3")), "'diet' is missing for 'c3'"),
        (PEOPLE.assign(sex=PEOPLE.sex.mask(PEOPLE.index == "c3")), "'sex' is missing for 'c3'"),
        (PEOPLE.iloc[1:], "lacks the labels 'c0'"),
        (ROWS, "'age' has several values"),
        (PEOPLE.assign(double=2 * PEOPLE.diet), "'double' is constant, or follows"),
        (PEOPLE.assign(name=PEOPLE.index), "only 80 rows"),
        (np.ones(79), "80 values"),
        (PEOPLE.assign(diet=np.inf), "finite"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        nd.factorize(table(ROWS), 1, CURVE, pooled="child", covariates=covariates)


def test_covariates_that_the_fit_does_not_know(fit):
    with pytest.raises(ValueError, match="need pooled"):
        nd.factorize(table(ROWS), 1, covariates=PEOPLE)
    with pytest.raises(ValueError, match="'X', which the fit has not seen"):
        fit.predict({"age": 1, "sex": "X"})
    for covariates, message in ((None, "pass them"), (PEOPLE[["sex"]], "lacks 'diet'")):
        with pytest.raises(ValueError, match=message):
            fit.with_subjects(table(ROWS), covariates=covariates)


@pytest.mark.parametrize("pooled", [None, 0])
def test_the_smoothness_follows_the_data(pooled):
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 60)
    sizes, noise, chosen = rng.uniform(1, 2, (30, 1)), rng.normal(0, 0.05, (30, 60)), []
    for curve in (1 + times, 2 + times + np.sin(25 * times) / 25):
        errors = {}
        for df in ("auto", 4, 7, 12, 16, 21):
            found = nd.factorize(sizes * curve + noise, 1, [None, nd.Curve("increasing", df=df)], pooled=pooled, seed=0)
            errors[df] = np.sqrt(np.mean((found.to_tensor() - sizes * curve) ** 2) + 0.05**2)
            chosen += [found.orders[1].df] * (df == "auto")
        assert errors["auto"] < 1.01 * min(errors.values())
    assert chosen[0] <= 5 and chosen[1] >= 12


def test_automatic_smoothness_needs_data_and_enough_coordinates():
    with pytest.raises(ValueError, match="chosen by factorize"):
        nd.project([1.0, 2, 3, 4, 5], nd.Curve(df="auto"))
    assert nd.factorize([[1.0, 2, 4]], 1, [None, nd.Curve(df="auto")], seed=0).orders[1].df is None


DOSES = np.array([0, 0.1, 1, 10, 100, 1000])


@pytest.mark.parametrize("df", [None, 5])
def test_a_log_scale_is_the_logarithm_with_zero_one_step_down(df, tmp_path):
    data, logs = np.random.default_rng(0).random((8, 6)).cumsum(1), np.arange(-2.0, 4)
    on_scale = nd.Curve("increasing", "concave", df=df, scale="log")
    fit = nd.factorize(pandas.DataFrame(data, columns=DOSES), 1, [None, on_scale], seed=0)
    by_hand = nd.factorize(data, 1, [None, nd.Curve("increasing", "concave", df=df, at=logs)], seed=0)
    fit.save(tmp_path / "fit.npz")
    expected = by_hand.predict({0: 2, 1: [-2, -1.5, np.log10(3), 3]})
    np.testing.assert_allclose(nd.load(tmp_path / "fit.npz").predict({0: 2, 1: [0, 0.05, 3, 1e9]}), expected, rtol=1e-5)
    assert nd.plot.factors(fit).axes[1].get_xscale() == "symlog"
    if df is None:
        lattice = nd.nn.Lattice.from_factorization(fit)
        x = torch.tensor([[2, 0], [2, 0.05], [2, 3], [2, 1e9]], dtype=torch.float64)
        for module in (lattice, lattice.freeze()):
            np.testing.assert_allclose(module(x).detach(), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="positive or zero"):
        nd.project([1.0, 2], nd.Curve(at=[-1, 1], scale="log"))


@pytest.mark.parametrize("order", ["decreasing", nd.Curve("decreasing", scale="log"), nd.Curve("decreasing", df=5)])
@pytest.mark.parametrize("loss", ["gaussian", "binomial", nd.losses.Binomial("logit")], ids=str)
@pytest.mark.filterwarnings("ignore::ndtorch.ConvergenceWarning")
def test_a_crossing_is_the_root_of_the_prediction(order, loss):
    alive = 0.02 + 0.96 / (1 + (DOSES / np.array([[0.5], [30], [200]])) ** 0.8)
    frame = pandas.DataFrame(alive, columns=DOSES).iloc[:, [3, 0, 5, 1, 2, 4]]
    signed = [] if isinstance(loss, str) else [1]
    fit = nd.factorize(frame, 2, [None, order], loss=loss, signed=signed, restarts=2, seed=0)
    roots = [scipy.optimize.brentq(lambda x, i=i: fit.predict({0: i, 1: x})[0] - 0.6, 0, 1000) for i in range(3)]
    np.testing.assert_allclose(fit.crossing({0: range(3)}, 0.6, along=1), roots, rtol=1e-4)
    assert fit.crossing({0: 0}, [2, -1], along=1).tolist() == [-np.inf, np.inf]


def test_half_maximal_doses_and_an_unbounded_interval():
    doses, halves = np.append(0, np.geomspace(0.01, 100, 12)), np.geomspace(0.1, 10, 15)
    frame = pandas.DataFrame(100 / (1 + doses / np.append(halves, 110)[:, None]), columns=doses)
    orders = [None, nd.Curve("decreasing", scale="log")]
    fit = nd.factorize(frame, 5, orders, tol=1e-4, seed=0)
    np.testing.assert_allclose(fit.crossing({0: range(15)}, 50, along=1), halves, rtol=0.05)
    noisy = frame + np.random.default_rng(0).normal(0, 3, frame.shape)
    draws = nd.bootstrap(noisy, nd.factorize(noisy, 3, orders, seed=0), draws=60, tol=1e-5, seed=0)
    lower, upper = draws.interval(lambda refit: refit.crossing({0: [7, 15]}, 50, along=1), 0.98)
    assert lower[0] < halves[7] < upper[0] < np.inf and 10 < lower[1] < upper[1] == np.inf


def test_a_peak_is_crossed_on_its_way_up():
    fit = nd.factorize([[1.0, 3, 5, 1]], 1, [None, "unimodal"], seed=0)
    np.testing.assert_allclose(fit.crossing({0: 0}, [2, 6], along=1), [0.5, np.nan])
    with pytest.raises(ValueError, match="curve, or a chain"):
        fit.crossing({1: 0}, 2, along=0)
