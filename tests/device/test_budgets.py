"""What fits cost on a device, counted on the stand-in: launches, waits and bytes. docs/gpu.md lists these budgets."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import ndtorch as nd
from ndtorch import Poset
from ndtorch._engine import loop
from ndtorch._solvers.control import StepControl, field

from .. import oracles

pytestmark = pytest.mark.gpu
GRID = Poset.chain(32) * Poset.chain(32)
ORDERS = {
    "chain": ("increasing", 188),
    "grid": (GRID, 1024),
    "tree": (oracles.random_forest(np.random.default_rng(0), 200), 200),
    "random": (oracles.random_poset(np.random.default_rng(0), 60, 0.1), 60),
    "unimodal": ("unimodal", 188),
    "spline": (nd.Curve("increasing", df=8), 188),
}
RISING = {1: "increasing"}
ON_DEVICE = {"backend": "triton", "device": "cuda", "seed": 0}


def counts_of(*shape, rank=4):
    rng = np.random.default_rng(0)
    factors = [rng.gamma(1.0, size=(size, rank)) for size in shape]
    factors[1] = factors[1].cumsum(0) / shape[1]
    return rng.poisson(5 * oracles.model(np.ones(rank), factors).numpy()).astype(float)


@pytest.fixture
def per_iteration(standin, monkeypatch):
    """The counts of all iterations but the first, which fills the caches. Of five, one rebalances."""

    def measure(data, rank, orders, **options):
        advance, counts, iterations = loop.Loop._advance, standin.devices.Counts(), []

        def counted(self, run):
            iterations.append(run.batch.iteration)
            with standin.counted(counts if run.batch.iteration else None):
                return advance(self, run)

        with monkeypatch.context() as patch:
            patch.setattr(loop.Loop, "_advance", counted)
            counts.fit = nd.factorize(data, rank, orders, **ON_DEVICE | {"max_iter": 6, "tol": 0} | options)
        for name in ("launches", "waits", "uploaded", "downloaded"):
            setattr(counts, name, getattr(counts, name) / (len(iterations) - 1))
        return counts

    return measure


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
@pytest.mark.parametrize("orders", [RISING, ["increasing", None, "decreasing"]], ids=["one chain", "two"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_block_descent_on_three_modes(per_iteration, loss, orders, dtype):
    counts = per_iteration(
        counts_of(100, 60, 30), 8, orders, loss=loss, dtype=dtype, tol=1e-7, callback=lambda at: at.iteration == 6
    )
    assert 0 < counts.launches <= 100 and counts.waits <= 1.2


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize(("solver", "loss"), [("gn", 2), ("hals", 2), ("pg", 1), ("mu", 0.5)])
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
    data = 2 + np.random.default_rng(0).random((6, size, 5))
    low, high = (per_iteration(data, rank, {1: order}, solver=solver, loss=loss) for rank in (2, 8))
    assert 0 < high.launches <= min(300, 1.2 * low.launches)
    assert high.waits <= 3.2 + (solver == "gn")  # two for the one ordered mode, and one for step control


def test_pooling_waits_once_for_its_rows(per_iteration):
    data = np.where(np.random.default_rng(0).random((30, 9, 5)) < 0.4, np.nan, counts_of(30, 9, 5))
    counts = per_iteration(data, 8, RISING, pooled=0)
    assert counts.launches <= 600 and counts.waits <= 2


@pytest.mark.parametrize(
    ("cells", "rank"), [(500_000, 8), (100_000, 50), pytest.param(10**7, 8, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_sparse_data_write_nothing_per_cell_and_neither_sort_nor_use_atomics(per_iteration, loss, cells, rank):
    indices = torch.from_numpy(np.random.default_rng(0).integers(0, 500, (3, cells)))
    data = torch.sparse_coo_tensor(indices, torch.ones(cells), (500,) * 3, check_invariants=False).coalesce()
    counts = per_iteration(data, rank, RISING, loss=loss, restarts=2, solver="pg", max_iter=3)
    assert counts.launches <= 100 and counts.largest < 4 * rank * cells
    assert not counts.operators & {"sort", "index_add", "index_add_", "scatter_add", "scatter_add_", "_index_put_impl_"}


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_dense_data_write_nothing_per_cell_and_restart(per_iteration, loss):
    data = np.where(np.random.default_rng(0).random((2000, 500)) < 0.7, counts_of(2000, 500), np.nan).astype("f4")
    counts = per_iteration(data, 8, RISING, loss=loss)
    assert counts.launches <= 100 and counts.largest < 8 * data.nbytes / 2


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_most_of_a_poisson_fits_traffic_is_float32(standin, storage):
    data = counts_of(300, 60, 10)
    data = (
        data if storage == "dense" else torch.from_numpy(np.random.default_rng(0).poisson(data / 100) * 1.0).to_sparse()
    )
    with standin.counted() as counts:
        fit = nd.factorize(data, 4, RISING, loss="poisson", **ON_DEVICE)
    assert fit.converged and 0 < counts.float64_traffic < 0.5 * counts.traffic


def test_many_restarts_keep_their_factors_on_the_device(per_iteration):
    data = counts_of(600, 60, 4)
    counts = per_iteration(data, 4, RISING, restarts=256, max_iter=1000, tol=1e-7)
    assert counts.fit.converged and "linalg_cholesky_ex" in counts.operators
    assert counts.downloaded <= 0.05 * 8 * 256 * 4 * sum(data.shape)
    assert counts.fit.loss == pytest.approx(nd.factorize(data, 4, RISING, seed=0).loss, rel=1e-3)


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
@pytest.mark.parametrize("missing", [0, 0.01, 0.3])
def test_host_data_that_fill_most_of_the_device_are_uploaded_once(standin, monkeypatch, loss, missing):
    data = np.where(np.random.default_rng(0).random((200, 100, 50)) < missing, np.nan, counts_of(200, 100, 50))
    monkeypatch.setattr(standin.devices, "memory", int(data.nbytes / 0.62))
    with standin.counted() as counts:
        fit = nd.factorize(data, 2, RISING, loss=loss, restarts=1, max_iter=2, tol=0, solver="pg", **ON_DEVICE)
    assert data.nbytes <= counts.uploaded < 1.1 * data.nbytes
    expected = nd.factorize(data, 2, RISING, loss=loss, restarts=1, max_iter=2, tol=0, solver="pg", seed=0)
    assert fit.loss == pytest.approx(expected.loss, rel=1e-9)


def test_a_small_problem_goes_to_the_host_unless_a_backend_is_named(standin):
    data, found = torch.from_numpy(counts_of(30, 20, 10)).cuda(), {}
    for backend in ("auto", "triton"):
        with standin.counted() as found[backend]:
            assert nd.factorize(data, 3, RISING, backend=backend, seed=0).factors[0].device == data.device
    assert found["auto"].launches < 100 < found["triton"].launches / 10
    with standin.counted() as large:
        nd.factorize(torch.from_numpy(counts_of(300, 60, 50)).cuda(), 8, loss="poisson", max_iter=2, tol=0)
    assert "triton" in large.operators


class PeakMemory(TorchDispatchMode):
    """Of the storages that operators return."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result = operator(*arguments, **(options or {}))
        if torch.is_tensor(result) and result.is_cuda and not operator.is_view:
            storage = result.untyped_storage()
            self.live[storage.data_ptr()] = torch.multiprocessing.reductions.StorageWeakRef(storage), storage.nbytes()
            self.peak = max(self.peak, sum(size for held, size in self.live.values() if not held.expired()))
        return result


@pytest.mark.parametrize("size", [5, 17, 64])
@pytest.mark.parametrize("order", ["increasing", "decreasing"])
def test_the_scratch_memory_of_many_short_chains(standin, size, order):
    from ndtorch import _projection

    rows = torch.randn(1_000_000 // size, size).cuda()
    with PeakMemory() as memory:
        _projection._isotonic(rows, None, None, order, True, "auto", "triton", 0)
    assert rows.nbytes < memory.peak - rows.nbytes <= 4 * rows.nbytes  # apart from the result


@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_a_projection_on_a_grid(standin, method):
    rows = torch.randn(64, 1024, dtype=torch.float64).cuda()
    for _ in range(2):  # the first call builds the tables
        with standin.counted() as counts:
            nd.project(rows, GRID, method=method)
    assert 0 < counts.launches <= 200


def test_a_lattices_training_step_does_not_grow_with_its_features(standin):
    found = []
    for features in (3, 40):
        X = torch.rand(256, features).cuda()
        model = nd.nn.Lattice.from_data(X, X.sum(1), ["increasing", "decreasing", *[None] * (features - 2)])
        optimizer = torch.optim.Adam(model.parameters(), 0.01, foreach=True)
        for _ in range(2):
            with standin.counted() as counts:
                optimizer.zero_grad()
                torch.nn.functional.mse_loss(model(X), X[:, 0]).backward()
                optimizer.step()
        found.append(counts.launches)
    assert found[1] <= found[0] <= 120
