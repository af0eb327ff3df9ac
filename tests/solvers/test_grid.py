"""Every solver x loss x kind of order x masked or not."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch import Poset

from .. import oracles
from .problems import assert_feasible, planted


def huber(data, model):
    return torch.nn.functional.huber_loss(model, data, reduction="none", delta=0.02)


BETAS = [-1, 0, 0.5, 1, 1.5, 2, 3, "multinomial"]
PAIRS = [("gn", 2), ("gn", 1), ("hals", 2), ("pg", huber)] + [
    (solver, loss) for solver in ("pg", "mu") for loss in BETAS
]
ORDERS = {
    "none": None,
    "chain": "decreasing",
    "forest": Poset(6, [(3, 0), (3, 5), (0, 1), (2, 4)]),
    "graph": Poset.chain(2) * Poset.umbrella(3, 1),
    "unimodal": "unimodal",
}


def stationarity(data, fit, orders, beta, weights):
    """What a projected gradient step on one column could gain to first order, as a share of the loss.

    A point of a cone is stationary if the gradient is orthogonal to it, and in the dual cone.
    """
    factors = [torch.tensor(factor, requires_grad=True) for factor in fit.factors]
    loss = oracles.loss(data, (fit.weights, factors), beta, weights)
    worst = 0.0
    for order, factor, gradient in zip(orders, fit.factors, torch.autograd.grad(loss, factors), strict=True):
        for column, derivative in zip(factor.T, gradient.numpy().T, strict=True):
            cone = Poset.umbrella(len(column), int(column.argmax())) if order == "unimodal" else order
            worst = max(worst, abs(column @ derivative), np.linalg.norm(oracles.project(-derivative, cone)))
    return worst / loss.item()


@pytest.mark.parametrize("masked", [False, True], ids=["complete", "masked"])
@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize(("solver", "loss"), PAIRS)
@pytest.mark.quick_cases(12)
def test_feasible_stationary_and_honest(solver, loss, order, masked):
    rng, orders = np.random.default_rng(1), [order, "increasing", None]
    data = (planted(0, (6, 5, 4), 2, orders)[1] ** 2 + 0.02) * np.exp(rng.normal(0, 0.8, (6, 5, 4)))
    mask = rng.random(data.shape) < 0.8 if masked else np.ones(data.shape, bool)
    weights = rng.uniform(0.5, 2, (5, 1)) if masked else np.ones(1)
    options = {"mask": mask, "cell_weights": weights} if masked else {}
    options |= {"loss": loss, "solver": solver, "restarts": 2, "seed": 0}

    fit = nd.factorize(data, 2, orders, tol=1e-9, max_iter=5000, **options)

    assert_feasible(fit, orders)
    if loss == "multinomial":
        probabilities = fit.to_tensor()
        assert probabilities.sum() == pytest.approx(1, abs=1e-12)
        fit.weights = fit.weights * (mask * weights * data).sum() / (mask * weights * probabilities).sum()
        loss = 1
    assert fit.loss == pytest.approx(oracles.loss(data, fit, loss, mask * weights).item(), rel=1e-10)
    assert stationarity(data, fit, orders, loss, mask * weights) < 2e-3


@pytest.mark.parametrize(("solver", "loss"), [("hals", 2), ("pg", 0), ("pg", 1), ("mu", 1), ("mu", 3)])
def test_the_history_is_the_loss_of_each_iterate(solver, loss):
    data, seen = planted(3, (6, 5, 4), 3)[1], []

    def record(progress):
        seen.append(oracles.loss(data, progress.fit, loss).item())

    options = {"loss": loss, "solver": solver, "restarts": 1, "max_iter": 30, "tol": 0, "seed": 0}
    fit = nd.factorize(data, 2, {0: "increasing"}, callback=record, **options)
    np.testing.assert_allclose(fit.history, seen, rtol=1e-9)
    assert (np.diff(seen) <= 1e-12 * seen[0]).all()
