"""The search for other factorizations of a model. Weights are relative to the greatest."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .mixing import SAME, Mixing, Side
from .shears import Walk, rectangle, shear_of
from .tangents import Tangents

_MOVES = 2400  # of all the walks
_SIMULTANEOUS_MOVES = 3e6  # over the square of their unknowns, from 2 to 16
_ENTRIES_AT_ONCE = 1 << 21


class Batch(NamedTuple):
    """Factorizations, with columns of unit norm."""

    weights: Array  # (count, rank)
    factors: list[Array]  # (count, size, rank)


class Search:
    def __init__(self, sides: list[Side], weights: Array, generator: np.random.Generator) -> None:
        self._sides, self._generator = sides, generator
        self._origin = Mixing(weights, [np.eye(len(weights)) for _ in sides])
        self._tangents = Tangents(sides, self._origin)
        self.unbounded = np.zeros(len(weights), bool)
        self._in_one_mode = [found for mode in range(len(sides)) for found in self._moves_of_one_mode(mode)]
        self.is_unique = self._tangents.are_none and not self._in_one_mode

    def batches(self) -> Iterator[Batch]:
        yield from self._in_one_mode
        count = max(1, _ENTRIES_AT_ONCE // sum(side.columns.size for side in self._sides))
        for weights, mixtures in [] if self._tangents.are_none else self._mixings():
            for part in (slice(first, first + count) for first in range(0, len(weights), count)):
                yield Batch(
                    weights[part], [side.columns @ each[part] for side, each in zip(self._sides, mixtures, strict=True)]
                )

    def _mixings(self) -> Iterator[Mixing]:
        sides, generator, rank = self._sides, self._generator, len(self._origin.weights)
        starts, tangents = [self._origin], self._tangents
        for _ in range(int(np.clip(_SIMULTANEOUS_MOVES / (len(sides) * rank**2) ** 2, 2, 16))):
            if found := tangents.follow(generator):
                starts.append(found)
                tangents = Tangents(sides, found)
        walk, point = Walk(sides, generator), starts[-1]
        for stretch in range(4 * rank):
            point = walk.stretch(point, min(_MOVES // (4 * rank), 10 * rank**2), stretch // 2 % rank, (-1.0) ** stretch)
            point = starts[generator.integers(len(starts))] if stretch % 2 else point
        self.unbounded |= walk.unbounded
        if others := starts[1:] + walk.visited:
            yield Mixing.stacked(others)
        shear = shear_of(sides, self._origin, 0, 1, generator) if rank == 2 else None
        if shear and (grid := rectangle(sides, self._origin, shear)):
            yield grid

    def _moves_of_one_mode(self, mode: int) -> Iterator[Batch]:
        """If the other modes' products are dependent, this one's rows can move along that, out of its span."""
        from scipy import sparse
        from scipy.optimize import linprog

        side, weights = self._sides[mode], self._origin.weights
        others = math.prod((each.gram for each in self._sides if each is not side), start=np.ones_like(side.gram))
        values, vectors = np.linalg.eigh(others[~side.held][:, ~side.held])
        dependence = np.zeros((len(weights), int((values < SAME**2).sum())))
        dependence[~side.held] = vectors[:, values < SAME**2]
        if not dependence.size:
            return
        self.unbounded |= side.signed & (abs(dependence).max(1) > SAME)
        limits = [side.plan.inequalities(side.signed, column) for column in side.columns.T]
        matrix = sparse.vstack([sparse.kron(each, -row[None]) for each, row in zip(limits, dependence, strict=True)])
        room = np.concatenate(
            [each @ column for each, column in zip(limits, (side.coefficients * weights).T, strict=True)]
        )
        costs = self._generator.normal(size=matrix.shape[1])
        for sign in (1, -1):
            solved = linprog(sign * costs, matrix, room.clip(0), bounds=(-1, 1)).x
            change = (
                0.0 if solved is None else side.plan.basis() @ solved.reshape(-1, dependence.shape[1]) @ dependence.T
            )
            if np.max(abs(change)) > SAME:
                moved = side.columns * weights + change
                norms = np.linalg.norm(moved, axis=0)
                moved = np.divide(moved, norms, out=side.columns.copy(), where=norms > SAME**2)
                yield Batch(norms[None], [(moved if each is side else each.columns)[None] for each in self._sides])
