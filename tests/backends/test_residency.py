"""Solvers stay on the device: few synchronisations, a fixed number of launches, and no stray tensors."""

from collections import Counter

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ndtorch as nd
from ndtorch import Poset
from ndtorch._backends import Backend
from ndtorch._operands import make_operand
from ndtorch._operands.cells import DenseCells, SparseCells
from ndtorch._operands.losses import read_loss
from ndtorch._operands.sparse import SparseOperand
from ndtorch._operands.survey import Survey
from ndtorch._orders.plan import plan_of
from ndtorch._solvers import iteration
from ndtorch._solvers.problem import Problem

from ..solvers.problems import N, assert_feasible

SOLVERS = [("hals", 2), ("pg", 1), ("mu", 0.5)]
ORDERS = [Poset.chain(2) * Poset.chain(2), "unimodal", "increasing"]


class Operators(TorchDispatchMode):
    """Counts operators, and those whose result the host must wait for."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        masks = operator.__name__.startswith("index") and any(
            torch.is_tensor(leaf) and leaf.dtype == torch.bool for leaf in tree_leaves(arguments[1])
        )
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags)
        self.counts["synchronisations"] += masks or (bool(waits) and not operator.__name__.startswith("index"))
        self.counts["launches"] += not operator.is_view
        return operator(*arguments, **(options or {}))


class Copies(TorchFunctionMode):
    """Counts copies to the host, which no operator shows for a CPU tensor."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, arguments=(), options=None):
        if function in (torch.Tensor.tolist, torch.Tensor.cpu, torch.Tensor.numpy):
            self.counts["synchronisations"] += 1
            self.counts["elements copied"] += arguments[0].numel()
        return function(*arguments, **(options or {}))


@pytest.fixture
def ten_iterations(backend, device, monkeypatch, brief):
    """What ten more iterations add. Kernels are counted and not run, so the values mean nothing."""
    counts = Counter()
    brief(sweeps=2)
    if backend == "triton":

        def launch(kernel, programs, *arguments, **constants):
            counts["launches"] += 1
            if kernel.fn.__name__ == "divergence_kernel":
                arguments[3].zero_()  # so that no running loss seems to drift

        monkeypatch.setattr("ndtorch._backends.gpu.backend.launch", launch)

    def measure(rank, orders, **options):
        totals = []
        for length in (1, 5, 15):  # the first fills caches
            counts.clear()
            with Copies(counts), Operators(counts):
                nd.factorize(
                    N,
                    rank,
                    orders,
                    restarts=2,
                    seed=0,
                    max_iter=length,
                    tol=0,
                    backend=backend,
                    device=device,
                    **options,
                )
            totals.append(counts.copy())
        return totals[2] - totals[1]

    return measure


@pytest.mark.parametrize("backend", ["torch", "triton"], indirect=True)
@pytest.mark.parametrize(("solver", "loss"), SOLVERS)
def test_one_synchronisation_in_five_iterations(ten_iterations, solver, loss):
    counts = ten_iterations(2, [ORDERS[0], None, "increasing"], solver=solver, loss=loss)
    assert counts["synchronisations"] == 2
    assert counts["elements copied"] <= 2 * 6 + 10 * 2 * 4  # the status; at the end, the history and its ids


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize(("solver", "loss"), SOLVERS)
def test_launches_do_not_grow_with_the_rank(ten_iterations, solver, loss):
    low, high = (ten_iterations(rank, ["increasing", None, "decreasing"], solver=solver, loss=loss) for rank in (2, 9))
    assert 0 < high["launches"] == low["launches"]


@pytest.mark.parametrize("backend", ["torch", "triton"], indirect=True)
@pytest.mark.parametrize(("solver", "loss"), SOLVERS)
def test_no_tensor_is_made_on_the_default_device(backend, device, brief, solver, loss):
    brief(sweeps=1)
    data, orders = torch.tensor(N, device=device), ORDERS if backend == "torch" else [None, None, "increasing"]
    options = {"solver": solver, "loss": loss, "backend": backend, "max_iter": 5 if backend == "torch" else 1}
    with torch.device("meta"):
        fits = [
            nd.factorize(each, 2, orders, restarts=1, tol=0, init="als", **options) for each in (data, data.to_sparse())
        ]
        assert nd.project(data, ORDERS[0], 0, backend="torch").device == data.device
    for fit in fits:
        assert_feasible(fit, orders)


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result = operator(*arguments, **(options or {}))
        tensors = [leaf for leaf in tree_leaves((arguments, options, result)) if torch.is_tensor(leaf) and leaf.ndim]
        assert all(tensor.is_meta for tensor in tensors), f"{operator} touches a host tensor"
        return result


@pytest.mark.parametrize("storage", ["dense", "weighted", "sparse"])
@pytest.mark.parametrize(("solver", "beta"), [("hals", 2), ("pg", 1), ("mu", 1)])
def test_an_iteration_runs_on_a_device_that_holds_no_values(solver, beta, storage, brief):
    """Meta tensors refuse every read by the host, and `OneDevice` refuses every tensor made there."""
    meta, loss, data = torch.device("meta"), read_loss(beta), torch.tensor(N)
    common = Backend(), meta, torch.float64, 2**20
    if storage == "sparse":
        operand = SparseOperand(SparseCells(N.shape, data.to_sparse().indices(), data.flatten(), False), *common)
    else:
        operand = make_operand(DenseCells(data, weights=data if storage == "weighted" else None), loss, *common)
    operand.adopt(Survey(60.0, 1.0, 1.0, 1.0, storage != "weighted"), 1.0)
    brief(sweeps=1)
    problem = Problem(operand, loss, list(map(plan_of, ORDERS, N.shape)), 2, [0, 1, 2], [1.0] * 3, [0] * 3, [0] * 3)
    factors = [torch.empty(3, 2, size, dtype=torch.float64, device=meta) for size in N.shape]
    batch = iteration.new_batch(problem, range(3), factors, factors, problem.objective(factors))
    batch = iteration.iterate(problem, iteration.RULES[solver], batch, 1e-7)[0]  # moves the plans to the device
    with OneDevice():
        batch = iteration.iterate(problem, iteration.RULES[solver], batch, 1e-7)[0]
        assert iteration.reanchor(problem, iteration.tend(problem, batch, 5), 1e-7, 40).done.is_meta
        with pytest.raises(AssertionError, match="host tensor"):
            torch.ones(2)
