"""Inputs on which other factorization libraries have failed, across solvers and backends."""

import itertools
import random

import numpy as np
import pytest
import torch

import ndtorch as nd

from .. import oracles
from .problems import FACTORS, RISING, SOLVERS_AND_LOSSES, N, X, assert_feasible, assert_identical

MASK = np.random.default_rng(1).random(N.shape) < 0.75
START = (np.ones(2), [factor + 0.3 for factor in FACTORS])


@pytest.fixture(params=SOLVERS_AND_LOSSES, ids=lambda pair: pair[0])
def fit(request, backend, device, brief):
    """A short fit. Triton's interpreter is slow, so it gets the shortest."""
    solver, loss = request.param
    if backend != "native":
        brief(sweeps=1)
    length = {"native": 30, "torch": 6, "triton": 1}[backend]
    defaults = {"solver": solver, "loss": loss, "backend": backend, "device": device, "max_iter": length}

    def call(data, rank=2, **options):
        orders = RISING if backend != "triton" else [None, None, "increasing"]
        result = nd.factorize(data, rank, orders, **{"restarts": 2, "seed": 0, "tol": 0, **defaults, **options})
        assert_feasible(result, orders)
        return result

    call.beta = loss
    return call


@pytest.mark.parametrize("init", ["random", "als", START], ids=["random", "als", "given"])
@pytest.mark.quick_cases(4)
def test_hidden_cells_do_not_leak(fit, init):
    first, *others = (fit(np.where(MASK, N, fill), mask=MASK, init=init) for fill in (0, 1e30, np.nan, np.inf))
    for other in others:
        assert_identical(first, other)


def test_a_slice_with_no_data(fit):
    data = N.copy()
    data[1] = np.nan
    result = fit(data)
    assert result.loss == pytest.approx(oracles.loss(data, result, fit.beta).item())


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_loss_is_that_of_the_returned_factors(fit, dtype):
    data = N.astype(dtype)
    for restart in fit(data, l1=0.01, l2=0.1).restarts:
        assert restart.factors[0].dtype == dtype
        assert restart.loss == pytest.approx(oracles.loss(data, restart, fit.beta).item(), rel=1e-6)


@pytest.mark.parametrize("writeable", [True, False])
@pytest.mark.quick_cases(3)
def test_the_callers_arrays_are_untouched(fit, writeable):
    originals = [N, MASK, START[0], *START[1]]
    data, mask, weights, *factors = arrays = [each.copy() for each in originals]
    for each in arrays:
        each.flags.writeable = writeable
    fit(data, init=(weights, factors), fixed_modes=[1]).factors[1][:] = 7
    fit(data, mask=mask, init=(weights, factors))
    assert all(map(np.array_equal, arrays, originals))


@pytest.mark.quick_cases(2)
def test_fixed_modes_come_back_bit_for_bit(fit):
    for modes in (subset for count in range(4) for subset in itertools.combinations(range(3), count)):
        result = fit(N, init=START, fixed_modes=modes)
        assert all(np.array_equal(each.factors[mode], START[1][mode]) for mode in modes for each in result.restarts)
        assert result.loss == pytest.approx(oracles.loss(N, result, fit.beta).item())
        assert len(modes) == 3 or result.loss < oracles.loss(N, START, fit.beta)


@pytest.mark.parametrize("init", ["random", "als", START], ids=["random", "als", "given"])
@pytest.mark.quick_cases(4)
def test_the_seed_covers_everything(fit, init):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, unseeded = states(), fit(N, init=init, seed=None)
    assert_identical(fit(N, init=init, seed=0), fit(N, init=init, seed=np.int64(0)))
    assert_identical(unseeded, fit(N, init=init, seed=unseeded.seed))
    assert states() == before


def test_rank_above_a_modes_size(fit):
    result = fit(N, 6)
    assert [factor.shape for factor in result.factors] == [(4, 6), (5, 6), (3, 6)]
    assert result.loss < oracles.loss(N, ([N.mean()], [np.ones((size, 1)) for size in N.shape]), fit.beta)


@pytest.mark.parametrize("data", [0 * N, 0 * N + 1, N[:, :1]], ids=["zeros", "ones", "size 1"])
def test_degenerate_data(fit, backend, data):
    losses = [restart.loss for restart in fit(data, 4, restarts=2 if backend == "triton" else 8).restarts]
    assert np.isfinite(losses).all() and losses == sorted(losses)


@pytest.mark.parametrize(("solver", "loss"), SOLVERS_AND_LOSSES)
@pytest.mark.parametrize("level", [0, 1])
def test_constant_data_converge_to_an_exact_fit(solver, loss, level):
    result = nd.factorize(0 * N + level, 4, RISING, loss=loss, solver=solver, seed=0)
    assert result.converged
    np.testing.assert_allclose(result.to_tensor(), level, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("beta", [0, 0.5, 1, 2])
@pytest.mark.quick_cases(3)
def test_there_is_no_fixed_epsilon(backend, device, brief, scale, beta):
    if backend != "native":
        brief(sweeps=1)
    for solver in ["auto", "mu"]:
        options = {"loss": beta, "solver": solver, "restarts": 1, "seed": 0, "backend": backend, "device": device}
        options |= {"tol": 0, "max_iter": {"native": 25, "torch": 6, "triton": 1}[backend]}
        plain, scaled = (nd.factorize(data, 2, {2: "increasing"}, **options) for data in (N, scale * N))
        np.testing.assert_allclose(scaled.to_tensor() / scale, plain.to_tensor(), rtol=1e-6)
        assert scaled.loss / scale**beta == pytest.approx(plain.loss, rel=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize(("solver", "loss"), SOLVERS_AND_LOSSES)
@pytest.mark.quick_cases(2)
def test_restarting_from_the_result_gains_next_to_nothing(solver, loss, backend, dtype):
    options = {"loss": loss, "solver": solver, "seed": 0, "dtype": np.dtype(dtype), "restarts": 1}
    first = nd.factorize(N, 2, RISING, backend=backend, **options)
    again = nd.factorize(N, 2, RISING, init=first, tol=0, max_iter=200, **options)
    assert again.loss == pytest.approx(first.loss, rel=1e-4)


@pytest.mark.parametrize("beta", [0, -1])
def test_zeros_outside_the_domain(backend, device, beta):
    with pytest.raises(ValueError, match=r"cell \(0, 0, 0\) is 0; use loss='poisson'"):
        nd.factorize(X, 2, RISING, loss=beta, backend=backend, device=device)


def test_a_negative_cell_outside_the_domain(backend, device):
    data = N.copy()
    data[2, 1, 0], data[3, 0, 0] = -1.5, -2
    with pytest.raises(ValueError, match=r"cell \(2, 1, 0\) is -1.5; use loss='gaussian'"):
        nd.factorize(data, 2, RISING, loss=1, backend=backend, device=device)
