"""Measure the numbers of `ndtorch/_base/costs.py` again, on one core, and print them beside those in use.

A pass is timed as the difference between two fits of different lengths, on data so large beside their factors that
nothing else counts. A line is then fitted through the times at a few ranks.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

import ndtorch as nd
from ndtorch._backends import Move, Quadratic, host_backend
from ndtorch._backends.interface import Policy, Tolerance, Work
from ndtorch._backends.native import records
from ndtorch._backends.native.engine import engine
from ndtorch._backends.portable import packed
from ndtorch._base import costs
from ndtorch._base.costs import Linear
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import plan_of
from ndtorch._solvers import work
from ndtorch._solvers.control import StepControl

from . import problems
from .harness import once

_RANKS = (4, 8, 12, 16)
_SHAPE = (60, 60, 60)


class Reading(NamedTuple):
    name: str
    in_use: Any
    measured: Any


def _nanoseconds(call: Callable[[], object]) -> float:
    return 1e9 * min(once(call)[0] for _ in range(3))


def _iteration(tensor: Any, rank: int, iterations: int = 12, **options: Any) -> float:
    fit = partial(nd.factorize, tensor, rank, restarts=1, tol=0, seed=0, **options)
    return (_nanoseconds(partial(fit, max_iter=2 + iterations)) - _nanoseconds(partial(fit, max_iter=2))) / iterations


def _line(counts: Sequence[float], times: Sequence[float]) -> Linear:
    return Linear(*scipy.optimize.nnls(np.column_stack([np.ones(len(counts)), counts]), np.array(times))[0])


def passes() -> Iterator[Reading]:
    rng, heights = np.random.default_rng(0), [3 * rank + packed.size(rank) for rank in _RANKS]
    cube = problems.planted_counts(_SHAPE, 4)
    sparse = scipy.sparse.random_array((2000, 2000), density=0.05, rng=rng)

    def per_cell(tensor: Any, cells: int, **options: Any) -> list[float]:
        return [_iteration(tensor, rank, **options) / cells for rank in _RANKS]

    dense = _line(_RANKS, per_cell(cube, cube.size, solver="hals"))
    weighted = _line(heights, per_cell(cube, cube.size, solver="hals", cell_weights=rng.random(_SHAPE)))
    other = _line(heights, per_cell(cube, cube.size, solver="pg", loss="poisson"))
    stored = _line(_RANKS, per_cell(sparse, 2 * sparse.nnz, solver="hals"))
    widths = [rank * max(rank, costs.SPARSE_LEAST_WIDTH) for rank in _RANKS]
    stored_other = _line(widths, per_cell(sparse, 3 * sparse.nnz, solver="pg", loss="poisson"))
    yield Reading("DENSE_LEAST_SQUARES", costs.DENSE_LEAST_SQUARES, dense)
    yield Reading("DENSE_WEIGHTED", costs.DENSE_WEIGHTED, weighted)
    yield Reading("DENSE_OTHER_LOSS", costs.DENSE_OTHER_LOSS, other)
    yield Reading("SPARSE_LEAST_SQUARES", costs.SPARSE_LEAST_SQUARES, stored)
    yield Reading("SPARSE_OTHER_LOSS", costs.SPARSE_OTHER_LOSS, stored_other)
    yield Reading("GAUSSIAN_BREAK_EVEN", costs.GAUSSIAN_BREAK_EVEN, dense.at(10) / (2 * stored.at(10)))
    other_break_even = other.at(30 + packed.size(10)) / (3 * stored_other.at(10 * costs.SPARSE_LEAST_WIDTH))
    yield Reading("OTHER_BREAK_EVEN", costs.OTHER_BREAK_EVEN, other_break_even)


def _sweep(order: Any, rank: int, size: int) -> float:
    """Per column. Eight sweeps follow one another, as in a fit."""
    factor = torch.rand(16, rank, size, dtype=torch.float64).cumsum(-1) / size
    model = Quadratic(torch.randn_like(factor), factor @ factor.mT + torch.eye(rank), per_row=False)
    update = partial(host_backend().update, Cone(plan_of(order, size)), factor, model, Move(8, torch.ones(16)))
    return _nanoseconds(update) / (8 * 16 * rank)


def _projection(order: Any, size: int) -> float:
    """Per element, for noisy rising vectors."""
    rows = np.random.default_rng(0).normal(np.linspace(0, 3, size), 1, (400, size))
    return _nanoseconds(partial(nd.project, rows, order)) / rows.size


def sweeps() -> Iterator[Reading]:
    ranks, size = (8, 32, 64), 1024
    per_element = _line(ranks, [_sweep(None, rank, size) / size for rank in ranks])
    yield Reading("SWEEP_PER_COMPONENT", costs.SWEEP_PER_COMPONENT, per_element.each)
    yield Reading("CALL", costs.CALL, _sweep("increasing", 32, 4))
    tree = nd.Poset(size, [((child - 1) // 2, child) for child in range(1, size)])
    orders = {
        "free": None,
        "chain": "increasing",
        "forest": tree,
        "unimodal": "unimodal",
        "graph": nd.Poset.chain(32) * nd.Poset.chain(32),
        "curve": "convex",
    }
    for name, order in orders.items():
        yield Reading(f"PROJECTION[{name}]", costs.PROJECTION[name], _projection(order, size))
    warm = (_sweep("increasing", 8, size) / size - per_element.at(8)) / _projection("increasing", size)
    yield Reading("WARM_PROJECTION", costs.WARM_PROJECTION, warm)
    sizes = [(6, 200), (12, 100), (24, 50)]
    splines = [_projection(nd.Curve("increasing", df=df), length) for df, length in sizes]
    yield Reading("SPLINE", costs.SPLINE, _line([df**2.5 / length for df, length in sizes], splines))


def levenberg_marquardt() -> Iterator[Reading]:
    """Its three terms grow together, so their sum is compared, on three modes so short that little else counts."""
    size = 16
    for rank in (8, 16, 24):
        one_sweep = 3 * rank * (costs.CALL + size * costs.SWEEP_PER_COMPONENT * rank)
        name = f"CHOLESKY, SCHUR_COMPLEMENT and TRIANGULAR_SOLVES: a step at rank {rank}"
        yield Reading(name, work.lm_step_work(rank, 3, one_sweep), _lm_step(rank, size))


def _lm_step(rank: int, size: int, restarts: int = 8) -> float:
    rng, shape = np.random.default_rng(0), (restarts, rank, size)
    policy = Policy(Tolerance(1e-7, 0.0, 1e-16, 1.0), 1e30, rebalances=False, work=Work(1.0, 1.0, 1.0, 0))
    mode = records.Mode(records.Cone.of(Cone(plan_of(None, size))), True, 0.0, 0.0, 1, None)
    problem = records.Problem([mode] * 3, rank, 1, policy, False, True, False, None, None)
    step_control = StepControl(policy)
    control = step_control.start(np.ones(restarts))
    step_control.plan(control)

    def step() -> None:
        factors, multipliers, gradients = ([rng.random(shape) for _ in range(3)] for _ in range(3))
        engine().levenberg_marquardt(problem, records.LmBatch(control.numpy(), factors, multipliers, gradients, []), 1)

    return _nanoseconds(step) / restarts


def _shown(value: Any) -> str:
    return f"{value.fixed:.2g} + {value.each:.2g} n" if isinstance(value, Linear) else f"{value:.2g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # every fit stops short on purpose
    torch.set_num_threads(1)
    print("| Constant | In use | Measured |\n|---|--:|--:|")
    for measure in (passes, sweeps, levenberg_marquardt):
        for name, in_use, measured in measure():
            print(f"| {name} | {_shown(in_use)} | {_shown(measured)} |", flush=True)
