"""Intervals and predictions: their coverage in simulation, and inputs on which they once went wrong in silence."""

import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ndtorch as nd
from benchmarks import coverage
from ndtorch._orders.constraints import plan_of

from ..orders.cases import ORDERS


@pytest.mark.parametrize("name", [name for name in coverage.SIMULATIONS if "callable" not in name])
@pytest.mark.quick_cases(2)
def test_90_percent_intervals_cover_82_to_96(name):
    """But for twice the simulation's own standard error, which is large where a data set has only one interval."""
    for kind, found in coverage.coverage(coverage.SIMULATIONS[name], data_sets=24, draws=100).items():
        slack = 2 * (0.3 / 24**0.5 if kind in ("noise", "dispersion") else found.error)
        assert found.warned < 0.5 and 0.82 - slack <= found.share <= 0.96 + slack, (kind, found)


@pytest.mark.slow
def test_the_intervals_of_a_callable_cover():
    found = coverage.coverage(coverage.SIMULATIONS["callable; chain"], data_sets=8, draws=100)
    assert 0.82 <= found["cells"].share <= 0.96


def test_a_pooled_bootstrap_bounds_the_population_and_its_own_subjects():
    rng = np.random.default_rng(0)
    data = np.outer(rng.normal(1, 0.1, 80), np.linspace(10, 20, 8)) + rng.normal(0, 0.2, (80, 8))
    draws = nd.bootstrap(data, nd.factorize(data, 1, pooled=0, seed=0), seed=0)
    of_population = draws.interval(lambda refit: refit.factors[1][-1] @ (refit.weights * refit.prior_mean))
    assert np.diff(of_population) == pytest.approx(2 * 1.645 * 2 / 80**0.5, rel=0.2)
    assert np.diff(draws.interval(lambda refit: refit.expected()[0, -1])) < 0.4


def test_the_dispersion_allows_for_the_fitted_parameters():
    def estimate(rng):
        means = 30 * (rng.random((20, 2)) + 0.2) @ (rng.random((2, 6)) + 0.2)
        counts = rng.negative_binomial(5, 5 / (5 + means))
        return nd.factorize(counts, 2, loss="negative-binomial", restarts=2, seed=0).dispersion

    assert np.mean([estimate(np.random.default_rng(seed)) for seed in range(12)]) == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
def test_an_estimated_dispersion_meets_a_missing_cell(rank):
    assert 0 < nd.factorize([[1, 2, np.nan], [4, 9, 6]], rank, loss="negative-binomial", seed=0).dispersion < 1


def test_rates_with_exposures_are_statsmodels_negative_binomial():
    rng = np.random.default_rng(0)
    exposures = 10 ** rng.uniform(2, 5, (300, 4))
    counts = rng.negative_binomial(4, 4 / (4 + exposures * [0.01, 0.02, 0.03, 0.05]))
    groups = np.tile(np.eye(4), (300, 1))
    peer = sm.NegativeBinomial(counts.ravel(), groups, exposure=exposures.ravel()).fit(disp=0, maxiter=500)
    loss = nd.losses.NegativeBinomial(weights="exposures")
    fit = nd.factorize(counts / exposures, 1, loss=loss, cell_weights=exposures, known={0: np.ones(300)}, seed=0)
    assert_allclose(fit.expected()[0], np.exp(peer.params[:4]), rtol=1e-3)
    assert fit.dispersion == pytest.approx(peer.params[4], rel=0.01) and fit.dispersion == pytest.approx(0.25, rel=0.15)


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize("signed", [False, True])
def test_a_faces_dimension_is_the_divergence_of_the_projection(name, signed):
    rng, order = np.random.default_rng(0), ORDERS[name](12)
    for x in rng.normal(0.3, 1, (5, 12)) + rng.normal(0, 2, (5, 1)) * np.linspace(-1, 1, 12):
        fitted, *moved = nd.project(np.vstack([x, x + 1e-7 * np.eye(12)]), order, nonnegative=not signed)
        assert plan_of(order, 12).face_dimension(fitted, signed) == round(np.trace(moved - fitted) / 1e-7)


def visits(subjects):
    rng = np.random.default_rng(0)
    frame = pandas.DataFrame({"child": np.repeat(range(subjects), 4), "age": rng.uniform(1, 18, 4 * subjects)})
    frame["height"] = rng.normal(1, 0.05, subjects)[frame.child] * (40 + 30 * frame.age**0.5)
    frame["height"] += rng.normal(0, 1, 4 * subjects)
    return nd.from_frame(frame, ["child", "age"], "height")


@pytest.mark.parametrize("pooled", [None, "child"])
def test_a_spline_at_irregular_times_has_few_parameters(pooled):
    fit = nd.factorize(visits(60), 1, {"age": nd.Curve("increasing", df=6)}, pooled=pooled, seed=0)
    low, high = nd.bootstrap(visits(60), fit, draws=20, seed=0).interval(lambda refit: refit.loss, 0.5)
    assert low < 1.2 * fit.loss and 0.8 * fit.loss < high


def test_a_staircase_that_follows_the_noise_is_named():
    with pytest.warns(nd.ModelWarning, match=r"Curve\(df="):
        fit = nd.factorize(visits(100), 2, {"age": "increasing"}, pooled="child", restarts=2, seed=0, tol=1e-5)
    with pytest.warns(nd.ModelWarning, match=r"Curve\(df="):
        fit.predict_interval({"child": 0, "age": 5})


def test_too_few_subjects_are_named():
    with pytest.warns(nd.ModelWarning, match="too few"):
        nd.factorize(np.random.default_rng(0).normal(9, 1, (3, 40)), 1, {1: nd.Curve(df=4)}, pooled=0).predict_interval(
            {0: 0, 1: 0}
        )


@pytest.mark.parametrize("baseline", [310, 1e4])
@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.quick_cases(1)
def test_a_baseline_does_not_widen_a_subjects_interval(baseline, backend):
    rng = np.random.default_rng(0)
    data = baseline + rng.normal(0, 0.2, (400, 1)) + rng.normal(0, 0.3, (400, 6))
    data[0] = np.nan
    lower, upper = nd.factorize(data, 1, pooled=0, seed=0, backend=backend).predict_interval({0: 0, 1: 0})
    assert upper - lower == pytest.approx(1.18, rel=0.03)


@pytest.mark.parametrize("noise", [1e-4, 1e-7])
def test_faint_noise_is_estimated(noise):
    rng = np.random.default_rng(0)
    data = np.outer(rng.normal(50, 5, 100), np.linspace(1, 3, 12)) + rng.normal(0, noise, (100, 12))
    assert nd.factorize(data, 1, pooled=0, seed=0).noise == pytest.approx(noise, rel=0.06)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.quick_cases(4)
@pytest.mark.filterwarnings("ignore:.*(optimization|converge|boundary)")
def test_lines_with_slopes_of_either_sign_are_statsmodels_mixed_model(seed, backend):
    rng, design = np.random.default_rng(seed), np.column_stack([np.ones(4), np.arange(4)])
    data = rng.normal([100, 0], [10, 3], (40, 2)) @ design.T + rng.normal(0, 2, (40, 4))
    fit = nd.factorize(data, 2, known={1: design}, signed=[0], pooled=0, seed=0, backend=backend).rescale(into=0)
    rows = np.tile(design, (40, 1))
    peer = sm.MixedLM(data.ravel(), rows, np.repeat(range(40), 4), rows).fit(reml=False, method="nm", maxiter=2000)
    assert_allclose([*fit.prior_mean, fit.noise], [*peer.fe_params, peer.scale**0.5], atol=0.01)
    assert_allclose(fit.prior_covariance, peer.cov_re, atol=0.2)


@pytest.mark.parametrize("orders", [("increasing", "decreasing"), (nd.Curve("increasing"), nd.Curve("decreasing"))])
def test_proportions_are_interpolated_alike_for_deaths_and_survivors(orders):
    deaths = pandas.Series([0.1, 0.9], pandas.Index([10, 20], name="dose"))
    for data, order, expected in zip((deaths, 1 - deaths), orders, ([0.5, 0.3], [0.5, 0.7]), strict=True):
        fit = nd.factorize(data, 1, order, loss="binomial", seed=0)
        assert_allclose(fit.predict({"dose": [15, 12.5]}), expected, rtol=1e-4)


def test_labels_and_coordinates_are_not_confused():
    def fitted(doses, scale):
        values = pandas.Series(np.arange(1.0, len(doses) + 1), pandas.Index(doses, name="dose"))
        return nd.factorize(values, 1, nd.Curve("increasing", at=scale(doses)), seed=0)

    fit = fitted([1, 10, 100, 1000], np.log10)
    assert_allclose([fit.predict({"dose": [1, 10]}), fit.predict({"dose": [0.5, 2.5]})], [[1, 2], [1.5, 3.5]])
    for doses in ([1, 10, 30], [30], [1, 2]):
        with pytest.warns(UserWarning, match="units of the curve's at, from 0 to 3"):
            fit.predict({"dose": doses})
    assert_allclose(fitted([0, 1, 2, 3, 4], np.log1p).predict({"dose": [0, 1, 2, 3, 4]}), [1, 2, 3, 4, 5])


def test_a_pooled_fit_is_advised_only_what_it_takes():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 3, 12))
    data = sum(np.einsum("i,j,k->ijk", *(a[m] if m != moved else b[m] for m in range(3))) for moved in range(3))
    with pytest.warns(nd.ModelWarning, match="diverge") as caught:
        nd.factorize(data, 2, signed=[0, 1, 2], pooled=0, seed=0)
    assert "l2" not in str(caught[0].message)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("backend", ["native", "torch"])
def test_separated_answers_leave_finite_factors_in_float32(seed, backend):
    answers = (np.arange(17) >= np.random.default_rng(seed).integers(2, 15, (12, 1))).astype(np.float32)
    with pytest.warns(nd.ModelWarning, match="no best fit exists"):
        fit = nd.factorize(answers, 1, loss=nd.losses.Binomial("logit"), signed=[1], seed=0, backend=backend)
    assert all(np.isfinite([*each.to_tensor().ravel(), each.loss]).all() for each in fit.restarts)
