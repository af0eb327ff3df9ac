"""The Gauss-Newton solver, compression, and what "auto" chooses."""

import numpy as np
import pytest
import scipy.optimize
import torch

import ndtorch as nd
from ndtorch import Poset
from ndtorch._backends.interface import Policy, Tolerance, Work
from ndtorch._backends.native import records
from ndtorch._backends.native.engine import engine
from ndtorch._operands.cells import DenseCells
from ndtorch._operands.compression import compress
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import plan_of
from ndtorch._solvers import gn
from ndtorch._solvers.control import StepControl, field

from .. import oracles
from .problems import assert_feasible, assert_identical, assert_same_fit, planted

ORDERS = {
    "none": None,
    "chain": "decreasing",
    "forest": oracles.random_forest(np.random.default_rng(0), 48),
    "graph": Poset.chain(6) * Poset.chain(8),
    "unimodal": "unimodal",
}


def noisy(shape, rank, orders, noise=0.05):
    clean = planted(0, shape, rank, orders)[1]
    return clean + noise * clean.std() * np.random.default_rng(1).normal(size=shape)


@pytest.mark.parametrize(
    ("shape", "rank", "damping"), [((4, 5, 3), 2, 0.3), ((12, 11), 9, 3.0), ((3, 4, 5, 2), 3, 1.0)], ids=str
)
def test_repeated_proposals_solve_the_damped_quadratic_programme(shape, rank, damping):
    """With the multipliers carried over, ADMM converges. The oracle works on the explicit Jacobian, over the rays."""
    rng = np.random.default_rng(0)
    factors = [torch.tensor(np.sort(rng.random((1, rank, size)))) for size in shape]
    data, sizes = torch.tensor(rng.random(shape)), [rank * size for size in shape]

    def model(flat):
        return oracles.model(np.ones(rank), [part.view(rank, -1).T for part in flat.split(sizes)]).flatten()

    flat = torch.cat([factor.flatten() for factor in factors])
    jacobian, residual = torch.autograd.functional.jacobian(model, flat), model(flat) - data.flatten()
    design = torch.cat([jacobian, (damping * jacobian.square().sum(0)).sqrt().diag()]).numpy()
    rays = scipy.linalg.block_diag(*(np.tri(size) for size in shape for _ in range(rank)))
    target = design @ flat.numpy() - np.append(residual, np.zeros(len(flat)))
    expected = rays @ scipy.optimize.nnls(design @ rays, target)[0]

    gradients = [part.view(1, rank, -1) for part in (jacobian.T @ residual).split(sizes)]
    modes = [records.Mode(records.Cone.of(Cone(plan_of("increasing", size))), True, 0, 0, 1, None) for size in shape]
    policy = Policy(Tolerance(0, 0, 0, 0), np.inf, False, work=Work(1, 1, 1, 0))
    problem = records.Problem(modes, rank, 1, policy, False, True, False, None, None)
    derivatives, multipliers = [each.numpy() for each in gradients], [np.zeros(each.shape) for each in gradients]
    control = StepControl(policy).start(np.ones(1))
    field(control, "inner_damping")[:], field(control, "phase_iterations")[:] = damping, 1
    for _ in range(10):
        proposal = [factor.numpy().copy() for factor in factors]
        engine().levenberg_marquardt(
            problem, records.LmBatch(control.numpy(), proposal, multipliers, derivatives, []), 1
        )
    np.testing.assert_allclose(np.concatenate([factor.ravel() for factor in proposal]), expected, atol=1e-3)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.quick_cases(3)
def test_every_kind_of_order_ends_at_an_optimum_of_the_real_data(name, dtype):
    orders = [ORDERS[name], "increasing", None]
    data, seen = noisy((48, 40, 36), 3, orders).astype(dtype), []
    options = {
        "restarts": 1,
        "seed": 0,
        "callback": lambda progress: seen.append(oracles.loss(data, progress.fit).item()),
    }
    fit = nd.factorize(data, 3, orders, solver="gn", **options)
    assert fit.solver == "gn" and fit.converged and fit.n_iter < 30
    assert_feasible(fit, orders)
    np.testing.assert_allclose(fit.history, seen, rtol=1e-9 if dtype == "f8" else 1e-3)
    assert (np.diff(seen) <= (1e-12 if dtype == "f8" else 1e-5) * fit.loss).all()
    further = nd.factorize(data.astype("f8"), 3, orders, solver="hals", init=fit, restarts=1, tol=0, max_iter=100)
    assert further.loss == pytest.approx(fit.loss, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"l1": 0.01, "l2": 0.1}, {"mask": np.random.default_rng(0).random((20, 40, 36)) < 0.99}, {"loss": 1.5}],
    ids=["penalties", "few missing", "beta"],
)
def test_it_ends_no_worse_than_block_descent(options):
    data, options = abs(noisy((20, 40, 36), 3, [None, "increasing", None])), options | {"restarts": 2, "seed": 0}
    damped, blockwise = (nd.factorize(data, 3, {1: "increasing"}, solver=name, **options) for name in ("gn", "pg"))
    assert damped.converged and damped.loss == pytest.approx(blockwise.loss, rel=1e-3)


def test_storage_and_processes_do_not_change_the_path():
    data = abs(noisy((40, 36, 34), 3, [None, "increasing", None]))
    options = {"orders": {1: "increasing"}, "solver": "gn", "restarts": 2, "seed": 0, "max_iter": 3, "tol": 0}
    expected = nd.factorize(data, 3, **options)
    assert_identical(nd.factorize(data, 3, **options), expected)
    for limit in (None, 1_000_000):
        assert_same_fit(nd.factorize(torch.tensor(data).to_sparse(), 3, memory_limit=limit, **options), expected, 1e-5)


def test_compression_cuts_the_reads_of_a_streamed_tensor_tenfold(tmp_path, monkeypatch):
    np.save(tmp_path / "data.npy", noisy((60, 50, 40), 6, ["increasing", "increasing", None]))
    mapped, sizes, read = np.load(tmp_path / "data.npy", "r"), [], DenseCells.read
    monkeypatch.setattr(DenseCells, "read", lambda self, box: sizes.append(self.values[box].size) or read(self, box))
    fits, reads = [], []
    for solver in ("gn", "hals"):
        sizes.clear()
        fits.append(
            nd.factorize(
                mapped, 6, ["increasing", "increasing", None], solver=solver, restarts=2, seed=0, max_iter=3000
            )
        )
        reads.append(sum(sizes))
    assert fits[0].loss <= 1.001 * fits[1].loss and 10 * reads[0] <= reads[1]


@pytest.mark.parametrize(
    ("shape", "rank", "options", "solver"),
    [
        ((40, 30, 20), 5, {}, "gn"),
        ((40, 30, 20), 1, {}, "hals"),
        ((40, 30, 20), 50, {}, "hals"),
        ((40, 30, 20), 2, {"mask": np.arange(20) % 2}, "gn"),
        ((40, 30, 20), 5, {"memory_limit": 250_000}, "hals"),
    ],
)
def test_what_auto_chooses(shape, rank, options, solver):
    data = noisy(shape, 3, [None, "increasing", None])
    assert nd.factorize(data, rank, {1: "increasing"}, max_iter=0, tol=0, **options).solver == solver


@pytest.mark.parametrize(
    ("rank", "options", "message"),
    [(50, {"solver": "gn"}, "'gn' is replaced by 'hals'.*5,000 unknowns"), (2, {"solver": "pg", "pooled": 0}, "'em'")],
)
def test_a_named_solver_is_not_replaced_in_silence(rank, options, message):
    with pytest.warns(UserWarning, match=message):
        nd.factorize(noisy((40, 30, 20), 3, None), rank, max_iter=0, tol=0, **options)


def test_compression_steps_aside_for_noise(monkeypatch):
    data = np.random.default_rng(0).normal(size=(50, 40, 36)).clip(0)
    found = []
    monkeypatch.setattr(gn, "compress", lambda *arguments: found.append(compress(*arguments)))
    fits = [
        nd.factorize(data, 2, {1: "increasing"}, solver=name, restarts=2, seed=0, tol=1e-6) for name in ("gn", "hals")
    ]
    assert found == [None] and fits[0].converged and fits[0].loss == pytest.approx(fits[1].loss, rel=1e-3)


def test_auto_compresses_only_when_block_descent_has_not_ended_the_fit(monkeypatch):
    calls = []
    monkeypatch.setattr(gn, "compress", lambda *arguments: calls.append(arguments) or compress(*arguments))
    easy = nd.factorize(noisy((40, 36, 34), 2, [None] * 3), 2, restarts=2, seed=0, tol=1e-3)
    assert easy.solver == "gn" and easy.converged and not calls
    rising = ["increasing", "increasing", None]
    hard = nd.factorize(noisy((40, 36, 34), 5, rising), 5, rising, restarts=2, seed=0)
    assert hard.converged and len(calls) == 1


@pytest.mark.parametrize("compresses", [True, False])
def test_late_compression_leaves_one_path_for_all_batches_and_after_resuming(monkeypatch, tmp_path, compresses):
    rising = ["increasing", "increasing", None]
    data = noisy((40, 36, 34), 5, rising) if compresses else np.random.default_rng(0).normal(size=(50, 40, 36)).clip(0)
    options = {"orders": rising, "restarts": 3, "seed": 0, "tol": 0}
    expected = nd.factorize(data, 4, max_iter=60, **options)
    for length in (4, 52, 60):
        resumed = nd.factorize(data, 4, max_iter=length, checkpoint=tmp_path / "run", **options)
    assert_identical(resumed, expected)
    monkeypatch.setattr("ndtorch._engine.memory.Memory.batch", lambda *_: 1)
    assert_same_fit(nd.factorize(data, 4, max_iter=60, **options), expected, 1e-9)
