"""The state of a batch of restarts, the plan of their next iteration, and what an update rule makes of that."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._base.transfer import upload
from .._base.types import Array
from .control import field
from .problem import Problem


@dataclass(frozen=True)
class PerRestart:
    """Every tensor's leading axis is the restart. Lists have one (restarts, rank, size) tensor per mode."""

    def mapped(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """With `function` of each tensor, and of its counterparts in the others."""

        def visit(first: Any, *rest: Any) -> Any:
            if isinstance(first, PerRestart):
                return first.mapped(function, *rest)
            return list(map(function, first, *rest)) if isinstance(first, list) else function(first, *rest)

        return type(self)(
            *(visit(value, *(getattr(other, name) for other in others)) for name, value in vars(self).items())
        )

    def __len__(self) -> int:
        first = next(iter(vars(self).values()))
        first = first[0] if isinstance(first, list) else first
        return first.shape[0] if isinstance(first, Tensor) else len(first)

    def take(self, positions: Array) -> Self:
        """No tensor is ever changed in place, so all of them in sequence need no copy."""
        if len(positions) == len(self) and (positions[1:] > positions[:-1]).all():
            return self
        index_on = cache(lambda device: upload(torch.from_numpy(positions), device))
        return self.mapped(lambda tensor: tensor.index_select(0, index_on(tensor.device)))

    def replacing(self, positions: Array, new: Self) -> Self:
        """With other restarts at some ascending positions."""
        if len(positions) in (0, len(self)):
            return new if len(positions) else self
        index_on = cache(lambda device: upload(torch.from_numpy(positions), device))
        return self.mapped(lambda tensor, part: tensor.index_copy(0, index_on(tensor.device), part), new)

    def joined_with(self, *others: Self) -> Self:
        return self.mapped(lambda *tensors: torch.cat(tensors), *others) if others else self

    def updated(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)


@dataclass(frozen=True)
class SolverState(PerRestart):
    """The arrays that an update rule keeps between iterations. Its numbers belong in step control."""

    def learned(self) -> list[Tensor]:
        """What a finished restart keeps beside its factors."""
        return []

    def rebalanced(self, mode: int, scale: Tensor, is_new: Tensor, new: Tensor | float) -> Self:
        """After a factor's columns were multiplied by `scale`, or replaced by `new` ones."""
        return self


@dataclass(frozen=True)
class MomentumState(SolverState):
    previous: list[Tensor]  # the point to extrapolate from

    def rebalanced(self, mode: int, scale: Tensor, is_new: Tensor, new: Tensor | float) -> Self:
        previous = torch.where(is_new, new, self.previous[mode] * scale)
        return self.updated(previous=with_factor(self.previous, mode, previous))


@dataclass(frozen=True)
class State(PerRestart):
    ids: Tensor  # on the host
    control: Tensor  # on the host: see `control`
    factors: list[Tensor]  # the best point so far, always feasible
    own: Any  # the solver's `SolverState`
    random_columns: list[Tensor]  # for reinitialization. They follow from the seed, so a saved state has none

    @property
    def iteration(self) -> int:
        """The fewest that a restart has had."""
        return int(field(self.control, "n_iter").min())

    def split_off(self, ids: Tensor) -> tuple[State, State | None]:
        """These restarts, in this sequence; and the others."""
        own = self.ids.numpy()
        order = own.argsort()
        positions = order[np.searchsorted(own, ids.numpy(), sorter=order)]
        others = np.delete(np.arange(len(own)), positions)
        return self.take(positions), self.take(others) if others.size else None


class Plan(NamedTuple):
    """What step control asks of some restarts that take one kind of step. Tensors are (restarts,), on the device."""

    problem: Problem  # whose operand has the precision that is asked for
    is_lm: bool
    uses_kronecker: bool
    length: Tensor  # as a share of the rule's full step
    momentum: Tensor
    uses_majorizer: Tensor | None  # None if no restart does
    stalls: Tensor  # how near each restart is to its end


@dataclass(frozen=True)
class Candidate(PerRestart):
    factors: list[Tensor]
    own: Any  # the solver's state, to go with them
    value: Tensor  # their objective, or its change if the policy sums changes


def with_factor(factors: list[Tensor], mode: int, factor: Tensor) -> list[Tensor]:
    return [*factors[:mode], factor, *factors[mode + 1 :]]
