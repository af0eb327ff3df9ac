"""The state of a batch of restarts, and the step that a solver proposes for them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """Every tensor's leading axis is the restart. Lists have one (restarts, rank, size) tensor per mode."""

    def mapped(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """With `function` of each tensor, and of its counterparts in the others."""

        def visit(first: Any, *rest: Any) -> Any:
            if isinstance(first, Batch):
                return first.mapped(function, *rest)
            return list(map(function, first, *rest)) if isinstance(first, list) else function(first, *rest)

        return type(self)(
            *(visit(value, *(getattr(other, name) for other in others)) for name, value in vars(self).items())
        )

    def take(self, index: Tensor) -> Self:
        return self.mapped(lambda tensor: tensor.index_select(0, index))

    def joined_with(self, *others: Self) -> Self:
        return self.mapped(lambda *tensors: torch.cat(tensors), *others) if others else self

    def updated(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)


@dataclass(frozen=True)
class SolverState(Batch):
    """What a solver keeps between iterations. Only that solver reads it."""

    def learned(self) -> list[Tensor]:
        """What a finished restart keeps beside its factors."""
        return []

    def repaired(self, mode: int, scale: Tensor, dead: Tensor, fresh: Tensor | float) -> Self:
        """After a factor's columns were multiplied by `scale`, and the `dead` ones replaced by `fresh` ones."""
        return self


@dataclass(frozen=True)
class Extrapolation(SolverState):
    previous: list[Tensor]  # the point to push away from

    def repaired(self, mode: int, scale: Tensor, dead: Tensor, fresh: Tensor | float) -> Self:
        return self.updated(
            previous=with_factor(self.previous, mode, torch.where(dead, fresh, self.previous[mode] * scale))
        )


@dataclass(frozen=True)
class State(Batch):
    ids: Tensor
    factors: list[Tensor]  # the best point so far, always feasible
    spare: list[Tensor]  # random columns, for reviving a dead component
    own: Any  # the solver's `SolverState`
    objective: Tensor
    measured: Tensor  # the objective when it was last computed from the cells
    momentum: Tensor  # for the next iteration; zero after a rejected one
    next_momentum: Tensor  # to use once an iteration has been accepted
    step: Tensor  # see `backtracking`
    stalls: Tensor  # iterations in a row that changed the objective by less than the tolerance
    revivals: Tensor
    doubts: Tensor  # about rough iterations, which only the compiled loop takes
    n_iter: Tensor
    converged: Tensor

    @staticmethod
    def at(ids: Tensor, factors: list[Tensor], spare: list[Tensor], own: SolverState, objective: Tensor) -> State:
        """Before the first iteration."""
        zero, count = torch.zeros_like(objective), torch.zeros_like(ids)
        return State(
            ids=ids,
            factors=factors,
            spare=spare,
            own=own,
            objective=objective,
            measured=objective,
            momentum=zero,
            next_momentum=zero + 0.5,
            step=zero + 1,
            stalls=count,
            revivals=count,
            doubts=count,
            n_iter=count,
            converged=count.bool(),
        )

    def __len__(self) -> int:
        return self.ids.shape[0]


@dataclass(frozen=True)
class Trial(Batch):
    """What an update rule proposes."""

    factors: list[Tensor]
    objective: Tensor
    change: Tensor  # from the state's objective; it may be more precise than their difference
    own: Any  # see `Solver.settled`
    length: Tensor  # as a share of its rule's full step
    patience: Tensor  # how many stalled iterations in a row end each restart
    daring: Tensor  # positive where a failure is no reason to backtrack: the momentum, or a joint step's damping


def with_factor(factors: list[Tensor], mode: int, factor: Tensor) -> list[Tensor]:
    return [*factors[:mode], factor, *factors[mode + 1 :]]
