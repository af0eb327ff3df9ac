"""However the data are held, the fit is the same to rounding."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch._engine import prepare
from ndtorch._operands import routes

from .. import oracles
from ..solvers.problems import assert_same_fit, planted

ORDERS = [None, "increasing", "unimodal"]
COUNTS = np.random.default_rng(0).poisson(3 * planted(0, (30, 28, 26), 3, ORDERS)[1]).astype(float)


@pytest.fixture
def fit_by(monkeypatch):
    """A fit, and the name of its operand, when lists are taken never (0) or wherever they are shorter (1)."""

    def fit(break_even, data, **options):
        made = []
        monkeypatch.setattr(routes.costs, "GAUSSIAN_BREAK_EVEN", break_even)
        monkeypatch.setattr(routes.costs, "OTHER_BREAK_EVEN", break_even)
        monkeypatch.setattr(
            prepare, "make_operand", lambda *given: made.append(routes.make_operand(*given)) or made[-1]
        )
        return nd.factorize(data, 3, ORDERS, restarts=3, max_iter=8, tol=0, seed=0, **options), type(made[0]).__name__

    return fit


@pytest.mark.parametrize("missing", [0.0, 0.001, 0.4])
@pytest.mark.parametrize(("solver", "loss"), [("hals", 2), ("pg", 1), ("mu", 1), ("pg", 1.5)])
@pytest.mark.quick_cases(3)
def test_every_route_gives_the_same_fit(fit_by, monkeypatch, solver, loss, missing):
    data = np.where(np.random.default_rng(1).random(COUNTS.shape) < missing, np.nan, COUNTS)
    options = {"solver": solver, "loss": loss}
    results = [fit_by(limit, each, **options) for limit in (0, 1) for each in (data, torch.tensor(data).to_sparse())]
    monkeypatch.setattr(routes, "_MOST_MISSING_IN_A_SLICE", 0)
    dense, name = fit_by(0, data, **options)
    assert name == "DenseOperand"
    assert dense.loss == pytest.approx(oracles.loss(np.nan_to_num(data), dense, loss, ~np.isnan(data) * 1.0).item())
    for fit, _ in results:
        assert_same_fit(fit, dense, 1e-6)
    names = {name for _, name in results}
    assert ("SparseOperand" in names) == (loss != 1.5 or missing > 0)
    assert ("GapsOperand" in names) == (loss == 2 and missing == 0.001)
