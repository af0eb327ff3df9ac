"""Solvers stay on the device, and leave no stray tensors elsewhere."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ndtorch as nd
from ndtorch import Poset
from ndtorch._backends import Backend, host_backend
from ndtorch._losses import read_loss
from ndtorch._operands.cells import DenseCells, SparseCells
from ndtorch._operands.placement import Placement
from ndtorch._operands.routes import make_operand
from ndtorch._operands.survey import Survey
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import plan_of
from ndtorch._solvers import choice
from ndtorch._solvers.problem import Penalty, Problem
from ndtorch._solvers.state import MomentumState, Plan, State

from ..solvers.problems import N, assert_feasible

SOLVERS = [("gn", 2), ("hals", 2), ("pg", 1), ("mu", 0.5)]
ORDERS = [Poset.chain(2) * Poset.chain(2), "unimodal", "increasing"]


@pytest.mark.parametrize("backend", ["torch", "triton"], indirect=True)
@pytest.mark.parametrize(("solver", "loss"), SOLVERS)
@pytest.mark.quick_cases(1)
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
@pytest.mark.quick_cases(2)
def test_an_update_rule_runs_on_a_device_that_holds_no_values(solver, beta, storage, brief):
    """Meta tensors refuse every read by the host, and `OneDevice` refuses every tensor made there."""
    meta, loss, data = torch.device("meta"), read_loss(beta), torch.tensor(N)
    weighted = storage == "weighted"
    cells = DenseCells(data, weights=data if weighted else None)
    if storage == "sparse":
        cells = SparseCells(N.shape, tuple(data.to_sparse().indices()), data.flatten(), False)
    survey = Survey(60, 60, 60, 60.0, 0.5 if weighted else 1.0, 1.0, 1.0, 1.0)
    operand = make_operand(
        cells, loss, survey, survey, 1.0, Placement(Backend(host_backend), meta, torch.float64, 2**20)
    )
    brief(sweeps=1)
    cones = [
        Cone(plan_of(order, size)) for order, size in zip(["increasing", None, "decreasing"], N.shape, strict=True)
    ]
    problem = Problem(operand, loss, cones, 2, [0, 1, 2], [1.0] * 3, [Penalty()] * 3)
    rule = choice.SOLVERS[solver](problem, 1e-7)
    factors = [torch.empty(3, 2, size, dtype=torch.float64, device=meta) for size in N.shape]
    state = State(torch.arange(3), rule.control.start(np.ones(3)), factors, MomentumState(factors), factors)
    ones = torch.ones(3, dtype=torch.float64, device=meta)
    plan = Plan(problem, False, False, ones, ones, ones > 0, ones)
    rule.step(state, plan)  # moves the tables to the device
    with OneDevice():
        assert rule.step(state, plan).value.is_meta
        with pytest.raises(AssertionError, match="host tensor"):
            torch.ones(2)
