"""Large problems get an answer or a `LimitError`."""

import numpy as np
import pytest
import scipy.optimize

from ndtorch import geometry


def test_the_nearest_table_on_chains_is_that_of_nonnegative_least_squares():
    table = np.random.default_rng(0).normal(size=(12, 14)).cumsum(0).cumsum(1) + 20
    rays = np.kron(np.tri(12), np.tri(14))
    expected = rays @ scipy.optimize.nnls(rays, table.ravel(), maxiter=10**5)[0]
    np.testing.assert_allclose(geometry.nearest_finite_rank(table, ["increasing"] * 2).ravel(), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(50, 50), (20, 20, 20), (200, 300)], ids=str)
@pytest.mark.parametrize("trend", [0, 3])
def test_large_tables_on_chains_are_answered(shape, trend):
    """The optimality conditions: the residual leans away from every ray, and is orthogonal to the answer."""
    ramps = np.ix_(*(np.linspace(0, 1, size) ** 2 for size in shape))
    table = np.random.default_rng(0).random(shape) + trend * np.prod(np.broadcast_arrays(*ramps), 0)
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
