"""`select_rank` on data that mislead a plain cross-validation, and its fits side by side."""

import os
import signal
import threading

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch._api.scores import scores


def matrix(rng):
    return rng.gamma(1, 1, (40, 2)) @ rng.random((2, 16)) ** 2 + rng.normal(0, 0.05, (40, 16))


def with_outliers(rng):
    return matrix(rng) + 100 * (rng.random((40, 16)) < 0.03), 2, {"loss": nd.losses.Huber(0.07)}


def on_a_baseline(rng):
    return matrix(rng) + 1e4, 3, {}


def overdispersed(rng):
    means = rng.gamma(0.4, 5, (100, 3)) @ rng.gamma(0.4, 5, (3, 25))
    return rng.negative_binomial(2, 2 / (2 + means)), 3, {"loss": "negative-binomial"}


@pytest.mark.parametrize("make", [with_outliers, on_a_baseline, pytest.param(overdispersed, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore::ndtorch.ConvergenceWarning")
def test_the_planted_rank_is_found(make):
    data, rank, options = make(np.random.default_rng(0))
    selection = nd.select_rank(data, "auto", seed=0, **options)
    assert selection.rank == rank and selection.ranks.tolist() == list(range(1, rank + 3))
    assert selection.cv_loss.max() < 1e4 * selection.cv_loss.min()


@pytest.mark.filterwarnings("ignore::ndtorch.ConvergenceWarning", "ignore::ndtorch.ModelWarning")
def test_the_loss_never_rises_even_if_fits_are_cut_short():
    data = np.random.default_rng(0).random((9, 8, 7)) + 50
    losses = nd.select_rank(data, [1, 2, 3, 5, 6], max_iter=1, restarts=2, folds=2, seed=0).loss
    assert (np.diff(losses) <= 0).all()


def test_stability_falls_once_components_follow_the_noise():
    rng = np.random.default_rng(0)
    data = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 2)) ** 3 for size in (12, 11, 10)))
    stability = nd.select_rank(data + rng.normal(0, 0.01, data.shape), [2, 5], restarts=2, tol=1e-5, seed=0).stability
    assert 0 < stability[1] < 0.85 < 0.99 < stability[0] <= 1


def test_auto_begins_at_the_known_columns_and_refuses_other_words():
    data = matrix(np.random.default_rng(0))
    known = {1: nd.factorize(data, 2, seed=0).factors[1]}
    assert nd.select_rank(data, "auto", known=known, tol=1e-4, restarts=2, seed=0).ranks.tolist() == [2, 3, 4]
    with pytest.raises(ValueError, match="'auto'"):
        nd.select_rank(data, "best")


def test_a_wild_fold_and_a_few_wild_cells_do_not_decide():
    losses = np.random.default_rng(0).chisquare(1, (5, 200)) + np.array([1.0, 0, 0.1])[:, None, None]
    losses[1, 0] *= 1e6
    assert scores(losses).losses.argmin() == 1
    losses[1, 0] /= 1e6
    losses[1, :, 0] = np.inf
    assert scores(losses).least_within_error(0) == 1


LARGE = np.random.default_rng(0).random((70, 2)) @ np.random.default_rng(1).random((2, 70))
LARGE += np.random.default_rng(2).normal(0, 0.01, LARGE.shape)


def test_fits_side_by_side_give_what_they_give_in_turn(two_threads):
    results, fit = [], nd.factorize(LARGE, 2, seed=0)
    for threads in (1, 2, 16):
        torch.set_num_threads(threads)
        selection = nd.select_rank(LARGE, 3, folds=2, restarts=2, tol=1e-4, seed=0)
        results.append([*selection.cv_loss, *nd.bootstrap(LARGE, fit, draws=7, tol=1e-4, seed=0).cells()[0].ravel()])
        assert torch.get_num_threads() == threads
    assert results[0] == results[1] == results[2]


def test_ctrl_c_stops_fits_that_run_side_by_side(two_threads):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(nd.Interrupted) as caught:
            nd.select_rank(LARGE, [2], tol=0, max_iter=10**9, seed=0)
    finally:
        signal.signal(signal.SIGINT, before)
    assert caught.value.fit.n_iter > 0
