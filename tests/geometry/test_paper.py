"""The paper's checkable results."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import ndtorch as nd
from ndtorch import Poset, geometry

from .. import oracles, real_data

COLLIDER = Poset.star(3, 2).dual()
SELENIUM = nd.datasets.load_selenium()


@pytest.mark.parametrize(("rows", "columns"), [(2, 3), (1, 4), (3, 3), (5, 6)])
def test_the_rays_of_a_grid(rows, columns):
    first, second = Poset.chain(rows), Poset.chain(columns)
    monotone = set(map(tuple, geometry.extreme_rays(first * second)))
    boxes = set(map(tuple, np.kron(geometry.extreme_rays(first), geometry.extreme_rays(second))))
    assert (len(monotone), len(boxes)) == (math.comb(rows + columns, rows) - 1, rows * columns)
    for ray in list(monotone)[:30]:
        matrix = np.reshape(ray, (rows, columns))
        assert geometry.is_monotone(matrix, [first, second])
        assert bool(geometry.has_finite_rank(matrix, [first, second])) == (ray in boxes)


def test_the_24_facets_of_two_colliders():
    facets = geometry.facets([COLLIDER, COLLIDER])
    assert facets.shape == (24, 3, 3) and facets.dtype == np.int64
    assert np.bincount(np.linalg.matrix_rank(facets)).tolist()[1] == 16
    assert [[1, -1, 0], [1, 1, -1], [-1, 0, 1]] in facets.tolist()  # the paper's two, up to their sign
    assert [[-1, 1, 0], [1, 1, -1], [0, -1, 1]] in facets.tolist()


@pytest.mark.parametrize(("rows", "columns", "count"), [(3, 4, 48), (3, 5, 80), (4, 4, 684)])
def test_colliders_have_the_facets_of_bell_polytopes(rows, columns, count):
    """A collider's rays are a cube's vertices. So these are the polytopes of two-party Bell inequalities."""
    assert len(geometry.facets([Poset.star(size, 0).dual() for size in (rows, columns)])) == count


@pytest.mark.slow
def test_the_mental_health_table_against_all_its_facets():
    data = nd.datasets.load_mental_health()
    facets = geometry.facets(data.orders)
    assert np.tensordot(facets, data.tensor, 3).min() < 0
    assert np.tensordot(facets, geometry.nearest_finite_rank(data.tensor, data.orders), 3).min() > -1e-9


def test_selenium():
    answer = geometry.has_finite_rank(SELENIUM.tensor, SELENIUM.orders)
    assert not answer and answer.decomposition is None and len(geometry.facets(SELENIUM.orders)) == 16
    assert [each.value for each in answer.violations] == pytest.approx([-19.8, -3.9, -1.2, -0.7])
    assert (
        str(answer.certificate) == "T['I', 200] + T['III', 400] - T['I', 400] - T['III', 200] >= 0 fails: it is -19.8"
    )
    nearest = geometry.nearest_finite_rank(SELENIUM.tensor, SELENIUM.orders)
    assert ((nearest - SELENIUM.tensor) ** 2).sum() == pytest.approx(103.635, abs=5e-4)
    assert geometry.has_finite_rank(nearest, SELENIUM.orders)
    assert geometry.max_rank(SELENIUM.orders) == (4, 4)
    assert geometry.typical_ranks(SELENIUM.orders) == (range(3, 5), range(3, 5))


def test_the_matrix_of_rank_four():
    matrix, orders = np.array([[2, 1, 2], [1, 2, 2], [2, 2, 4]]), [COLLIDER, COLLIDER]
    bounds = geometry.rank_bounds(matrix, orders)
    assert (bounds.lower, bounds.upper, bounds.exact) == (4, 4, True) and geometry.max_rank(orders) == (4, 4)
    np.testing.assert_allclose(oracles.model(*bounds.witness), matrix)
    assert all(map(oracles.is_feasible, bounds.witness[1], orders))
    first, core, second = geometry.tri_factorization(matrix, orders)
    np.testing.assert_allclose(core, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(first @ core @ second.T, matrix)


def test_larger_colliders_have_only_bounds():
    collider = Poset.star(5, 4).dual()
    bounds = geometry.max_rank([collider, collider])
    assert bounds == (8, 16) and not bounds.exact
    assert geometry.typical_ranks([collider, collider]) == (range(5, 9), range(5, 17))


def test_the_share_of_monotone_matrices_with_a_finite_rank():
    shares = [geometry.finite_rank_share((m, m)) for m in (2, 3, 4)]
    assert shares == [Fraction(1, 2), Fraction(1, 42), Fraction(1, 24024)]
    for m, share in zip((2, 3), shares, strict=False):
        rays = geometry.extreme_rays(Poset.chain(m) * Poset.chain(m))
        finite = [ray for ray in rays if geometry.has_finite_rank(ray.reshape(m, m), ["increasing"] * 2)]
        volumes = [ConvexHull([*corners, np.zeros(m * m)]).volume for corners in (finite, rays)]
        assert volumes[0] / volumes[1] == pytest.approx(float(share))


def test_the_pigs(data_folder):
    weights, orders, _ = real_data.EXTERNAL["pigs"][0](data_folder)
    narrow, wide = (geometry.rank_two(weights, orders, volume) for volume in ("min", "max"))
    for fit in (narrow, wide):
        assert 2 * fit.loss == pytest.approx(368.8456, abs=1e-4) and fit.converged
        assert oracles.is_feasible(fit.factors[0], None) and oracles.is_feasible(fit.factors[1], "increasing")
    assert np.dot(*narrow.factors[1].T) > np.dot(*wide.factors[1].T)
