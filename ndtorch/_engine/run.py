"""How far a fit has come: the restarts that are waiting, running and finished."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .._solvers.state import Batch, State


class Stop(IntEnum):
    """Why a loop stopped early. Among processes, the highest wins."""

    NO = 0
    ASKED = 1  # by the callback
    INTERRUPTED = 2


class Wave(NamedTuple):
    """Restarts that began together, because that many fit in memory."""

    state: State
    iteration: int


@dataclass(frozen=True)
class Finished(Batch):
    """What is kept of restarts that will not run again."""

    ids: Tensor
    factors: list[Tensor]
    objective: Tensor
    n_iter: Tensor
    converged: Tensor
    learned: list[Tensor] = field(default_factory=list)  # see `SolverState.learned`

    @staticmethod
    def of(state: State, index: Tensor | None = None) -> Finished:
        whole = Finished(state.ids, state.factors, state.objective, state.n_iter, state.converged, state.own.learned())
        return whole if index is None else whole.mapped(lambda tensor: tensor[index])


@dataclass
class Run:
    seed: int
    waiting: range  # the ids of restarts not yet begun
    wave: Wave | None = None  # the one that is running
    paused: list[Wave] = field(default_factory=list)  # at max_iter, and kept in case that is raised
    finished: list[Finished] = field(default_factory=list)
    changes: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # ids, and their changes in loss, as they came

    def unfinished(self) -> list[Wave]:
        return [*self.paused, *([self.wave] if self.wave else [])]

    def begun(self) -> Finished | None:
        """Every restart that has begun, as it stands."""
        parts = self.finished + [Finished.of(wave.state) for wave in self.unfinished()]
        return Finished.joined_with(*parts) if parts else None

    def changes_of(self, ids: Array, n_iter: Array) -> list[Array]:
        """For each restart, the change in its loss in each of its iterations."""
        if not self.changes:
            return [np.empty(0) for _ in ids]
        self.changes = [(torch.cat([ids for ids, _ in self.changes]), torch.cat([each for _, each in self.changes]))]
        owners, changes = (each.cpu().numpy() for each in self.changes[0])
        order = np.argsort(owners, kind="stable")
        changes, firsts = changes[order].astype(np.float64), np.searchsorted(owners[order], ids)
        return [changes[first : first + count] for first, count in zip(firsts.tolist(), n_iter.tolist(), strict=True)]
