"""Large problems get an answer or a `LimitError`."""

import numpy as np
import pytest
import scipy.optimize

from ndtorch import Poset, geometry


def test_the_nearest_table_on_chains_is_that_of_nonnegative_least_squares():
    table = np.random.default_rng(0).normal(size=(12, 14)).cumsum(0).cumsum(1) + 20
    rays = np.kron(np.tri(12), np.tri(14))
    expected = rays @ scipy.optimize.nnls(rays, table.ravel(), maxiter=10**5)[0]
    np.testing.assert_allclose(geometry.nearest_finite_rank(table, ["increasing"] * 2).ravel(), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_tensor_on_forests_is_that_of_nonnegative_least_squares(seed):
    rng = np.random.default_rng(seed)
    sizes = [(25, 17), (9, 8, 7), (60, 5), (4, 3, 5, 6)][seed]
    posets, rays = [], np.ones((1, 1))
    for size in sizes:
        names = rng.permutation(size)
        edges = [(int(names[rng.integers(child)]), int(names[child])) for child in range(1, size) if child % 5]
        steps = np.eye(size)
        for lower, upper in edges:
            steps[upper, lower] = -1
        posets.append(Poset(size, edges))
        rays = np.kron(rays, np.linalg.inv(steps))
    table = rays @ rng.normal(0.3, 1, len(rays))
    expected = rays @ scipy.optimize.nnls(rays, table, maxiter=10**5)[0]
    found = geometry.nearest_finite_rank(table.reshape(sizes), posets)
    assert np.linalg.norm(found.ravel() - expected) < 1e-6 * np.linalg.norm(table)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(50, 50), (20, 20, 20), (200, 300)], ids=str)
@pytest.mark.parametrize(("trend", "noise"), [(0, 1), (3, 1), (3, 0.01)])
def test_large_tables_on_chains_are_answered(shape, trend, noise):
    """The optimality conditions: the residual leans away from every ray, and is orthogonal to the answer."""
    ramps = np.ix_(*(np.linspace(0, 1, size) ** 2 for size in shape))
    table = noise * np.random.default_rng(0).random(shape) + trend * np.prod(np.broadcast_arrays(*ramps), 0)
    orders = ["increasing"] * len(shape)
    nearest = geometry.nearest_finite_rank(table, orders)
    assert geometry.has_finite_rank(nearest, orders)
    leaning = np.flip(table - nearest)
    for mode in range(len(shape)):
        leaning = leaning.cumsum(mode)
    assert leaning.max() < 1e-6 * table.sum() and abs((nearest * (table - nearest)).sum()) < 1e-7 * (table**2).sum()

    try:
        bounds = geometry.rank_bounds(nearest, orders)
    except geometry.LimitError as error:
        assert "limit" in str(error)
    else:
        assert 1 <= bounds.lower <= bounds.upper
