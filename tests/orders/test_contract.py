"""What every kind of order must do, on every backend. A new one joins by an entry in `ORDERS`."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import constraint_of, plan_of, restored
from ndtorch._orders.plan import Plan

from .. import oracles
from .cases import ORDERS

SIZE = 8
every_order = pytest.mark.parametrize("order", [make(SIZE) for make in ORDERS.values()], ids=ORDERS)


def test_every_plan_has_a_case():
    def kinds(parent):
        return {kind for child in parent.__subclasses__() for kind in (child, *kinds(child))}

    assert {type(plan_of(make(SIZE), SIZE)) for make in ORDERS.values()} == kinds(Plan)


@every_order
@pytest.mark.parametrize("nonnegative", [True, False])
def test_its_projection_is_exact(order, nonnegative, backend, device):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(0.5, 1, (4, SIZE)), rng.uniform(0.2, 3, (4, SIZE))
    found = nd.project(
        torch.tensor(rows, device=device), order, weights=weights, nonnegative=nonnegative, backend=backend
    )
    expected = [oracles.project(*each, nonnegative) for each in zip(rows, [order] * 4, weights, strict=True)]
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-5)


@every_order
def test_its_random_columns_are_feasible_positive_varied_and_independent_of_the_batch(order):
    cone = Cone(plan_of(order, SIZE))
    columns = cone.random_columns(np.random.PCG64(0), range(3), 4)
    flat = columns.reshape(-1, SIZE).T
    assert oracles.is_feasible(flat, order) and cone.plan.violation(flat) is None
    assert flat.min() > 0 and np.linalg.matrix_rank(flat, 1e-3) >= 4 and cone.plan.cost > 0
    np.testing.assert_allclose(flat.mean(0), 1)
    np.testing.assert_allclose(cone.random_columns(np.random.PCG64(0), range(2, 3), 4), columns[2:], rtol=1e-14)


@every_order
def test_it_knows_its_inequalities_and_says_what_violates_them(order):
    plan = plan_of(order, SIZE)
    for column in np.random.default_rng(0).normal(1, 1, (10, SIZE)):
        nearest = nd.project(column, order)
        coefficients = plan.coefficients(nearest[:, None], False)
        np.testing.assert_allclose(plan.basis() @ coefficients, nearest[:, None], atol=1e-9)
        assert (plan.inequalities(False, nearest) @ coefficients >= -1e-9).all()
        assert (plan.violation(column[:, None]) is None) == np.allclose(nearest, column)


@every_order
def test_its_saved_form_restores_it(order):
    copy = restored(*constraint_of(order)._saved(), SIZE)
    assert copy == order and plan_of(copy, SIZE).fingerprint() == plan_of(order, SIZE).fingerprint()


@every_order
def test_a_fit_follows_the_same_path_on_every_backend(order, backend, device, brief):
    brief(1)
    data, options = (
        np.random.default_rng(0).random((3, SIZE)),
        {"seed": 0, "restarts": 2, "max_iter": 2, "tol": 0, "solver": "hals"},
    )
    found = nd.factorize(data, 2, [None, order], backend=backend, device=device, **options)
    np.testing.assert_allclose(
        found.to_tensor(), nd.factorize(data, 2, [None, order], **options).to_tensor(), atol=1e-8
    )
