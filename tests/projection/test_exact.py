"""Seeded property tests of the exact kernels, and their worst inputs."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch import Poset
from ndtorch._backends import Move, Quadratic, host_backend
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import plan_of

from .. import oracles


def awkward_rows(rng, size):
    noise = rng.normal(size=size)
    return np.stack([noise, rng.integers(-1, 3, size), 1 + 1e-15 * noise, np.full(size, 0.1), np.exp(4 * noise)])


@pytest.mark.parametrize("seed", range(60))
def test_random_posets_match_a_qp_solver(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 40))
    forest = oracles.random_forest(rng, size)
    order = [oracles.random_poset(rng, size, rng.random() ** 2), forest, forest.dual()][seed % 4 % 3]
    rows, weights = awkward_rows(rng, size), np.exp(rng.normal(size=size))
    out = nd.project(rows, order, weights=weights)
    assert oracles.is_feasible(out.T, order)
    np.testing.assert_allclose(out[0], oracles.qp_project(rows[0], order, weights), atol=1e-5)
    for fitted, y in zip(out, rows, strict=True):
        np.testing.assert_allclose(fitted, oracles.project(y, order, weights), atol=1e-11 * abs(y).max())


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.quick_cases(1)
def test_dykstra_on_random_posets(seed):
    rng = np.random.default_rng(seed)
    order = oracles.random_poset(rng, 24, 0.2) + Poset.star(7, 2) * Poset.chain(2)
    rows, weights = awkward_rows(rng, len(order)), rng.uniform(0.3, 3, len(order))
    out = nd.project(rows, order, weights=weights, method="dykstra")
    assert oracles.is_feasible(out.T, order)
    assert (1e-9 * abs(rows).max(1) >= abs(out - nd.project(rows, order, weights=weights)).T).all()
    with pytest.warns(nd.ConvergenceWarning):
        assert oracles.is_feasible(nd.project(rows, order, method="dykstra", max_rounds=1).T, order)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.quick_cases(2)
def test_unimodal_is_the_best_umbrella(seed):
    rng = np.random.default_rng(seed)
    size, nonnegative = int(rng.integers(1, 35)), bool(seed % 2)
    rows, weights = awkward_rows(rng, size), rng.integers(1, 3, size).astype(float)
    least = [weights @ (oracles.project(y, "unimodal", weights, nonnegative) - y) ** 2 for y in rows]
    for backend in ("native", "torch"):
        out = nd.project(rows, "unimodal", weights=weights, nonnegative=nonnegative, backend=backend)
        assert oracles.is_feasible(out.T, "unimodal", nonnegative)
        for fitted, y, best in zip(out, rows, least, strict=True):
            assert weights @ (fitted - y) ** 2 == pytest.approx(best, abs=1e-13 * (y @ y))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("size", [2, 3, 7, 16, 48, 49])
@pytest.mark.quick_cases(3)
def test_many_rows_on_two_threads(two_threads, size, dtype):
    rng = np.random.default_rng(size)
    rows = np.vstack([awkward_rows(rng, size) for _ in range(401)]).astype(dtype)
    for order in ("increasing", "decreasing"):
        out = nd.project(rows, order)
        expected = [oracles.project(y, order) for y in rows.astype(float)]
        np.testing.assert_allclose(out, expected, rtol=16 * np.finfo(dtype).eps, atol=16 * np.finfo(dtype).eps)
        assert oracles.is_feasible(out.T, order)
        assert np.array_equal(nd.project(out, order), out)


@pytest.mark.parametrize("order", ["increasing", "decreasing"])
def test_many_short_rows_act_as_each_alone(order):
    """A large batch takes another kernel than a small one."""
    rows = torch.randn(301, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    rows[5, 0], rows[17, 8], rows[300, 4] = torch.nan, torch.inf, -torch.inf
    rows[40, 0], rows[41, 8], rows[42], rows[43] = -1e30, -1e30, 1e300 * rows[42], 1e-300 * rows[43]
    rows.requires_grad_()
    together = nd.project(rows, order, nonnegative=False)
    apart = torch.cat([nd.project(few, order, nonnegative=False) for few in rows.split(50)])
    torch.testing.assert_close(together, apart, rtol=1e-12, atol=0, equal_nan=True)
    assert together.isnan().any(1).nonzero().flatten().tolist() == [5, 17, 300]
    slopes = [torch.autograd.grad(each, rows, torch.arange(9.0).expand(301, 9))[0] for each in (together, apart)]
    torch.testing.assert_close(*slopes)


SIZE = 60_000
WORST_ORDERS = {
    "chain": lambda: "increasing",
    "deep tree": lambda: Poset(SIZE, [(i - 1 - i % 2, i) for i in range(2, SIZE)]),
    "wide star": lambda: Poset.star(SIZE, 0),
    "ladder": lambda: Poset.chain(SIZE // 2) * Poset.chain(2),
    "wide diamond": lambda: Poset(SIZE, [pair for i in range(1, SIZE - 1) for pair in ((0, i), (i, SIZE - 1))]),
}


@pytest.mark.parametrize("name", WORST_ORDERS)
def test_worst_inputs_end_with_a_valid_answer(name):
    order, ramp = WORST_ORDERS[name](), np.arange(SIZE, dtype=float)
    rows = np.stack([-ramp, ramp % 100, np.append(ramp[:-1], -1e9), np.append(1e9, ramp[1:])])
    out = nd.project(rows, order, nonnegative=False)
    assert oracles.is_feasible(out.T, order, nonnegative=False)
    # A projection onto a cone is orthogonal to its residual, and this cone holds the constants.
    assert (abs(((rows - out) * out).sum(1)) <= 1e-9 * (rows**2).sum(1)).all()
    np.testing.assert_allclose(out.sum(1), rows.sum(1), rtol=1e-9)


def test_numpy_in_gives_numpy_out():
    x = np.array([[3, 1, 2], [1, 3, 2]])
    x.flags.writeable = False
    out = nd.project(x[:, ::-1])
    assert isinstance(out, np.ndarray) and out.dtype == np.float64
    assert out.tolist() == [[1.5, 1.5, 3], [2, 2, 2]]
    assert nd.project([-3.0, -2.0, -1.0], nonnegative=False).tolist() == [-3, -2, -1]
    assert nd.project(x.astype(">f4")).dtype == np.float32


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"order": Poset.chain(4)}, ValueError, "order has 4 elements, but dimension -1 of x has 3"),
        ({"order": "up"}, ValueError, "order must be"),
        ({"order": 3}, TypeError, "order must be"),
        ({"dim": 2}, ValueError, "dim is 2"),
        ({"weights": [1, -1, 1]}, ValueError, "nonnegative, but one is -1"),
        ({"weights": [1, np.nan, 1]}, ValueError, "finite"),
        ({"weights": [1, 1]}, ValueError, "does not broadcast"),
        ({"x": [1j]}, TypeError, "real"),
        ({"method": "pava"}, ValueError, "method must be"),
        ({"order": "unimodal", "method": "dykstra"}, ValueError, "use method='exact'"),
        ({"order": Poset.umbrella(3, 1), "method": "exact", "backend": "torch"}, ValueError, "no exact kernel"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        nd.project(**{"x": np.ones((2, 3)), **options})


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan, 1.7e308])
def test_a_diverged_step_does_not_hang_the_minimum_cuts(bad):
    cone, gradient = (
        Cone(plan_of(Poset.chain(6) * Poset.chain(6), 36)),
        np.random.default_rng(0).normal(size=(2, 1, 36)),
    )
    gradient[0, 0, [3, 17, 30]] = bad, -bad, bad
    ones = torch.ones(2, 1, 36, dtype=torch.float64)
    model, move = Quadratic(torch.from_numpy(gradient), ones[..., :1].clone(), False), Move(1, ones[:, 0, 0].clone())
    updated = host_backend().update(cone, ones, model, move).factor
    np.testing.assert_allclose(
        updated[1, 0], oracles.project(1 - gradient[1, 0], Poset.chain(6) * Poset.chain(6)), atol=1e-6
    )
