"""The likelihoods of `nd.losses`, beside SciPy, statsmodels and pyttb."""

import numpy as np
import pandas
import pytest
import pyttb
import scipy.stats
import statsmodels.api as sm
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB

import ndtorch as nd
from ndtorch.losses import Binomial, Huber, NegativeBinomial, Poisson

from ..solvers.problems import planted


def snails(folder):
    table = pandas.read_csv(f"{folder}/snails.csv")
    modes = ["species", "weeks", "humidity", "temperature"]
    return nd.from_frame(table.assign(died=table.deaths / table.trials), modes, "died", weights="trials")


@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
@pytest.mark.parametrize(("rank", "best"), [(1, 15.403258), (2, 12.504526)])
def test_the_snails_best_losses(rank, best, data_folder):
    fit = nd.factorize(
        snails(data_folder), rank, [None, "increasing", "decreasing", "increasing"], loss="binomial", seed=0
    )
    assert fit.loss <= best * (1 + 1e-5)


@pytest.mark.parametrize(
    ("loss", "family"),
    [
        (Binomial("logit"), sm.families.Binomial()),
        (Poisson("log"), sm.families.Poisson()),
    ],
)
def test_with_a_known_design_it_is_a_glm(loss, family):
    rng = np.random.default_rng(0)
    design, trials = np.column_stack([np.ones(40), rng.random((40, 2))]), rng.integers(5, 30, 40)
    data = rng.binomial(trials, 1 / (1 + np.exp(-design @ [-1, 2, -0.5]))) / trials
    expected = sm.GLM(data, design, family, var_weights=trials).fit(tol=1e-12)
    fit = nd.factorize(data[None], 3, loss=loss, known={1: design}, signed=[0], cell_weights=trials, seed=0)
    np.testing.assert_allclose(fit.factors[0][0] * fit.weights, expected.params, atol=1e-6)
    np.testing.assert_allclose(
        [fit.expected()[0], fit.predict({0: 0, 1: np.arange(40)})], [expected.fittedvalues] * 2, atol=1e-6
    )
    assert 2 * fit.loss == pytest.approx(expected.deviance)
    assert fit.explained == pytest.approx(1 - expected.deviance / expected.null_deviance)


def test_it_is_no_worse_than_gcp_opt_on_binary_data():
    rng = np.random.default_rng(0)
    odds = 3 * planted(0, (30, 12, 8), 2)[1]
    answers = (rng.random(odds.shape) < odds / (1 + odds)).astype(float)
    fit = nd.factorize(answers, 1, loss="binomial", seed=0)
    start = pyttb.ktensor([rng.random((size, 1)) for size in answers.shape])
    peer = pyttb.gcp_opt(pyttb.tensor(answers), 1, Objectives.BERNOULLI_ODDS, LBFGSB(), init=start, printitn=0)[2]
    assert fit.loss == pytest.approx(peer["final_f"], rel=1e-5)


@pytest.mark.parametrize(("dispersion", "level"), [(0.05, 30), (0.5, 5), (2, 1)])
@pytest.mark.quick_cases(1)
def test_the_dispersion_of_100_000_cells(dispersion, level):
    rng, mean = np.random.default_rng(0), planted(0, (50, 50, 40), 3)[1]
    mean *= level / mean.mean()
    counts = rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean))
    assert nd.factorize(counts, 3, loss="negative-binomial", seed=0).dispersion == pytest.approx(dispersion, rel=0.15)


def test_ranks_are_compared_by_the_whole_likelihood():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(10, 10 / (10 + 200 * planted(0, (20, 15, 10), 2)[1]))
    selection = nd.select_rank(counts, 3, loss="negative-binomial", folds=3, restarts=2, seed=0)
    assert selection.rank == 2 and (np.diff(selection.loss) < 0).all()
    fit = selection.fit
    size = 1 / fit.dispersion
    likelihood = scipy.stats.nbinom.logpmf(counts, size, size / (size + fit.expected())).sum()
    assert selection.loss[1] == pytest.approx(-likelihood)


def test_outliers_do_not_pull_a_huber_fit():
    rng, truth = np.random.default_rng(0), planted(0, (20, 15, 10), 2)[1]
    data = truth + rng.normal(0, 0.005, truth.shape) + 5 * (rng.random(truth.shape) < 0.02)
    assert abs(nd.factorize(data, 2, loss=Huber(0.007), seed=0).to_tensor() - truth).max() < 0.02


@pytest.mark.parametrize(
    ("loss", "signed", "value"),
    [("binomial", [], 1), (Binomial("logit"), [0], 0), (Binomial("logit"), [0], 1), (Poisson("log"), [0], 0)],
)
def test_a_slice_that_no_finite_model_gives(loss, signed, value):
    answers = np.random.default_rng(0).uniform(0.2, 0.4, (12, 9))
    answers[3] = value
    with pytest.warns(nd.ModelWarning, match="no best fit exists"):
        fit = nd.factorize(answers, 1, loss=loss, signed=signed, seed=0)
    assert np.isfinite(fit.to_tensor()).all() and fit.expected()[3] == pytest.approx(value, abs=0.01)


def test_an_all_no_slice_has_odds_of_zero():
    answers = np.random.default_rng(0).uniform(0.2, 0.4, (12, 9)) * (np.arange(12) != 3)[:, None]
    assert nd.factorize(answers, 1, loss="binomial", seed=0).to_tensor()[3].max() < 1e-12


def test_counts_are_no_proportions():
    with pytest.raises(ValueError, match=r"divide the counts by their numbers of trials.*cell_weights"):
        nd.factorize([[0, 3]], 1, loss="binomial")


@pytest.mark.parametrize(
    ("loss", "mean", "variance"),
    [("binomial", 0.3, 0.21 / 50), (Poisson("log"), 4, 4 / 50), (NegativeBinomial(0.5), 4, 12 / 1)],
)
def test_bootstrap_draws_from_the_losss_own_distribution(loss, mean, variance):
    data, weights = np.full(40, float(mean)), 1 if isinstance(loss, NegativeBinomial) else 50
    fit = nd.factorize(data, 1, loss=loss, known={0: np.ones(40)}, cell_weights=weights, seed=0)
    lower, upper = nd.bootstrap(data, fit, draws=1500, cell_weights=weights, seed=0).interval(
        lambda refit: refit.expected()[0]
    )
    assert upper - lower == pytest.approx(2 * 1.645 * np.sqrt(variance / 40), rel=0.1)
