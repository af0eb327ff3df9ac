"""Curves: exact projections, their derivatives, and their coordinates."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import ndtorch as nd
from tests import oracles

SHAPES = list(itertools.product([None, "increasing", "decreasing"], [None, "convex", "concave"], [None, 4, 7]))
every_shape = pytest.mark.parametrize(("trend", "curvature", "df"), SHAPES)


def random_fibre(rng, df):
    size = int(rng.integers(df or 1, 30))
    at = rng.permutation(np.cumsum(rng.random(size) ** 2 + 0.01))
    at = np.append(at, at[: rng.integers(3)])
    t = (at - at.mean()) / (at.std() or 1)
    y = np.polyval(rng.normal(size=3), t) + 10.0 ** rng.integers(-3, 1) * rng.normal(size=len(t))
    return at, y.round() if rng.random() < 0.2 else y, np.exp(rng.normal(size=len(t)))


@every_shape
@pytest.mark.parametrize("nonnegative", [True, False])
def test_no_qp_solver_finds_a_nearer_curve(trend, curvature, df, nonnegative):
    rng = np.random.default_rng(0)
    for _ in range(25):
        at, y, weights = random_fibre(rng, df)
        curve = nd.Curve(trend, curvature, df=df, at=at)
        found = nd.project(y, curve, weights=weights, nonnegative=nonnegative)
        expected = oracles.qp_project(y, curve, weights, nonnegative)
        np.testing.assert_allclose(found, expected, atol=2e-5)
        assert weights @ (found - y) ** 2 <= weights @ (expected - y) ** 2 + 1e-8
        np.testing.assert_allclose(nd.project(found, curve, nonnegative=nonnegative), found, atol=1e-9)
        steps = np.diff(found[np.argsort(at)]) * {None: 0, "increasing": 1, "decreasing": -1}[trend]
        assert (steps >= 0).all() and (found >= 0).all() >= nonnegative


@every_shape
def test_zero_and_wide_weights_and_extreme_values(trend, curvature, df):
    rng = np.random.default_rng(1)
    for _ in range(10):
        at, y, weights = random_fibre(rng, df)
        weights = weights**4 * (rng.random(len(y)) < 0.6)
        weights /= weights.max() or 1
        curve = nd.Curve(trend, curvature, df=df, at=at)
        found = nd.project(y, curve, weights=weights)
        assert oracles.is_feasible(found[:, None], curve)
        assert weights @ (found - y) ** 2 <= weights @ (oracles.qp_project(y, curve, weights + 1e-9) - y) ** 2 + 1e-7
        for scale in (2.0**-900, 2.0**900):
            np.testing.assert_allclose(nd.project(scale * y, curve) / scale, nd.project(y, curve), atol=1e-9)


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-2, 1])
@pytest.mark.parametrize("trend", [None, "increasing"])
def test_a_long_convex_fit_meets_the_conditions_of_optimality(trend, noise):
    rng = np.random.default_rng(0)
    at = np.sort(rng.random(100_000))
    y = (at - 0.3) ** 2 - 0.01 + noise * rng.normal(size=len(at))
    found = nd.project(y, nd.Curve(trend, "convex", at=at))
    residual = y - found
    right_hinges = np.cumsum(np.cumsum(residual[:0:-1]) * np.diff(at)[::-1])
    left_hinges = np.cumsum(np.cumsum(residual[:-1]) * np.diff(at)) * (trend is None)
    assert max(right_hinges.max(), left_hinges.max(), residual.sum(), abs(residual @ found)) < 1e-7
    chords = (found[2:] - found[:-2]) * (at[1:-1] - at[:-2]) / (at[2:] - at[:-2])
    assert (found[1:-1] - found[:-2] <= chords + 1e-14).all()


@every_shape
@pytest.mark.quick_cases(4)
def test_derivatives_in_every_mode(trend, curvature, df):
    rng = np.random.default_rng(2)
    curve = nd.Curve(trend, curvature, df=df, at=rng.permutation(np.cumsum(rng.random(9) + 0.1)))
    x = torch.tensor(rng.normal(0.3, 1, (2, 9)), requires_grad=True)
    weights = torch.tensor(rng.random((2, 9)) + 0.5, requires_grad=True)

    def projected(x, weights):
        return nd.project(x, curve, weights=weights)

    assert torch.autograd.gradcheck(projected, (x, weights), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(projected, (x, weights))
    jacobians = torch.func.vmap(torch.func.jacrev(projected))(x, weights)
    torch.testing.assert_close(jacobians[0], torch.autograd.functional.jacobian(projected, (x[0], weights[0]))[0])


def test_it_compiles_whole():
    x, curve = (
        torch.randn(3, 12, dtype=torch.float64, requires_grad=True),
        nd.Curve("increasing", df=5, at=np.arange(12) ** 2),
    )

    def size(x):
        return nd.project(x, curve).square().sum()

    (compiled,) = torch.autograd.grad(torch.compile(size, backend="aot_eager", fullgraph=True)(x), x)
    torch.testing.assert_close(compiled, 2 * nd.project(x, curve))


@pytest.mark.parametrize("order", ["concave", nd.Curve("increasing", "convex"), nd.Curve("increasing", df=6)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_training_leaves_a_flat_start_and_reaches_the_projection(order, dtype):
    target = torch.linspace(0.1, 2, 15, dtype=dtype).sin()
    layer = torch.nn.Linear(15, 1, bias=False, dtype=dtype)
    torch.nn.init.zeros_(layer.weight)
    torch.nn.utils.parametrize.register_parametrization(layer, "weight", nd.nn.Monotone(order))
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    for _ in range(150):
        optimizer.zero_grad()
        (layer.weight - target).square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(layer.weight[0], nd.project(target, order), atol=5e-3, rtol=0)


def test_coordinates_come_from_at_then_labels_then_positions():
    days, y = np.array([30, 0, 3, 10, 4]), np.array([4.0, 0, 3, 2, 1])
    expected = nd.project(y, nd.Curve(curvature="concave", at=days))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    for index in (days, dates, dates.tz_localize("UTC"), dates.to_period("D"), pd.to_timedelta(days, "h")):
        np.testing.assert_allclose(nd.project(pd.Series(y, index), "concave"), expected, atol=1e-6)
    for at in (dates, dict(zip("abcde", days, strict=True)), pd.Series(days, list("abcde"))[::-1]):
        found = nd.project(pd.Series(y, list("abcde")), nd.Curve(curvature="concave", at=at))
        np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(nd.project(y, "concave"), oracles.qp_project(y, "concave"), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nd.project(np.ones(6), nd.Curve(df=6, at=[1, 1, 2, 3, 4, 5])), "lower df to 5"),
        (lambda: nd.factorize(np.ones((2, 3)), 1, [None, nd.Curve(df=4)]), "leave df out"),
        (lambda: nd.factorize(pd.DataFrame(np.ones((2, 3)), columns=list("abc")), 1, [None, "convex"]), r"at=\["),
        (lambda: nd.factorize(np.ones((2, 3)), 1, [None, nd.Curve(at=[1, 2])]), "2 coordinates"),
        (lambda: nd.factorize(np.ones((2, 3)), 1, [None, "convex"], solver="mu"), "takes no curves"),
        (lambda: nd.factorize(np.ones((2, 3)), 1, [None, "convex"], known={1: [0, 1, 0]}), "off the nearest"),
        (lambda: nd.project(np.ones(3), "convex", method="dykstra"), "not for curves"),
        (lambda: nd.Curve("convex"), "curvature='convex'"),
        (lambda: nd.Curve(df=3), "at least 4"),
        (lambda: nd.Curve(at=[1, np.nan]), "finite"),
    ],
)
def test_refusals_name_the_remedy(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@every_shape
def test_a_fitted_curve_keeps_its_shape_between_the_points_and_in_a_file(trend, curvature, df, tmp_path):
    rng = np.random.default_rng(3)
    at, fine = np.cumsum(rng.random(9) + 0.1), np.linspace(-1, 8, 500)
    table = pd.DataFrame(rng.random((5, 9)) ** 3, columns=at)
    fit = nd.factorize(table, 2, [None, nd.Curve(trend, curvature, df=df)], seed=0, restarts=2)
    fit.save(tmp_path / "fit.npz")
    for each in (fit, nd.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert each.orders == fit.orders
        values = each.predict({0: 1, 1: np.append(fine, at)})
        np.testing.assert_allclose(values[len(fine) :], fit.to_tensor()[1], atol=1e-9)
        inside = values[: len(fine)][(fine > at[0]) & (fine < at[-1])]
        assert inside.min() >= -1e-12 and values[0] == pytest.approx(values[len(fine)])
        assert (np.diff(inside) * {None: 0, "increasing": 1, "decreasing": -1}[trend] >= -1e-12).all()
        assert (np.diff(inside, 2) * {None: 0, "convex": 1, "concave": -1}[curvature] >= -1e-12).all()
