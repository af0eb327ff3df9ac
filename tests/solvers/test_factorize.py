"""The options of `factorize`, and its refusals."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import ndtorch as nd
from ndtorch import Poset

from .. import oracles
from .problems import FACTORS, RISING, N, X, assert_feasible, assert_identical, assert_same_fit, planted

SHORT = {"max_iter": 10, "tol": 0, "seed": 0}


def test_ends_where_the_papers_algorithm_ends():
    orders = [Poset.umbrella(4, 2), "increasing", None]
    data = np.einsum("ir,jr,kr->ijk", [[3, 0], [3, 0], [3, 2], [0, 2]], FACTORS[1], [[1, 0], [1, 1], [0, 2]]) + N - X
    start = [
        np.array([[1, 0.5], [1, 0.5], [1, 1], [0.5, 1]]),
        FACTORS[1] / 2 + 0.3,
        np.array([[1, 0.5], [1, 1], [0.5, 1]]),
    ]
    theirs = oracles.algorithm_one(data, start, orders, 100)
    fit = nd.factorize(data, 2, orders, init=(None, start), restarts=1, tol=1e-13)
    assert fit.loss == pytest.approx(oracles.loss(data, (np.ones(2), theirs)).item(), rel=1e-7)
    once_more = oracles.algorithm_one(data, fit.rescale(into=0).factors, orders, 1)
    np.testing.assert_allclose(oracles.model(np.ones(2), once_more), fit.to_tensor(), atol=1e-5)


def test_at_rank_one_an_iteration_is_the_papers():
    start = [factor[:, :1] + 0.5 for factor in FACTORS]
    orders = ["decreasing", "increasing", Poset.umbrella(3, 1)]
    start = [nd.project(factor, order, 0) for factor, order in zip(start, orders, strict=True)]
    fit = nd.factorize(N, 1, orders, init=(None, start), restarts=1, max_iter=1, tol=0)
    np.testing.assert_allclose(fit.to_tensor(), oracles.model([1.0], oracles.algorithm_one(N, start, orders, 1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(9, 8), (2, 300, 6), (6, 5, 4, 5), (4, 3, 5, 2, 4)])
@pytest.mark.quick_cases(3)
def test_planted_tensors_are_fitted_exactly(shape, dtype):
    orders = ["increasing", "decreasing"] + [None] * (len(shape) - 2)
    data = torch.tensor(planted(1, shape, 2, orders)[1], dtype=dtype)
    weights, factors = fit = nd.factorize(data, 2, orders, seed=0)
    assert_feasible(fit, orders)
    assert weights.dtype == dtype and weights[0] >= weights[1] and fit.converged
    assert all(torch.allclose(factor.norm(dim=0), torch.ones_like(weights)) for factor in factors)
    assert (fit.to_tensor() - data).norm() < 1e-5 * data.norm()
    assert fit.loss == pytest.approx(oracles.loss(data, fit).item(), rel=1e-4, abs=1e-25)


def test_a_vector_is_projected():
    fit = nd.factorize([3, 1, 2, 5], 2, "increasing", seed=0)
    np.testing.assert_allclose(fit.to_tensor(), [2, 2, 2, 5], rtol=1e-6)
    assert fit.weights.dtype == np.float64


def test_a_restart_does_not_depend_on_its_batch():
    few, many = (nd.factorize(N, 3, RISING, restarts=count, seed=3, max_iter=20, tol=0) for count in (2, 40))
    losses = np.array([each.loss for each in many.restarts])
    assert all(np.isclose(losses, each.loss, rtol=1e-8).any() for each in few.restarts)


def test_finished_restarts_stop_and_unfinished_ones_warn():
    fit = nd.factorize(N, 2, RISING, restarts=16, seed=0)
    assert len({each.n_iter for each in fit.restarts}) > 1
    assert all(each.converged and len(each.history) == each.n_iter for each in fit.restarts)
    with pytest.warns(nd.ConvergenceWarning, match="max_iter=3") as caught:
        assert not nd.factorize(N, 2, RISING, max_iter=3).converged
    assert caught[0].filename == __file__
    assert nd.factorize(X, 2, RISING, max_iter=333, tol=0, restarts=1).n_iter == 333


@pytest.mark.parametrize(("solver", "loss"), [("hals", 2), ("pg", 2), ("mu", 2), ("pg", 1), ("mu", 1)])
def test_penalties_match_a_general_optimiser(solver, loss):
    l1, l2, options = 3.0, 2.0, {"loss": loss, "solver": solver, "tol": 1e-14, "max_iter": 5000, "seed": 0}
    start = [factor + 0.1 for factor in FACTORS]
    fit = nd.factorize(N, 2, init=(None, start), fixed_modes=[1, 2], l1=l1, l2={0: l2}, **options)

    def objective(flat):
        return oracles.loss(N, (np.ones(2), [flat.reshape(4, 2), *start[1:]]), loss).item() + (
            l1 * flat.sum() + l2 / 2 * flat @ flat
        )

    best = minimize(objective, np.ones(8), bounds=[(1e-12, None)] * 8, tol=1e-14)
    np.testing.assert_allclose((fit.factors[0] * fit.weights).ravel(), best.x, atol=1e-4)


@pytest.mark.parametrize(("solver", "loss"), [("hals", 2), ("pg", 1), ("pg", 0.5)])
def test_zeros_can_be_left_and_dead_components_revive(solver, loss):
    start = [factor * [1, 0] + [0.1, 0] for factor in FACTORS]
    fit = nd.factorize(N, 2, RISING, loss=loss, solver=solver, init=(None, start), restarts=1, seed=0)
    assert fit.loss == pytest.approx(nd.factorize(N, 2, RISING, loss=loss, seed=0).loss, rel=1e-3)


def test_the_als_start_is_already_close():
    starts = {init: nd.factorize(X, 2, RISING, init=init, max_iter=0, tol=0, seed=0) for init in ("als", "random")}
    assert_feasible(starts["als"], RISING)
    assert starts["als"].loss < 0.02 * starts["random"].loss


def test_every_way_to_hide_a_cell_is_the_same():
    mask = np.random.default_rng(0).random(N.shape) < 0.7
    expected = nd.factorize(N, 2, RISING, mask=mask, **SHORT)
    assert_identical(nd.factorize(np.where(mask, N, np.nan), 2, RISING, **SHORT), expected)
    assert_identical(nd.factorize(np.ma.array(N, mask=~mask), 2, RISING, **SHORT), expected)
    assert_identical(nd.factorize(N.tolist(), 2, RISING, cell_weights=mask * 1.0, **SHORT), expected)
    assert_identical(nd.factorize(torch.tensor(N), 2, RISING, mask=torch.tensor(mask).int(), **SHORT), expected)


@pytest.mark.parametrize("beta", [0, 1])
def test_losses_are_continuous_in_beta(beta):
    at = nd.factorize(N, 2, RISING, loss=beta, **SHORT)
    for gap in (-1e-12, 1e-12):
        assert nd.factorize(N, 2, RISING, loss=beta + gap, init=at, fixed_modes=[0, 1, 2]).loss == pytest.approx(
            at.loss, rel=1e-10
        )


def test_aliases():
    for alias, beta in {"frobenius": 2, "kullback-leibler": 1, "itakura-saito": 0}.items():
        assert_identical(nd.factorize(N, 2, loss=alias, **SHORT), nd.factorize(N, 2, loss=beta, **SHORT))


@pytest.mark.parametrize("solver", ["auto", "mu"])
@pytest.mark.parametrize("loss", ["gaussian", "poisson", "multinomial", "exponential"])
def test_on_monotone_data_the_best_rank_one_fit_needs_no_order(solver, loss):
    data, options = X[:, :, 0] + 1, {"loss": loss, "solver": solver, "tol": 1e-13, "seed": 0}
    ordered, free = (nd.factorize(data, 1, orders, **options) for orders in (RISING[:2], None))
    assert_same_fit(ordered, free, rtol=1e-5)
    left, values, right = np.linalg.svd(data)
    margins = np.outer(data.sum(1), data.sum(0)) / data.sum()
    closed = {
        "gaussian": values[0] * np.outer(left[:, 0], right[0]),
        "poisson": margins,
        "multinomial": margins / data.sum(),
    }
    if loss in closed:
        np.testing.assert_allclose(ordered.to_tensor(), closed[loss], rtol=1e-5)
    else:
        np.testing.assert_allclose((data / ordered.to_tensor()).mean(0), 1, rtol=1e-5)


def test_hubers_loss_shrugs_off_outliers():
    data = X.copy()
    data[1, 2, 0] = data[2, 0, 1] = 300

    def huber(data, model):
        return torch.nn.functional.huber_loss(model, data, reduction="none", delta=0.1)

    assert abs(nd.factorize(data, 2, RISING, loss=huber, seed=0).to_tensor() - X).max() < 0.5


def test_a_callback_can_watch_stop_and_fail():
    seen = []
    fit = nd.factorize(N, 2, RISING, seed=0, callback=lambda p: seen.append((p.iteration, p.loss)) or p.iteration == 4)
    assert [iteration for iteration, _ in seen] == [1, 2, 3, 4] and fit.n_iter == 4
    assert seen[-1][1] == pytest.approx(fit.loss)
    with pytest.raises(ZeroDivisionError):
        nd.factorize(N, 2, callback=lambda p: 1 / 0)
    assert_identical(nd.factorize(N, 2, seed=0, callback=lambda p: p.loss), nd.factorize(N, 2, seed=0))


def test_the_progress_bar(capsys):
    nd.factorize(N, 2, **SHORT)
    assert capsys.readouterr() == ("", "")
    nd.factorize(N, 2, progress=True, **SHORT)
    assert "10/10" in capsys.readouterr().err


def test_torchs_modes_do_not_matter():
    data = torch.tensor(N, dtype=torch.float32)
    expected = nd.factorize(data, 2, RISING, **SHORT)
    with torch.inference_mode():
        assert_identical(nd.factorize(data.clone(), 2, RISING, **SHORT), expected)
    assert_identical(nd.factorize(data.requires_grad_(), 2, RISING, **SHORT), expected)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be at least 1, but got 0"),
        ({"rank": 2.0}, TypeError, "rank must be an integer, but got 2.0"),
        ({"orders": [None, Poset.chain(7), None]}, ValueError, r"orders\[1\] has 7 elements, but mode 1 .* has 5"),
        ({"orders": [None]}, ValueError, "orders has 1 entries, but the tensor has 3 modes"),
        ({"orders": {3: None}}, ValueError, "orders refers to mode 3"),
        ({"orders": "increasing"}, TypeError, "one entry per mode"),
        ({"tensor": np.where(X > 40, np.inf, X)}, ValueError, r"finite .* cell \(3, 3, 2\) is inf"),
        ({"tensor": X * 1j}, TypeError, "tensor must hold real numbers"),
        ({"tensor": X[:, :0]}, ValueError, "no empty mode, but mode 1"),
        ({"tensor": 3.0}, ValueError, "at least one mode"),
        ({"tensor": [[1, 2], [3]]}, ValueError, "rectangular"),
        ({"tensor": X * np.nan}, ValueError, "no observed cell"),
        ({"mask": np.ones((4, 5))}, ValueError, r"mask has shape \(4, 5\)"),
        ({"mask": X}, ValueError, "mask must hold 0 or 1"),
        ({"cell_weights": -1}, ValueError, "cell_weights must be finite and nonnegative"),
        ({"loss": "poisson", "solver": "hals"}, ValueError, "use solver='pg'"),
        ({"loss": torch.sub, "solver": "mu"}, ValueError, "use solver='pg'"),
        ({"loss": lambda data, model: (data - model).sum()}, ValueError, "one value per cell"),
        ({"loss": "l2"}, ValueError, "loss must be one of"),
        ({"init": "svd"}, ValueError, "init must be one of"),
        ({"init": (None, FACTORS[::-1])}, ValueError, r"factor 0 must have shape \(4, 2\)"),
        ({"fixed_modes": [0]}, ValueError, "fixed_modes needs init"),
        ({"init": (None, FACTORS), "fixed_modes": [0], "orders": {0: "decreasing"}}, ValueError, "must satisfy"),
        ({"l1": -1}, ValueError, "l1 must be finite and nonnegative"),
        ({"restarts": 0}, ValueError, "restarts"),
        ({"seed": "a"}, TypeError, "seed"),
        ({"dtype": torch.int32}, ValueError, "dtype"),
        ({"device": "nowhere"}, ValueError, "device"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        nd.factorize(**{"tensor": X, "rank": 2, **options})
