"""Handing whole iterations to the compiled core, which runs a restart on each thread."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import _core
from .._backends.interface import Resident
from .._backends.native import records
from .._backends.native.engine import engine
from .._backends.portable import pairs
from .._base.types import Array
from .._operands.base import without
from .problem import Penalty, Problem
from .solver import Solver
from .state import State

_SECONDS_PER_CALL = 0.2  # between two looks at signals, checkpoints and the progress bar
_MOST_CHANGES = 1 << 18  # that one call records
_MOST_CACHED_CELLS = 1 << 22  # of complete data; beyond them, one product that serves all restarts is quicker
_MOST_KEPT_BYTES = 1 << 20  # of one row, as in core/kernels/listed_row.hpp
_LEAST_RANK_FOR_PRODUCTS = 16  # below it, each row's true curvature costs little more than its gradient
_LEAST_RANK_FOR_ANY_LOSS = 40  # under the others, products take up to three times as many iterations
_CELLS_PER_COMPONENT = 8  # in a typical row, for its curvature to resemble that of the others


def problem_record(solver: Solver, row_weights: list[Array] | None = None) -> records.Problem:
    problem = solver.problem
    modes = [
        records.Mode(
            records.Cone.of(cone),
            mode in problem.free_modes,
            *problem.penalties.get(mode, Penalty()),
            solver.sweeps[mode],
            row_weights[mode] if row_weights else None,
        )
        for mode, cone in enumerate(problem.cones)
    ]
    return records.Problem(
        modes=modes,
        rank=problem.rank,
        split=problem.operand.split,
        tolerance=solver.tolerance,
        is_single=problem.operand.dtype == torch.float32,
        is_least_squares=solver.sums_changes and problem.is_least_squares,
        sums_changes=solver.sums_changes,
        avoids_zero=problem.avoids_zero,
        may_be_rough=problem.may_be_rough,
        work=solver.work,
        compressed=solver.compressed,
        pooling=solver.pooling,
    )


class CompiledLoop:
    def __init__(self, solver: Solver, cells: Resident, threads: int) -> None:
        problem = solver.problem
        assert problem.loss.formula
        record = problem_record(solver, _row_weights(problem, cells))
        self._loop = _core.Loop(engine(), record, records.Data.of(cells), problem.loss.formula, threads)
        self._solver = solver
        self._takes_joint_steps, self._pools = solver.work is not None, solver.pooling is not None

    def advance(self, state: State, iteration: int, most: int) -> tuple[State, int, tuple[Tensor, Tensor]]:
        """The state after some iterations; how many; and the ids and changes in loss of all that ran."""
        if self._solver.defers_until is not None and iteration >= self._solver.defers_until:
            self._solver.catch_up()
            self._loop.take_joint_steps_of(problem_record(self._solver))
        if self._solver.defers_until is not None:
            most = min(most, self._solver.defers_until - iteration)
        new = state.updated(spare=[]).mapped(lambda tensor: torch.from_numpy(tensor.numpy().copy()))
        own, joint = new.own, None
        if self._takes_joint_steps:
            joint = records.JointBatch(_arrays(own.multipliers), *_arrays([own.damping, own.inner_steps, own.schedule]))
        pool = (
            records.PoolBatch(*(getattr(own, name).numpy() for name in records.PoolBatch._fields))
            if self._pools
            else None
        )
        numbers = {name: value.numpy() for name, value in vars(new).items() if isinstance(value, Tensor)}
        batch = records.StateBatch(
            _arrays(new.factors), _arrays(own.previous), _arrays(state.spare), joint, pool, **numbers
        )
        changes = np.empty((len(state), max(1, min(most, _MOST_CHANGES // len(state)))))
        count = self._loop.advance(batch, _SECONDS_PER_CALL, changes)
        ran = batch.n_iter - state.n_iter.numpy()
        made = changes[:, :count][np.arange(count) < ran[:, None]]
        return new.updated(spare=state.spare), count, (torch.from_numpy(batch.ids.repeat(ran)), torch.from_numpy(made))


def _arrays(tensors: list[Tensor]) -> list[Array]:
    return list(map(records.array_of, tensors))


def compiled_loop(solver: Solver, restarts: int) -> CompiledLoop | None:
    """If the core can run this problem within its memory, and is the quicker way."""
    problem, operand = solver.problem, solver.problem.operand
    can_run = solver.has_compiled_twin and problem.backend.runs_whole_iterations and problem.loss.formula
    if not (can_run and problem.free_modes and not problem.prior and (cells := operand.resident())):
        return None
    is_streamed = cells.dense and cells.dense.weights is None and math.prod(cells.shape) > _MOST_CACHED_CELLS
    if is_streamed and problem.loss.is_gaussian and restarts > 2 and not solver.pooling:
        return None
    threads = (operand.budget // 3 - _bytes_of_copies(cells)) // _bytes_per_thread(problem, cells)
    return CompiledLoop(solver, cells, min(threads, 1 << 16)) if threads > 0 else None


def _bytes_of_copies(cells: Resident) -> int:
    """Each side of the unfolding has the cells in both precisions, with rows padded to whole vectors."""
    listed = sum(16 * len(each.values) for each in cells.listed if each)
    if cells.dense is None:
        return listed
    return listed + 32 * sum(each.numel() for each in cells.dense[:2] if isinstance(each, Tensor))


def _bytes_per_thread(problem: Problem, cells: Resident) -> int:
    shape, split = cells.shape, problem.operand.split
    shares_gram = problem.loss.is_gaussian and problem.operand.survey.complete
    height = problem.rank + ((0 if shares_gram else 1) + (0 if problem.pooled is None else 3)) * pairs.count(
        problem.rank
    )
    sides = math.prod(shape[:split]) + math.prod(shape[split:]) + 32 if cells.dense else len(shape) * sum(shape)
    partial_height = height if cells.dense else problem.rank + 16
    of_passes = 12 * sides * (partial_height + 4 * problem.rank)
    of_factors = 8 * (sum(shape) + 8 * len(shape)) * (height + 12 * problem.rank)
    return of_passes + of_factors + (_bytes_of_kept_rows(problem, cells) if problem.may_be_rough else 0)


def _bytes_of_kept_rows(problem: Problem, cells: Resident) -> int:
    """For each mode's longest row of listed cells, in both precisions."""
    longest = (int(np.diff(each.starts.numpy()).max()) for each in cells.listed if each and not cells.dense)
    return sum(min(14 * (problem.rank + 5) * count, 2 * _MOST_KEPT_BYTES) for count in longest)


def _gains_by_products(problem: Problem, cells: Resident) -> bool:
    """Listed counts do not: they gain more by leaving out the entries that are zero (core/kernels/row_step.hpp)."""
    survey, rank = problem.operand.survey, problem.rank
    if problem.is_least_squares or problem.penalties or not problem.may_be_rough:
        return False
    if not survey.complete and survey.observed < _CELLS_PER_COMPONENT * rank * max(cells.shape):
        return False
    if problem.loss.is_gaussian:
        return rank >= _LEAST_RANK_FOR_PRODUCTS
    return cells.dense is not None and rank >= _LEAST_RANK_FOR_ANY_LOSS


def _row_weights(problem: Problem, cells: Resident) -> list[Array] | None:
    """At a high rank: a vector per mode, whose product has the marginal sums of the cells' weights."""
    if not _gains_by_products(problem, cells):
        return None
    if cells.dense and cells.dense.weights is not None:
        modes, weights = range(len(cells.shape)), cells.dense.weights.numpy()
        sums = [weights.sum(tuple(without(modes, mode)), np.float64) for mode in modes]
    elif cells.dense:
        sums = [np.full(size, math.prod(cells.shape) / size) for size in cells.shape]
    else:
        sums = [_sums_of_rows(each.starts, each.weights) for each in cells.listed if each]
    total = sums[0].sum()
    return [np.maximum(each, 1e-12 * each.max()) * total ** (1 / len(sums) - 1) for each in sums]


def _sums_of_rows(starts: Tensor, weights: Tensor | None) -> Array:
    running = starts.numpy() if weights is None else np.append(0, weights.numpy().cumsum(dtype=np.float64))[starts]
    return np.diff(running).astype(np.float64)
