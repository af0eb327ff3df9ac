"""Other factorizations of one model."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import ndtorch as nd
from tests import oracles


def exactly(factors, orders=None, **options):
    """The fit that has these factors."""
    weights = np.ones(factors[0].shape[1])
    tensor = oracles.model(weights, factors).numpy()
    return nd.factorize(tensor, len(weights), orders, init=(weights, factors), restarts=1, max_iter=0, tol=0, **options)


def check_witnesses(fit, found, atol=1e-6):
    assert found.fits and not found.unique
    model = np.asarray(fit.to_tensor())
    for other in found.fits:
        np.testing.assert_allclose(other.to_tensor(), model, rtol=0, atol=atol * abs(model).max())
        for mode, (factor, (lower, upper)) in enumerate(zip(other.factors, found.factors(), strict=True)):
            assert oracles.is_feasible(factor, fit.orders[mode], mode not in fit.signed_modes)
            assert (lower - atol <= factor).all() and (factor <= upper + atol).all()
    assert (
        max(
            abs(each.factors[mode] - fit.factors[mode]).max() + abs(each.weights - fit.weights).max()
            for each in found.fits
            for mode in (0, 1)
        )
        > 1e-4
    )


def feasible_angles(basis, order, about):
    """Of unit vectors in the plane of an orthonormal basis."""
    angles = about + np.linspace(-np.pi, np.pi, 200_001)
    columns = basis @ [np.cos(angles), np.sin(angles)]
    steps = np.diff(columns, axis=0)
    is_shaped = {
        None: True,
        "increasing": (steps >= 0).all(0),
        "concave": (np.diff(steps, axis=0) <= 1e-15).all(0),
        "unimodal": ~((np.cumsum(steps < 0, 0) > 0) & (steps > 0)).any(0),
    }[order]
    return angles[is_shaped & (columns >= 0).all(0)]


@pytest.mark.parametrize("order", [None, "increasing", "concave"])
@pytest.mark.parametrize("seed", range(3))
def test_rank_two_ranges_are_those_of_brute_force(order, seed):
    rng = np.random.default_rng(seed)
    right = nd.project(rng.random((7, 2)) + np.sqrt(np.arange(7))[:, None], order, 0) + np.sqrt(np.arange(1, 8))[
        :, None
    ] * [1, 0.1]
    fit = exactly([rng.random((5, 2)) + 0.05, right], [None, order])
    found = nd.equivalents(fit, seed=0)
    check_witnesses(fit, found)

    left, sizes, right = np.linalg.svd(fit.to_tensor(), full_matrices=False)
    left, right = left[:, :2] * np.sign(left[0, 0]), right[:2].T * np.sign(left[0, 0])
    outer = feasible_angles(right, order, 0)[[0, -1]]
    inner = np.sort(np.arctan2(*(left * sizes[:2]).T[::-1]))[[0, -1]]  # the rows must lie between the two columns
    grids = [np.linspace(outer[0], inner[0], 150), np.linspace(inner[1], outer[1], 150)]
    if np.arctan2(*(right.T @ fit.factors[1][:, 0])[::-1]) > inner.mean():
        grids.reverse()
    angles = np.array(list(itertools.product(*grids)))
    turns = np.stack([np.cos(angles), np.sin(angles)], 1)
    scores = left * sizes[:2] @ np.linalg.inv(turns).mT
    weights = np.linalg.norm(scores, axis=1)
    every = [weights, scores / weights[:, None], right @ turns]
    for values, (lower, upper) in zip(every, [found.weights(), *found.factors()], strict=True):
        np.testing.assert_allclose([lower, upper], [values.min(0), values.max(0)], atol=3e-4 * values.max())


def test_the_pigs_first_weight_runs_from_329_to_987(data_folder):
    table = pd.read_csv(f"{data_folder}/pigs.csv").pivot(index="pig", columns="week", values="weight")
    fit = nd.factorize(table, 2, [None, "increasing"], seed=0)
    found = nd.equivalents(fit, seed=0)
    check_witnesses(fit, found)
    lower, upper = found.weights()
    ranges = sorted(zip(upper, lower, strict=True), reverse=True)
    np.testing.assert_allclose(ranges, [(987, 329), (823, 141)], rtol=0.01)


def test_geometry_finds_a_factorization_within_the_range():
    rng = np.random.default_rng(0)
    fit = exactly([rng.random((6, 2)), np.cumsum(rng.random((5, 2)), 0)], [None, "increasing"])
    columns = nd.geometry.rank_two(fit.to_tensor(), [None, "increasing"])[1][1]
    columns, (lower, upper) = columns / np.linalg.norm(columns, axis=0), nd.equivalents(fit).factors()[1]
    assert any(((lower - 1e-6 <= each) & (each <= upper + 1e-6)).all() for each in (columns, columns[:, ::-1]))


def test_separable_matrices_and_generic_tensors_are_unique():
    rng = np.random.default_rng(0)
    anchored = np.vstack([np.eye(3), rng.random((4, 3))])
    for factors in (
        [anchored, anchored[::-1].copy()],
        [rng.random((size, 3)) for size in (4, 5, 2)],
        [rng.random((4, 1))] * 2,
    ):
        fit = exactly(factors)
        found = nd.equivalents(fit)
        assert found.unique and not found.fits and "locally unique" in repr(found)
        np.testing.assert_array_equal(found.weights(), [fit.weights] * 2)


def test_an_order_pins_what_nonnegativity_leaves_loose():
    anchored, steps = np.array([[1, 0], [0, 1], [1, 1.0]]), np.array([[1, 1], [2, 1], [2, 3.0]])
    assert not nd.equivalents(exactly([anchored, steps])).unique
    assert nd.equivalents(exactly([anchored, steps], [None, "increasing"])).unique


def test_a_corner_that_only_a_joint_move_leaves():
    """Each column has a zero where the others are positive, so no single shear is feasible."""
    hollow = 1 - np.eye(3)
    fit = exactly([hollow, np.array([[0, 1, 3], [3, 0, 1], [1, 3, 0.0]])])
    check_witnesses(fit, nd.equivalents(fit, seed=0))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("order", ["unimodal", "convex", nd.Curve("increasing", df=5), nd.Poset.umbrella(8, 3)])
def test_every_kind_of_order_is_respected(order, dtype):
    rng = np.random.default_rng(0)
    fit = exactly(
        [rng.random((6, 3)) + 0.3, nd.project(rng.random((8, 3)) + np.linspace(0, 1, 8)[:, None], order, 0)],
        [None, order],
        dtype=dtype,
    )
    check_witnesses(fit, nd.equivalents(fit, seed=0), 1e-5)


def test_parallel_columns_reduce_a_tensor_to_a_matrix():
    rng = np.random.default_rng(0)
    factors = [rng.random((size, 3)) * [3, 2, 1] for size in (5, 6, 4)]
    factors[1][:, 1] = factors[1][:, 0]
    fit = exactly(factors)
    found = nd.equivalents(fit, seed=0)
    check_witnesses(fit, found)
    assert (np.ptp(found.weights(), axis=0) > 1e-5).tolist() == [True, True, False]


@pytest.mark.parametrize("shape", [(2, 2, 2), (6, 2), (5,), (4, 1, 4)])
def test_a_rank_too_high_for_the_shape(shape):
    rng = np.random.default_rng(0)
    fit = exactly([rng.random((size, 3)) + 0.1 for size in shape])
    found = nd.equivalents(fit, seed=0)
    assert found.fits and not found.unique
    for other in found.fits:
        np.testing.assert_allclose(other.to_tensor(), fit.to_tensor(), rtol=1e-5)


def test_known_and_fixed_columns_stay():
    rng = np.random.default_rng(0)
    factors = [rng.random((5, 3)) + 0.1, rng.random((6, 3)) + 0.1]
    assert nd.equivalents(exactly(factors, fixed_modes=[1])).unique
    assert nd.equivalents(exactly(factors, known={1: factors[1]})).unique
    fit = exactly(factors, known={1: factors[1][:, :2]})
    found = nd.equivalents(fit, seed=0)
    check_witnesses(fit, found)
    np.testing.assert_array_equal(np.array(found.factors()[1])[..., :2], [factors[1][:, :2]] * 2)


def test_signed_modes_have_unbounded_weights_and_absent_components_any_columns():
    rng = np.random.default_rng(0)
    fit = exactly([rng.normal(size=(5, 2)), rng.random((6, 2))], signed=[0])
    found = nd.equivalents(fit, seed=0)
    check_witnesses(fit, found)
    assert np.isinf(found.weights()[1]).all()
    assert np.isinf(nd.equivalents(fit.rescale(into=0), seed=0).factors()[0]).all()
    fit = exactly([rng.random((size, 2)) * [1, size != 4] for size in (4, 5, 3)])
    check_witnesses(fit, nd.equivalents(fit, seed=0))


def test_ranges_follow_the_scale_and_container_and_mention_a_penalty():
    table = torch.rand(6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.1
    fit = nd.factorize(table @ table.T, 2, l2=1e-3, seed=0).rescale({1: 1}, p=1, into=0)
    found = nd.equivalents(fit, seed=0)
    assert torch.equal(torch.stack(found.weights()), torch.ones(2, 2, dtype=torch.float64)) and "penalty" in repr(found)
    torch.testing.assert_close(found.fits[0].factors[1].sum(0), fit.factors[1].sum(0))


def test_a_pooled_fits_equivalents_predict_alike():
    rng = np.random.default_rng(0)
    table = (rng.random((30, 2)) + 0.5) @ (rng.random((2, 8)) + 0.5) + 0.01 * rng.normal(size=(30, 8))
    fit, cells = nd.factorize(table, 2, pooled=0, seed=0), {0: [0, 5], 1: [1, 7]}
    for other in nd.equivalents(fit, seed=0).fits:
        np.testing.assert_allclose(other.predict_interval(cells), fit.predict_interval(cells), rtol=1e-6)


def test_a_huge_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="lower the rank"):
        nd.equivalents(nd.factorize(np.ones((3, 3)), 40, max_iter=0, tol=0, restarts=1))
