"""The compiled core: each instruction set, its whole iterations, its threads, and its guards."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch

import ndtorch as nd
from ndtorch import _core
from ndtorch._backends.native import engine, records
from ndtorch._backends.portable import packed
from ndtorch._base import kernels
from ndtorch._losses import GAUSSIAN, read_loss
from ndtorch._operands.mixed import MixedPrecisionOperand
from ndtorch._solvers import iteration
from ndtorch._solvers.control import field

from ..losses.cases import LOSSES
from ..orders.cases import ORDERS
from ..processes import script
from ..solvers.problems import assert_identical, assert_same_fit, planted

COMPILED = [name for name, case in LOSSES.items() if not (callable(case.argument) or "estimated" in name)]


@pytest.mark.parametrize("name", COMPILED)
@pytest.mark.parametrize("in_float32", [False, True])
def test_a_pass_over_the_cells_at_the_edges_of_vectors_and_tiles(instruction_set, name, in_float32):
    rng, case = np.random.default_rng(0), LOSSES[name]
    loss = read_loss(case.argument)
    for shape, rank in [((1, 1, 1), 1), ((17, 3, 50), 5), ((2, 65, 9), 13), ((33, 1, 97), 25)]:
        factors = [rng.uniform(0.2, 1, (2, rank, size)) / rank ** (1 / 3) for size in shape]
        model = np.einsum("tri,trj,trk->tijk", *factors)
        data, weights = case.draw(rng, case.expected(model[0])), rng.random(shape) * (rng.random(shape) < 0.8)
        cells, total = records.Data(shape, records.DenseCells(data[None], weights, 1.0), [], False), np.empty(2)
        engine.engine().sum_loss(cells, loss.formula, factors, total)
        expected_loss = (weights > 0) * case.weighted_values(data, model, np.where(weights > 0, weights, 1))
        weighted = loss.at_weights(torch.from_numpy(weights))
        np.testing.assert_allclose(total, expected_loss.sum((1, 2, 3)), 1e-9, 1e-12)
        terms = [weights * each.numpy() for each in weighted.terms(torch.from_numpy(data), torch.from_numpy(model))]
        products = [packed.products(torch.from_numpy(factor)).numpy() for factor in factors]
        for mode, rule in enumerate(["tijk,trj,trk->tri", "tijk,tri,trk->trj", "tijk,tri,trj->trk"]):
            found = np.empty((2, rank + packed.size(rank), shape[mode]))
            engine.engine().contract(cells, loss.formula, factors, mode, "hessian", in_float32, found)
            parts = (
                np.einsum(rule, term, *each[:mode], *each[mode + 1 :], optimize=True)
                for term, each in zip(terms, (factors, products), strict=True)
            )
            expected = np.concatenate(list(parts), 1)
            np.testing.assert_allclose(found, expected, atol=(2e-5 if in_float32 else 1e-12) * abs(expected).max())


def whole_iterations():
    """Each loss and each order once, with every storage and solver in turn."""
    storages = itertools.cycle(["complete", "weighted", "sparse", "gaps", "zeros"])
    losses = [*COMPILED, *["gaussian"] * 9, "poisson"]
    return list(zip(losses, itertools.cycle(ORDERS), storages, itertools.cycle(["gn", "pg", "gn"])))


def small_problem(loss, order, storage):
    rng, shape = np.random.default_rng(0), (31, 26, 25) if storage == "gaps" else (9, 6, 5)
    data = LOSSES[loss].draw(rng, LOSSES[loss].expected(3 * planted(0, shape, 3)[1] + 0.2))
    options = {"loss": LOSSES[loss].argument, "orders": {1: ORDERS[order](shape[1])}, "seed": 0, "restarts": 3}
    if storage in ("sparse", "zeros"):
        data = scipy.sparse.coo_array(
            data * (rng.random(shape) < (0.7 if storage == "sparse" or loss != "exponential" else 1))
        )
    extras = {
        "weighted": {"cell_weights": rng.random(shape)},
        "gaps": {"mask": rng.random(shape) < 0.98},
        "sparse": {"absent": "missing"},
    }
    return data, options | extras.get(storage, {})


@pytest.mark.parametrize(("loss", "order", "storage", "solver"), whole_iterations())
@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
def test_both_loops_take_the_same_exact_steps(instruction_set, monkeypatch, loss, order, storage, solver):
    data, options = small_problem(loss, order, storage)
    options |= {"solver": solver, "max_iter": 12, "tol": 0}
    compiled = nd.factorize(data, 3, **options)
    assert_identical(compiled, nd.factorize(data, 3, callback=lambda _: None, **options))
    monkeypatch.setattr("ndtorch._engine.solve.compiled_loop", lambda *_: None)
    in_python = nd.factorize(data, 3, **options)
    assert_same_fit(compiled, in_python, 1e-5)
    np.testing.assert_allclose(compiled.history, in_python.history, 1e-5)


SEEN = np.random.default_rng(0).random((60, 50, 48))
DEFAULT_CALLS = {  # each is large enough for mixed precision
    "complete": (3, {}),
    "few missing": (3, {"mask": SEEN < 0.98}),
    "mostly missing": (3, {"mask": SEEN < 0.2}),
    "weights": (3, {"cell_weights": 0.5 + SEEN}),
    "counts": (3, {"loss": "poisson"}),
    "Huber": (2, {"loss": nd.losses.Huber(3)}),
    "float32": (3, {"dtype": "float32"}),
    "penalties": (3, {"l1": 0.1, "l2": 0.1}),
    "pooled": (2, {"pooled": 0, "mask": SEEN < 0.2}),
    "Kronecker": (16, {"mask": SEEN < 0.7}),
}


def default_call(name, **changes):
    (rank, options), rng = DEFAULT_CALLS[name], np.random.default_rng(0)
    orders = [None, "increasing" if rank < 16 else None, None]
    data = rng.poisson(300 * planted(0, SEEN.shape, rank, orders)[1])
    return nd.factorize(data, rank, orders, **{"seed": 0, "restarts": 2} | options | changes)


@pytest.mark.parametrize("name", DEFAULT_CALLS)
@pytest.mark.quick_cases(3)
def test_both_loops_converge_alike_with_the_defaults(name, monkeypatch):
    compiled, plans, plan_of = default_call(name), [], iteration._plan_of
    monkeypatch.setattr("ndtorch._engine.solve.compiled_loop", lambda *_: None)

    def noting(solver, control):
        """A trial of a new component may be given up at any iteration."""
        plan = plan_of(solver, control)
        plans.extend([plan] * int(not field(control, "is_on_trial").all()))
        return plan

    monkeypatch.setattr(iteration, "_plan_of", noting)
    in_python = default_call(name)
    assert compiled.converged and in_python.converged and compiled.solver == in_python.solver
    assert_same_fit(compiled, in_python, 3e-3)
    np.testing.assert_allclose(*([each.loss for each in fit.restarts] for fit in (compiled, in_python)), 1e-4)
    is_mixed = [isinstance(plan.problem.operand, MixedPrecisionOperand) for plan in plans]
    assert any(is_mixed) == (name not in ("float32", "pooled")) and not is_mixed[-1]
    assert any(plan.uses_kronecker for plan in plans) == (name == "Kronecker")


@pytest.mark.parametrize("name", DEFAULT_CALLS)
@pytest.mark.parametrize("restarts", [1, 3])
@pytest.mark.quick_cases(4)
def test_results_do_not_depend_on_the_number_of_threads(name, restarts, two_threads):
    fits = []
    for threads in (1, 2, 16):
        torch.set_num_threads(threads)
        fits.append(default_call(name, restarts=restarts, tol=1e-5))
    for fit in fits[1:]:
        assert_identical(fit, fits[0])


@pytest.mark.parametrize("limit", [1 << 18, 1 << 19, 1 << 20, 1 << 22])
def test_threads_do_not_choose_the_solver_under_a_memory_limit(limit, two_threads):
    data, fits = planted(0, (40, 30, 20), 5)[1] + SEEN[:40, :30, :20] / 50, []
    for threads in (1, 16):
        torch.set_num_threads(threads)
        fits.append(nd.factorize(data, 5, seed=0, restarts=2, tol=1e-4, memory_limit=limit))
    assert fits[0].solver == fits[1].solver
    assert_identical(*fits)


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_hostile_rows_end_without_harm(instruction_set, order):
    rng = np.random.default_rng(0)
    odd = [0.0, -0.0, 1.0, -1.0, 5e-324, 1e-300, 1e300, -1e300, 1.7e308, np.inf, np.nan]
    rows, weights = rng.choice(odd[:9], (300, 8)), rng.choice(np.abs(odd[:9]), (300, 8))
    rows[:30] = rng.choice(odd, (30, 8))
    for given in (None, weights):
        found = nd.project(rows, order(8), weights=given)
        assert not (found < 0).any() and np.isnan(found[~np.isfinite(rows).all(1)]).all()


def test_wrong_arguments_are_refused():
    core, ones, index = engine.engine(), np.ones((1, 1, 2)), np.zeros((1, 1), np.int32)

    def sparse(starts=(0, 1, 1), others=index):
        return records.Data((2, 2), None, [records.Csr(np.array(starts), others, np.ones(1), None), None], False)

    calls = [
        lambda: core.sum_loss(sparse(others=index + 2), GAUSSIAN.formula, [ones, ones], np.empty(1)),
        lambda: core.sum_loss(sparse(starts=(0, 1, 2)), GAUSSIAN.formula, [ones, ones], np.empty(1)),
        lambda: core.sum_loss(sparse(), GAUSSIAN.formula, [ones, ones[..., :1]], np.empty(1)),
        lambda: core.sum_loss(sparse(), GAUSSIAN.formula._replace(name="?"), [ones, ones], np.empty(1)),
        lambda: core.contract(sparse(), GAUSSIAN.formula, [ones, ones], 1, "mttkrp", False, ones.copy()),
        lambda: core.project(_core.chain_projector(3, 1), ones[0], None, True, ones[0].copy()),
        lambda: core.project(None, np.ones((2, 4))[:, ::2], None, True, np.empty((2, 2))),
        lambda: core.solve_on_face(_core.chain_projector(2, 1), ones[0], None, True, ones[0], ones[0].copy()),
        lambda: core.blocks(np.array([[0], [2]]), ones[0], np.empty((1, 2), np.int64)),
        lambda: core.count_keys(index[0] + 5, np.empty(3, np.int64)),
        lambda: _core.unimodal_projector(np.array([0, 0])),
        lambda: _core.poset_projector(2, np.array([[0], [-1]])),
        lambda: kernels.load("mmx"),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"\w"):
            call()


@pytest.mark.slow
def test_a_forked_process_fits_with_threads():
    code = """
        import multiprocessing, numpy as np, ndtorch as nd
        def loss(_):
            return nd.factorize(np.random.default_rng(0).random((60, 50)), 3, seed=0).loss
        expected = loss(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map(loss, range(2)) == [expected] * 2
    """
    script(code, OMP_NUM_THREADS=2, timeout=120)
