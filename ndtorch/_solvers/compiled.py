"""Handing whole iterations to the compiled loop, core/solvers/loop.hpp, which runs a restart on each thread."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import _core
from .._backends.interface import Kronecker, Resident
from .._backends.native import records
from .._backends.native.engine import engine
from .._backends.portable import packed
from .._base import threads
from .._base.types import Array
from .control import field
from .iteration import Changes
from .problem import Penalty, Problem
from .solver import Solver
from .state import State

_SECONDS_PER_CALL = 0.2  # between two looks at signals, checkpoints and the progress bar
_MOST_CHANGES = 1 << 18  # that one call records
_MOST_CACHED_CELLS = 1 << 22  # of complete data; beyond them, one product that serves all restarts is quicker
_MOST_KEPT_BYTES = 1 << 20  # of one row, as in core/data/sparse_row.hpp
_MOST_THREADS = 1 << 16


def problem_record(solver: Solver) -> records.Problem:
    problem, policy = solver.problem, solver.control.policy
    modes = [
        records.Mode(
            records.Cone.of(cone),
            mode in problem.free_modes,
            *problem.penalties.get(mode, Penalty()),
            solver.sweeps[mode],
            None if policy.kronecker == Kronecker.NEVER else problem.marginal_weights_on_host[mode],
        )
        for mode, cone in enumerate(problem.cones)
    ]
    return records.Problem(
        modes=modes,
        rank=problem.rank,
        split=problem.operand.split,
        policy=policy,
        is_single=problem.operand.dtype == torch.float32,
        is_least_squares=problem.is_least_squares,
        avoids_zero=problem.avoids_zero,
        compressed=solver.compressed,
        pooling=solver.pooling,
    )


class CompiledLoop:
    def __init__(self, solver: Solver, cells: Resident, most_threads: int) -> None:
        formula = solver.problem.loss.formula
        assert formula
        self._loop = _core.Loop(engine(), problem_record(solver), records.Data.of(cells), formula, most_threads)
        self._solver = solver

    def adopt_compression(self) -> None:
        """After the solver's `catch_up`."""
        self._loop.adopt_compression(problem_record(self._solver))

    def advance(self, state: State, last: int) -> tuple[State, Changes]:
        """One iteration or more, but for no restart beyond its `last`."""
        new = state.updated(random_columns=[]).mapped(lambda tensor: torch.from_numpy(tensor.numpy().copy()))
        own = {name: _arrays(value) for name, value in vars(new.own).items()}
        ids, columns = new.ids.numpy(), _arrays(state.random_columns)
        batch = records.StateBatch(ids, new.control.numpy(), _arrays(new.factors), columns, own)
        changes = np.empty((len(state), max(1, min(last - state.iteration, _MOST_CHANGES // len(state)))))
        with threads.out_of_turn():
            self._loop.advance(batch, last, _SECONDS_PER_CALL, changes)
        ran = (field(new.control, "n_iter") - field(state.control, "n_iter")).astype(np.int64)
        made = changes[np.arange(changes.shape[1]) < ran[:, None]]
        return new.updated(random_columns=state.random_columns), Changes(ran, made)


def _arrays(tensors: list[Tensor] | Tensor) -> list[Array] | Array:
    return records.array_of(tensors) if isinstance(tensors, Tensor) else list(map(records.array_of, tensors))


def compiled_loop(solver: Solver, restarts: int) -> CompiledLoop | None:
    """If it can run this problem within its memory, and is the quicker way. The number of threads plays no part."""
    problem, operand = solver.problem, solver.problem.operand
    can_run = solver.is_compiled and problem.backend.runs_whole_iterations and problem.loss.formula
    if not (can_run and problem.free_modes and (cells := operand.resident())):
        return None
    is_beyond_cache = cells.dense and cells.dense.weights is None and math.prod(cells.shape) > _MOST_CACHED_CELLS
    if is_beyond_cache and problem.loss.is_gaussian and restarts > 2 and not solver.pooling:
        return None
    per_thread = _bytes_per_thread(problem, cells)
    if (room := operand.budget // 3 - _bytes_of_copies(cells) - per_thread) < 0:
        return None
    more_threads = room // (per_thread + solver.workspace(cells.shape, problem.rank)[0])  # the first's is set aside
    return CompiledLoop(solver, cells, min(1 + more_threads, _MOST_THREADS))


def _bytes_of_copies(cells: Resident) -> int:
    """Each side of the unfolding has the cells in both precisions, with rows padded to whole vectors."""
    sparse = sum(16 * len(each.values) for each in cells.sparse if each)
    if cells.dense is None:
        return sparse
    return sparse + 32 * sum(each.numel() for each in cells.dense[:2] if isinstance(each, Tensor))


def _bytes_per_thread(problem: Problem, cells: Resident) -> int:
    """An upper bound. A number takes 8 bytes, or 12 where it is kept in both precisions."""
    shape, split, rank = cells.shape, problem.operand.split, problem.rank
    shares_gram = problem.loss.is_gaussian and problem.operand.survey.complete
    hessians = (0 if shares_gram else 1) + (0 if problem.pooled is None else 3)
    height = rank + hessians * packed.size(rank)
    sides = math.prod(shape[:split]) + math.prod(shape[split:]) + 32 if cells.dense else len(shape) * sum(shape)
    of_passes = 12 * sides * ((height if cells.dense else rank + 16) + 4 * rank)
    of_factors = 8 * (sum(shape) + 8 * len(shape)) * (height + 12 * rank)
    return of_passes + of_factors + (_bytes_of_kept_rows(problem, cells) if problem.may_approximate else 0)


def _bytes_of_kept_rows(problem: Problem, cells: Resident) -> int:
    """For each mode's longest row of stored cells, in both precisions."""
    longest = (int(np.diff(each.starts.numpy()).max()) for each in cells.sparse if each and not cells.dense)
    return sum(min(14 * (problem.rank + 5) * count, 2 * _MOST_KEPT_BYTES) for count in longest)
