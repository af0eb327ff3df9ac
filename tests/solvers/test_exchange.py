"""Leaving poor optima: the dominant start, the merger of a redundant component, and its trial."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from benchmarks.planted_optima import on_a_baseline, sparse_counts, with_a_faint_component
from ndtorch._solvers.redundancy import cheapest_merger

from .. import oracles
from .problems import assert_identical

RISING = {1: "increasing"}


@pytest.mark.parametrize("level", [10, 1e3, 1e5])
@pytest.mark.parametrize(("shape", "rank"), [((30, 20, 10), 2), ((40, 16), 2), ((20, 15, 12), 4)])
def test_a_baseline_hides_no_component(level, shape, rank):
    data, planted = on_a_baseline(0, level, shape, rank)
    assert nd.factorize(data, rank + 1, RISING, restarts=2, seed=0).loss < planted


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_component_is_found(seed):
    data, planted = with_a_faint_component(seed)
    assert nd.factorize(data, 2, RISING, seed=0).loss < planted


def test_huber_fits_rows_of_very_different_sizes():
    rng = np.random.default_rng(1)
    data = rng.lognormal(0, 2, (60, 1)) * (rng.random((60, 3)) @ rng.random((3, 20))) * rng.normal(1, 0.05, (60, 20))
    options = {"loss": nd.losses.Huber(0.1), "seed": 0, "tol": 1e-6}
    from_gaussian = nd.factorize(data, 3, init=nd.factorize(data, 3, seed=0), restarts=1, **options)
    assert nd.factorize(data, 3, **options).loss < 1.001 * from_gaussian.loss


@pytest.fixture(scope="module")
def counts():
    return sparse_counts(0, 12, (120, 100, 80))


OPTIONS = {"loss": "poisson", "seed": 0, "restarts": 4, "tol": 1e-5}


@pytest.mark.parametrize("backend", ["native", pytest.param("torch", marks=pytest.mark.slow)])
def test_exchanges_find_what_the_named_solver_misses(counts, backend):
    data, best = counts
    found, named = (nd.factorize(data, 12, solver=name, backend=backend, **OPTIONS) for name in ("auto", "gn"))
    assert all(each.converged and each.loss < 1.002 * best for each in found.restarts)
    assert named.restarts[-1].loss > 1.02 * best


def test_a_fit_that_stops_on_trial_gives_its_best_point_and_resumes(counts, tmp_path):
    seen = []
    whole = nd.factorize(
        counts[0], 12, callback=lambda now: seen.append([each.loss for each in now.fit.restarts]), **OPTIONS
    )
    assert (np.diff(seen, axis=0) <= 1e-6 * whole.loss).all()
    assert_identical(whole, nd.factorize(counts[0], 12, **OPTIONS))
    worst, trials = max(whole.restarts, key=lambda each: each.n_iter), 0
    for stop in range(9, worst.n_iter, 6):
        part = nd.factorize(
            counts[0], 12, checkpoint=tmp_path / "run", callback=lambda now, s=stop: now.iteration == s, **OPTIONS
        )
        np.testing.assert_allclose([each.loss for each in part.restarts], seen[stop - 1], rtol=1e-6)
        trials += "reserves.ids" in np.load(tmp_path / "run")
    resumed = nd.factorize(counts[0], 12, checkpoint=tmp_path / "run", **OPTIONS)
    assert_identical(resumed, whole)
    assert trials > 1
    histories = [np.pad(each.history, (0, len(seen) - each.n_iter), "edge") for each in resumed.restarts]
    np.testing.assert_allclose(np.sort(histories, 0).T, np.sort(seen), rtol=1e-5)


def test_restarts_are_independent(counts):
    few, many = (nd.factorize(counts[0], 12, **OPTIONS | {"restarts": count}).restarts for count in (2, 5))
    assert {(each.n_iter, each.loss) for each in few} <= {(each.n_iter, each.loss) for each in many}


def test_a_given_start_is_only_refined(counts):
    poor = nd.factorize(counts[0], 12, solver="pg", **OPTIONS).restarts[-1]
    assert nd.factorize(counts[0], 12, init=poor, **OPTIONS | {"restarts": 1}).loss == pytest.approx(
        poor.loss, rel=1e-3
    )


def merged_model(factors, in_chi_square=False, held=0):
    merger = cheapest_merger([factor.T[None] for factor in factors], held, in_chi_square)
    weights = 1.0 * (np.arange(factors[0].shape[1]) != merger.component[0])
    merged = [factor[0].T for factor in merger.applied_to([factor.T[None] for factor in factors])]
    return oracles.model(weights, merged), merger


@pytest.mark.parametrize("in_chi_square", [False, True])
@pytest.mark.parametrize("kind", ["split", "three that share one", "dead"])
def test_a_redundant_component_is_merged_without_loss(kind, in_chi_square):
    factors = [np.random.default_rng(size).random((size, 4)) for size in (6, 7, 8)]
    factors[2][:, 1:3] = factors[2][:, 3:] if kind != "dead" else factors[2][:, 1:3]
    factors[1][:, 3] = {"split": factors[1][:, 2], "dead": 0}.get(kind, factors[1][:, 1] + 2 * factors[1][:, 2])
    model, merger = merged_model(factors, in_chi_square)
    torch.testing.assert_close(model, oracles.model(np.ones(4), factors), rtol=1e-6, atol=1e-6)
    assert merger.cost[0] < 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_a_mergers_cost_is_the_distance_that_it_moves_the_model(seed):
    factors = [np.random.default_rng([seed, size]).random((size, 4)) ** 3 for size in (6, 7, 8)]
    before, (after, merger) = oracles.model(np.ones(4), factors), merged_model(factors, held=seed % 3)
    assert merger.cost[0] == pytest.approx(float((after - before).square().sum() / before.square().sum()))
    assert merger.component[0] >= seed % 3
