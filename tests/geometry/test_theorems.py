"""The theorems, against brute force on random small posets."""

import functools
import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import ndtorch as nd
from ndtorch import Poset, geometry

from .. import oracles

COLLIDER = Poset.star(3, 2).dual()
seeds = pytest.mark.parametrize("seed", range(20))


def random_orders(seed):
    rng = np.random.default_rng(seed)
    second = oracles.random_poset(rng, 3, 0.6) if seed % 2 else Poset.star(3, seed % 3).dual()
    posets = [oracles.random_poset(rng, 4, 0.5), second, oracles.random_forest(rng, 2)][: 2 + (seed % 3 == 0)]
    return rng, [posets[i] for i in rng.permutation(len(posets))]


def rays_of(posets):
    return functools.reduce(np.kron, [np.array(sorted(oracles.connected_upsets(poset))) for poset in posets])


def planted(rng, posets, rank):
    rays = [rays_of([poset]) for poset in posets]
    return oracles.model(np.ones(rank), [each.T @ rng.random((len(each), rank)) ** 3 for each in rays]).numpy()


@seeds
def test_rays_and_colliders(seed):
    rng = np.random.default_rng(seed)
    poset = oracles.random_poset(rng, 7, rng.random()) if seed % 4 else oracles.random_forest(rng, 7)
    rays, edges = geometry.extreme_rays(poset), poset.edges.T.tolist()
    assert sorted(map(tuple, rays.tolist())) == sorted(oracles.connected_upsets(poset))
    expected = [(a, b, c) for (a, c), (b, d) in itertools.product(edges, edges) if c == d and a < b]
    assert sorted(geometry.colliders(poset)) == sorted(expected)
    assert geometry.is_simplicial(poset) == (len(rays) == 7) == (not expected)


@seeds
def test_mobius(seed):
    rng = np.random.default_rng(seed)
    posets = [oracles.random_poset(rng, 6, 0.4), oracles.random_forest(rng, 5).dual(), oracles.random_forest(rng, 3)]
    tensor, tables = rng.normal(size=(6, 5, 3)), [oracles.below(len(each), each.edges.T.tolist()) for each in posets]
    summed = geometry.mobius(torch.tensor(tensor), posets)
    np.testing.assert_allclose(summed, np.einsum("ijk,ia,jb,kc->abc", tensor, *tables), atol=1e-12)
    np.testing.assert_allclose(geometry.mobius_inverse(summed, posets), tensor, atol=1e-12)


def test_mobius_on_a_long_chain_and_with_labels():
    assert geometry.mobius(np.ones(300_000), "decreasing")[[0, -1]].tolist() == [300_000, 1]
    array = nd.datasets.load_selenium().to_xarray()[:, ::-1]
    expected = array[:, ::-1].cumsum("concentration")[:, ::-1]
    for data, result in ((array, expected), (array.to_series(), expected.to_series()), (array.to_pandas(), expected)):
        summed = geometry.mobius(data, {"concentration": "increasing"})
        assert type(summed) is type(data)
        np.testing.assert_allclose(summed, result)


def test_the_reduction_to_nonnegative_factorizations():
    rng = np.random.default_rng(0)
    posets = [oracles.random_forest(rng, 6), Poset.chain(5).dual()]
    fit = nd.factorize(planted(rng, posets, 2), 2, posets, seed=0)
    plain = geometry.to_nonnegative(fit)
    assert all(oracles.is_feasible(factor, None) for factor in plain[1])
    np.testing.assert_allclose(oracles.model(*plain), geometry.mobius_inverse(fit.to_tensor(), posets), atol=1e-12)
    back = geometry.from_nonnegative(plain, posets)
    assert all(map(oracles.is_feasible, back[1], posets))
    np.testing.assert_allclose(oracles.model(*back), fit.to_tensor())
    with pytest.raises(ValueError, match="mode 0 has a collider"):
        geometry.from_nonnegative((None, [np.ones((3, 1))]), [COLLIDER])
    with pytest.raises(ValueError, match="outside its cone"):
        geometry.to_nonnegative((None, [np.array([[2], [1]])]), ["increasing"])


@seeds
@pytest.mark.quick_cases(4)
def test_facets_existence_and_the_nearest_tensor_agree(seed):
    rng, posets = random_orders(seed)
    rays, facets = rays_of(posets), geometry.facets(posets)
    slack = facets.reshape(len(facets), -1) @ rays.T
    assert slack.min() == 0 and len(np.unique(facets, axis=0)) == len(facets)
    assert all(np.linalg.matrix_rank(rays[row == 0]) == rays.shape[1] - 1 for row in slack)
    for noise in (0, 0.003, 0.03, 1):
        tensor = planted(rng, posets, 3)
        tensor += noise * tensor.mean() * rng.normal(size=tensor.shape)
        nearest = lsq_linear(rays.T, tensor.ravel(), (0, np.inf), "bvls", tol=1e-14).x @ rays
        np.testing.assert_allclose(geometry.nearest_finite_rank(tensor, posets).ravel(), nearest, atol=1e-8)
        answer = geometry.has_finite_rank(tensor, posets)
        assert (
            bool(answer)
            == np.allclose(nearest, tensor.ravel(), 0, 1e-9)
            == (np.tensordot(facets, tensor, tensor.ndim).min() > -1e-9)
        )
        if answer:
            np.testing.assert_allclose(oracles.model(*answer.certificate), tensor, atol=1e-9)
            assert all(map(oracles.is_feasible, answer.certificate[1], posets)) and geometry.is_monotone(tensor, posets)
        else:
            assert answer.certificate.coefficients.tolist() in facets.tolist()
            assert (answer.certificate.coefficients * tensor).sum() == pytest.approx(answer.certificate.value)
            assert answer.certificate.value < 0


def test_a_tensor_that_only_an_exotic_facet_excludes():
    matrix = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 2]])
    orders = [COLLIDER, Poset.chain(2), COLLIDER]
    answer = geometry.has_finite_rank(np.stack([0 * matrix + 1, matrix + 1], 1), orders)
    assert not answer and answer.certificate.value == -1
    assert answer.certificate.coefficients.tolist() in geometry.facets(orders).tolist()


@seeds
@pytest.mark.quick_cases(4)
def test_rank_bounds_hold(seed):
    rng, posets = random_orders(seed)
    rank, most = 1 + seed % 3, geometry.max_rank(posets)
    tensor = planted(rng, posets, rank)
    bounds = geometry.rank_bounds(tensor, posets, restarts=8)
    assert bounds.lower <= rank and bounds.lower <= bounds.upper == len(bounds.witness[0]) <= rank + 1
    np.testing.assert_allclose(oracles.model(*bounds.witness), tensor, atol=1e-8 * tensor.max())
    assert all(map(oracles.is_feasible, bounds.witness[1], posets))
    assert np.linalg.matrix_rank(planted(rng, posets, 20).reshape(len(posets[0]), -1)) <= most.lower <= most.upper


def test_ranks_at_the_edges():
    assert geometry.rank_bounds(np.zeros((2, 3)), None)[:2] == (0, 0)
    assert geometry.rank_bounds([[2, 1]], {1: "increasing"})[:3] == (np.inf, np.inf, None)
    assert geometry.max_rank(None, (2, 3, 4)) == (6, 6) and geometry.max_rank([COLLIDER]) == (1, 1)
    assert geometry.max_rank([Poset.star(60, 0).dual(), Poset.chain(70)]) == (70, 70)
    assert geometry.typical_ranks(None, (3, 3, 3)) == (range(5, 10), range(4, 10))  # Strassen's defective case


@seeds
def test_rank_two_is_the_svd(seed):
    rng, posets = random_orders(3 * seed + 1)
    matrix = planted(rng, posets, 1 + (seed > 1))
    fits = [geometry.rank_two(matrix, posets, volume) for volume in ("min", "max")]
    for fit in fits:
        np.testing.assert_allclose(fit.to_tensor(), matrix, atol=1e-10)
        assert all(map(oracles.is_feasible, fit.factors, posets))
    assert np.dot(*fits[0].factors[1].T) >= np.dot(*fits[1].factors[1].T) - 1e-12
    first, core, second = geometry.tri_factorization(fits[0])
    np.testing.assert_allclose(first @ core @ second.T, matrix, atol=1e-10)
    assert core.min() >= 0 and np.linalg.matrix_rank(core, 1e-10) <= 2


@pytest.mark.parametrize("loss", ["gaussian", "poisson", "multinomial", "exponential"])
@pytest.mark.parametrize("seed", range(4))
def test_rank_one_is_what_a_search_finds(seed, loss):
    rng, posets = random_orders(seed)
    tensor = planted(rng, posets, 3) + (0 if loss == "gaussian" else rng.random([len(each) for each in posets]))
    searched = nd.factorize(tensor, 1, posets, loss=loss, tol=1e-14, seed=0)
    np.testing.assert_allclose(
        geometry.rank_one(tensor, posets, loss=loss).to_tensor(), searched.to_tensor(), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: geometry.extreme_rays(Poset.star(60, 0).dual()), geometry.LimitError, "past limit=100,000"),
        (lambda: geometry.extreme_rays(Poset.chain(10**5)), geometry.LimitError, "100,000 entries each"),
        (lambda: geometry.extreme_rays(COLLIDER, limit=3), geometry.LimitError, "raise limit"),
        (lambda: geometry.colliders(Poset.star(2000, 0).dual()), geometry.LimitError, "colliders"),
        (lambda: geometry.facets(None, (500, 500)), geometry.LimitError, "250,000 facets"),
        (lambda: geometry.facets([Poset.star(6, 0).dual()] * 2, limit=10_000), geometry.LimitError, "needs no facets"),
        (lambda: geometry.finite_rank_share((30, 30), limit=1000), geometry.LimitError, "downsets"),
        (lambda: geometry.facets(["increasing"]), TypeError, "unless shape"),
        (lambda: geometry.is_monotone([1, 2], "unimodal"), ValueError, "no convex cone"),
        (lambda: geometry.has_finite_rank([1, np.nan], None), ValueError, r"cell \(1\) is nan"),
        (lambda: geometry.rank_one([[2, 1]], {1: "increasing"}), ValueError, "use factorize"),
        (lambda: geometry.rank_two([[0, 1], [1, 1]], ["increasing"] * 2), ValueError, "no ND factorization, since T"),
        (lambda: geometry.tri_factorization([[2, 1]], {1: "increasing"}), ValueError, "no ND factorization"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
