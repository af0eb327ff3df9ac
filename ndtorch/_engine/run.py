"""How far a fit has come: the restarts that are waiting, running and finished."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .._solvers.control import field as control_field
from .._solvers.state import PerRestart, State


class Stop(IntEnum):
    """Why a loop stopped early. Among processes, the highest wins."""

    NO = 0
    ASKED = 1  # by the callback
    INTERRUPTED = 2


@dataclass(frozen=True)
class Finished(PerRestart):
    """What is kept of restarts that will not run again. Their numbers are on the host."""

    ids: Tensor
    factors: list[Tensor]
    objective: Tensor
    n_iter: Tensor
    converged: Tensor
    learned: list[Tensor] = field(default_factory=list)  # see `SolverState.learned`

    @staticmethod
    def of(state: State) -> Finished:
        objective, n_iter, converged = (
            torch.from_numpy(control_field(state.control, name).astype(dtype))
            for name, dtype in (("objective", np.float64), ("n_iter", np.int64), ("converged", bool))
        )
        return Finished(state.ids, state.factors, objective, n_iter, converged, state.own.learned())


@dataclass
class Run:
    seed: int
    waiting: range  # the ids of restarts not yet begun
    batch: State | None = None  # the running restarts, which began together because that many fit in memory
    paused: list[State] = field(default_factory=list)  # batches at max_iter, kept in case that is raised
    reserves: State | None = None  # the best points of those that are trying an exchange of components
    finished: list[Finished] = field(default_factory=list)
    changes: list[tuple[Array, Array]] = field(default_factory=list)  # ids, and their changes in loss, as they came

    def unfinished(self) -> list[State]:
        return [*self.paused, *([self.batch] if self.batch else [])]

    def best_of(self, batch: State) -> Finished:
        """Its restarts, as they would be if they ended now."""
        own, on_trial = Finished.of(batch), np.flatnonzero(control_field(batch.control, "is_on_trial"))
        if not on_trial.size:
            return own
        if self.reserves is None:
            raise ValueError("a restart on trial has no reserve")
        reserves = Finished.of(self.reserves.split_off(batch.ids[on_trial])[0])
        return own.replacing(on_trial, reserves).updated(n_iter=own.n_iter)

    def begun(self) -> Finished | None:
        """Every restart that has begun, as it stands."""
        parts = self.finished + [self.best_of(batch) for batch in self.unfinished()]
        return Finished.joined_with(*parts) if parts else None

    def changes_of(self, ids: Array, n_iter: Array) -> Array:
        """The change in loss in each of the iterations, restart after restart."""
        if not self.changes:
            return np.empty(0)
        owners, changes = map(np.concatenate, zip(*self.changes, strict=True))
        self.changes = [(owners, changes)]
        order = np.argsort(owners, kind="stable")
        shifts = np.searchsorted(owners[order], ids) - (n_iter.cumsum() - n_iter)
        return changes[order[np.arange(n_iter.sum()) + shifts.repeat(n_iter)]].astype(np.float64)
