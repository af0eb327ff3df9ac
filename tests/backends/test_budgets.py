"""What the Triton backend's real path costs, at rank 8 with 8 restarts: launches, waits and memory traffic."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch import Poset
from ndtorch._engine import loop
from ndtorch._solvers.control import StepControl, field

from .. import oracles
from .counting import counting

pytestmark = pytest.mark.parametrize("backend", ["triton"], indirect=True)
RNG = np.random.default_rng(0)
GRID = Poset.chain(32) * Poset.chain(32)
ORDERS = {
    "chain": ("increasing", 188),
    "grid": (GRID, 1024),
    "tree": (oracles.random_forest(RNG, 200), 200),
    "random": (oracles.random_poset(RNG, 60, 0.1), 60),
    "unimodal": ("unimodal", 188),
    "spline": (nd.Curve("increasing", df=8), 188),
}
SOLVERS = [("gn", 2), ("hals", 2), ("pg", 1), ("mu", 0.5)]
ITERATIONS = 5


@pytest.fixture
def per_iteration(backend, device, monkeypatch):
    """The counts of the second to sixth iterations, so with one rebalancing, and with the caches filled."""

    def measure(data, rank, orders, **options):
        advance = loop.Loop._advance
        with counting(monkeypatch) as counts, monkeypatch.context() as patch:

            def counted(self, run):
                counts.paused = run.batch.iteration == 0
                stop = advance(self, run)
                counts.paused = True
                return stop

            counts.paused = True
            patch.setattr(loop.Loop, "_advance", counted)
            nd.factorize(
                data, rank, orders, seed=0, max_iter=1 + ITERATIONS, tol=0, backend=backend, device=device, **options
            )
        counts.launches, counts.waits = counts.launches / ITERATIONS, counts.waits / ITERATIONS
        return counts

    return measure


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize(("solver", "loss"), SOLVERS)
@pytest.mark.quick_cases(1)
def test_any_solver_on_any_order(per_iteration, monkeypatch, solver, loss, name):
    plan = StepControl.plan

    def costliest_plan(self, table):
        """Levenberg-Marquardt steps on the real data, which are followed by block descent on the device."""
        plan(self, table)
        field(table, "is_lm")[:], field(table, "is_on_tucker_core")[:] = solver == "gn", False

    monkeypatch.setattr(StepControl, "plan", costliest_plan)
    order, size = ORDERS[name]
    if solver == "mu" and oracles.is_curve(order):
        pytest.skip("it takes no curves")
    data = 2 + np.random.default_rng(0).random((6, size, 5))  # the same whichever tests ran before
    low, high = (per_iteration(data, rank, {1: order}, solver=solver, loss=loss) for rank in (2, 8))
    assert 0 < high.launches <= min(600, 1.2 * low.launches)
    assert high.waits <= 3 + (solver == "gn")  # two for the one ordered mode, and one for step control


def test_pooling_waits_once_for_its_rows(per_iteration):
    data = np.where(RNG.random((30, 9, 5)) < 0.4, np.nan, 2 + RNG.random((30, 9, 5)))
    counts = per_iteration(data, 8, {1: "increasing"}, pooled=0)
    assert counts.launches <= 600 and counts.waits <= 2


@pytest.mark.parametrize(("solver", "loss"), SOLVERS[1:])
def test_chains_wait_once_per_iteration(per_iteration, solver, loss):
    counts = per_iteration(2 + RNG.random((6, 9, 5)), 8, ["increasing", None, "decreasing"], solver=solver, loss=loss)
    assert counts.waits == 1 + (solver == "hals") / ITERATIONS  # kernels that do not run make its sum seem to drift


def sparse_counts(cells):
    indices = torch.from_numpy(RNG.integers(0, 2000, (3, cells)))
    return torch.sparse_coo_tensor(indices, torch.ones(cells), (2000,) * 3, check_invariants=False).coalesce()


@pytest.mark.parametrize("cells", [500_000, pytest.param(10**7, marks=pytest.mark.slow)])
@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_sparse_data_write_nothing_per_cell_and_use_no_atomics(per_iteration, loss, cells):
    counts = per_iteration(sparse_counts(cells), 8, {1: "increasing"}, loss=loss)
    assert counts.launches <= 600
    assert counts.largest <= 11 * 8 * 8 * 2000 < 8 * cells  # the projection's scratch, which follows the factor
    assert not counts.operators & {"index_add", "index_add_", "scatter_add", "scatter_add_", "index_put", "index_put_"}


@pytest.mark.parametrize(
    "options", [{"loss": "poisson"}, {"mask": RNG.random((2000, 500)) < 0.7}], ids=["poisson", "missing"]
)
def test_dense_data_write_nothing_per_cell_and_restart(per_iteration, options):
    counts = per_iteration(RNG.poisson(3.0, (2000, 500)).astype("f4"), 8, {1: "increasing"}, **options)
    assert counts.launches <= 600 and counts.largest <= 8 * (8 + 36) * 2000 < 2000 * 500


@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_a_projection_on_a_grid(backend, device, monkeypatch, method):
    from ndtorch import _projection

    rows = torch.from_numpy(RNG.normal(size=(64, 1024))).to(device)
    with counting(monkeypatch) as counts:
        for _ in range(2):  # the first call builds the tables
            counts.launches = 0
            _projection._isotonic(rows, None, *_projection.operator_order(GRID), True, method, backend, 20_000)
    assert 0 < counts.launches <= 200
