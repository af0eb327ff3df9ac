"""What every backend's projection must do."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch import Poset

from .. import oracles

RNG = np.random.default_rng(0)
ORDERS = {
    "none": None,
    "increasing": "increasing",
    "decreasing": "decreasing",
    "unimodal": "unimodal",
    "shuffled chains": Poset(12, [(5, 2), (2, 9), (9, 0), (3, 1), (11, 4), (4, 10)]),
    "umbrella": Poset.umbrella(12, 4),
    "star": Poset.star(12, 3),
    "collider": Poset.star(12, 3).dual(),
    "forest": oracles.random_forest(RNG, 12),
    "grid": Poset.chain(3) * Poset.chain(4),
    "random": oracles.random_poset(RNG, 12),
}
every_order = pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)


@pytest.fixture
def project(backend, device):
    def call(x, order="increasing", weights=None, **options):
        weights = None if weights is None else torch.as_tensor(weights, device=device)
        x = torch.as_tensor(x, device=device)
        out = nd.project(x, order, weights=weights, backend=backend, **options)
        assert (out.shape, out.dtype, out.device) == (x.shape, x.dtype, x.device)
        return out.cpu().numpy()

    return call


@every_order
@pytest.mark.parametrize(("dtype", "weighted", "nonnegative"), [("f8", True, False), ("f4", False, True)])
def test_matches_the_oracle(project, order, dtype, weighted, nonnegative):
    rng = np.random.default_rng(1)
    x = rng.normal(0.3, 1, (4, 12)).astype(dtype)
    weights = rng.uniform(0.5, 2, x.shape) if weighted else np.ones(x.shape)
    out = project(x, order, weights if weighted else None, nonnegative=nonnegative)
    expected = [oracles.project(y.astype(float), order, w, nonnegative) for y, w in zip(x, weights, strict=True)]
    np.testing.assert_allclose(out, expected, atol=1e-9 if dtype == "f8" else 2e-5)
    assert oracles.is_feasible(out.T, order, nonnegative)
    assert not np.array_equal(out, x) or order is None
    np.testing.assert_allclose(project(out, order, nonnegative=nonnegative), out, rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [0, 1, 2, 31, 32, 33, 1025, 2500])
def test_lengths(project, size):
    rng = np.random.default_rng(size)
    x = np.stack([rng.normal(size=size) + np.linspace(0, 9, size), np.linspace(5, 1, size)])
    weights = rng.uniform(0.1, 3, x.shape)
    expected = [oracles.project(y, "increasing", w) for y, w in zip(x, weights, strict=True)] if size else x
    np.testing.assert_allclose(project(x, weights=weights), expected, atol=1e-11)
    assert project(x[:0]).shape == (0, size)


def test_views_and_dims(project):
    x = torch.from_numpy(np.random.default_rng(2).normal(size=(3, 6, 4)))
    for view in (x.transpose(0, 2), x[:, :1].expand(3, 5, 4), x[:, ::2, 1:]):
        for dim in (0, 1, -1):
            weights = np.arange(1.0, view.shape[dim] + 1)
            expected = np.apply_along_axis(oracles.project, dim, view.numpy(), "increasing", weights)
            np.testing.assert_allclose(project(view, weights=weights, dim=dim), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["none", "increasing", "unimodal", "star", "umbrella"])
def test_a_bad_row_leaves_the_others_alone(project, name):
    x = np.random.default_rng(3).normal(size=(5, 12))
    clean = project(x, ORDERS[name])
    x[1, 3], x[2, 0], x[3, 11] = np.nan, np.inf, -np.inf
    out = project(x, ORDERS[name])
    assert np.isnan(out[1:4]).all()
    np.testing.assert_allclose(out[[0, 4]], clean[[0, 4]], atol=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_zero_weights_on_a_chain(project, dtype):
    x = np.array([3, 9, -9, 1, 5], dtype)
    np.testing.assert_allclose(project(x, weights=[1, 0, 0, 1, 1]), [2, 2, 2, 2, 5], rtol=1e-6)
    np.testing.assert_allclose(project(x, weights=np.zeros(5)), project(x), rtol=1e-6)


@pytest.mark.parametrize("name", ["umbrella", "grid"])
def test_zero_weights_on_a_poset(project, name):
    rng = np.random.default_rng(4)
    x, weights = rng.normal(1, 1, (2, 12)), (rng.random((2, 12)) < 0.7).astype(float)
    out = project(x, ORDERS[name], weights)
    assert oracles.is_feasible(out.T, ORDERS[name])
    for fitted, y, w in zip(out, x, weights, strict=True):
        np.testing.assert_allclose(fitted[w > 0], oracles.qp_project(y, ORDERS[name], w)[w > 0], atol=1e-5)


@pytest.mark.parametrize("name", ["increasing", "unimodal", "umbrella"])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(project, name, scale):
    rng = np.random.default_rng(5)
    x, weights = rng.normal(size=(2, 12)), rng.uniform(0.5, 2, 12)
    expected = project(x, ORDERS[name], weights)
    np.testing.assert_allclose(project(x * scale, ORDERS[name], weights * scale) / scale, expected, atol=1e-9)


def test_small_values_keep_their_precision_beside_large_ones(project):
    x = np.array([-1e18, 3e-9, 1e-9, 5e-9, 7e-9, 9e-9, 2e-8, 1e-8, 3e-9, 2e18, 1e18])
    np.testing.assert_allclose(project(x, nonnegative=False), oracles.project(x, "increasing", None, False), 1e-13)


def test_half_precision(project):
    x = np.random.default_rng(6).normal(size=(3, 40)).astype("f2")
    np.testing.assert_allclose(project(x), project(x.astype("f8")), atol=2e-3)


def test_dykstra_reaches_its_tolerance_or_says_so(project):
    x, grid = np.random.default_rng(7).normal(size=(3, 12)), ORDERS["grid"]
    np.testing.assert_allclose(project(x, grid, method="dykstra"), nd.project(x, grid), atol=1e-9)
    with pytest.warns(nd.ConvergenceWarning, match="after 1 rounds"):
        assert oracles.is_feasible(project(x, grid, method="dykstra", max_rounds=1).T, grid)


@pytest.mark.parametrize("name", ["none", "decreasing", "unimodal", "star", "umbrella"])
@pytest.mark.quick_cases(3)
def test_gradients(backend, device, name):
    rng = np.random.default_rng(8)
    order, size = (Poset.umbrella(4, 1), 4) if (backend, name) == ("triton", "umbrella") else (ORDERS[name], 12)
    x = torch.tensor(rng.normal(0.5, 1, (2, size)), device=device, requires_grad=True)
    weights = torch.tensor(rng.uniform(0.5, 2, size), device=device, requires_grad=True)

    def function(x, weights):
        return nd.project(x, order, weights=weights, backend=backend)

    assert torch.autograd.gradcheck(function, (x, weights), fast_mode=backend == "triton", nondet_tol=1e-12)


def test_values_near_the_top_of_float32(backend, device):
    x = torch.tensor([3e38, 2e38, 1e38], device=device)
    torch.testing.assert_close(nd.project(x, backend=backend), torch.full_like(x, 2e38))
