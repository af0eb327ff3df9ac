"""The state of a fit: the restarts that are running, and those that have ended."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass
class Batch:
    """Every tensor's leading axis is the restart. Lists have one entry per mode."""

    ids: Tensor
    factors: list[Tensor]  # the best point so far, always feasible: (restarts, rank, size)
    previous: list[Tensor]  # what the next extrapolation moves away from
    spare: list[Tensor]  # random columns, for reviving a dead component
    duals: list[Tensor]
    objective: Tensor
    anchor: Tensor  # the objective when it was last computed from the cells
    momentum: Tensor  # for the next iteration; zero after a rejected one
    pace: Tensor  # the momentum to use once an iteration has been accepted
    step: Tensor  # the backtracking step, at most 1
    calm: Tensor  # iterations in a row that changed the objective by less than the tolerance
    revivals: Tensor
    n_iter: Tensor
    done: Tensor

    def __len__(self) -> int:
        return self.ids.shape[0]

    def take(self, index: Tensor) -> Batch:
        def pick(value: Any) -> Any:
            return [pick(each) for each in value] if isinstance(value, list) else value.index_select(0, index)

        return Batch(*(pick(getattr(self, each.name)) for each in fields(self)))


class Trial(NamedTuple):
    """What an update rule proposes."""

    factors: list[Tensor]
    previous: list[Tensor]
    change: Tensor | None  # in the objective, if the rule knows it


@dataclass
class Ended:
    """What is kept of restarts that no longer run."""

    ids: Tensor
    factors: list[Tensor]
    objective: Tensor
    n_iter: Tensor
    done: Tensor

    @staticmethod
    def of(batch: Batch, index: Tensor) -> Ended:
        ids, objective, n_iter, done = (each[index] for each in (batch.ids, batch.objective, batch.n_iter, batch.done))
        return Ended(ids, [factor.index_select(0, index) for factor in batch.factors], objective, n_iter, done)

    @staticmethod
    def join(parts: list[Any]) -> Ended:
        def cat(name: str) -> Tensor:
            return torch.cat([getattr(part, name) for part in parts])

        factors = [torch.cat(mode) for mode in zip(*(part.factors for part in parts), strict=True)]
        return Ended(cat("ids"), factors, cat("objective"), cat("n_iter"), cat("done"))


@dataclass
class Run:
    """Restarts run in waves that fit in memory. `waiting` holds the ids of those not yet begun."""

    seed: int
    waiting: range
    batch: Batch | None = None
    iteration: int = 0  # of the current wave
    ended: list[Ended] = field(default_factory=list)
    changes: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # ids, and each one's change in loss

    def everything(self) -> Ended:
        return Ended.join(self.ended + ([self.batch] if self.batch else []))

    def all_changes(self) -> tuple[Tensor, Tensor]:
        ids, changes = zip(*self.changes, strict=True)
        return torch.cat(ids), torch.cat(changes)
