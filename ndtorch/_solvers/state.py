"""The state of a batch of restarts, and the step that a solver proposes for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

FIRST_DAMPING = 1e-3
MOST_INNER_STEPS = 32


@dataclass(frozen=True)
class State:
    """Every tensor's leading axis is the restart. Lists have one (restarts, rank, size) tensor per mode."""

    ids: Tensor
    factors: list[Tensor]  # the best point so far, always feasible
    previous: list[Tensor]  # what the solver keeps of its last step, such as the point to extrapolate away from
    spare: list[Tensor]  # random columns, for reviving a dead component
    objective: Tensor
    measured: Tensor  # the objective when it was last computed from the cells
    momentum: Tensor  # for the next iteration; zero after a rejected one
    next_momentum: Tensor  # to use once an iteration has been accepted
    step: Tensor  # the backtracking step, at most 1
    damping: Tensor  # of a Gauss-Newton step
    inner_steps: Tensor  # how many of those to take on a compressed tensor
    stalls: Tensor  # iterations in a row that changed the objective by less than the tolerance
    revivals: Tensor
    n_iter: Tensor
    converged: Tensor

    @staticmethod
    def at(ids: Tensor, factors: list[Tensor], spare: list[Tensor], objective: Tensor) -> State:
        """Before the first iteration."""
        zero, count = torch.zeros_like(objective), torch.zeros_like(ids)
        return State(
            ids=ids,
            factors=factors,
            previous=factors,
            spare=spare,
            objective=objective,
            measured=objective,
            momentum=zero,
            next_momentum=zero + 0.5,
            step=zero + 1,
            damping=zero + FIRST_DAMPING,
            inner_steps=zero + MOST_INNER_STEPS,
            stalls=count,
            revivals=count,
            n_iter=count,
            converged=count.bool(),
        )

    def __len__(self) -> int:
        return self.ids.shape[0]

    def take(self, index: Tensor) -> State:
        return State._mapped(lambda tensor: tensor.index_select(0, index), self)

    @staticmethod
    def join(parts: list[State]) -> State:
        return parts[0] if len(parts) == 1 else State._mapped(lambda *tensors: torch.cat(tensors), *parts)

    @staticmethod
    def _mapped(function: Callable[..., Tensor], *states: State) -> State:
        def field(name: str) -> Any:
            values = [getattr(state, name) for state in states]
            return list(map(function, *values)) if isinstance(values[0], list) else function(*values)

        return State(*(field(each.name) for each in fields(State)))


class Trial(NamedTuple):
    """What an update rule proposes. Its last three entries replace the state's, even if the rest is rejected."""

    factors: list[Tensor]
    change: Tensor | None  # in the objective, if the rule knows it without measuring
    previous: list[Tensor]
    damping: Tensor | None = None
    inner_steps: Tensor | None = None
