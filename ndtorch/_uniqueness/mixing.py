"""A fit's columns, and other factorizations whose columns are combinations of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._orders.plan import Plan

SAME = 1e-6  # columns at a smaller angle are parallel, and models at a smaller relative distance are one


@dataclass(frozen=True)
class Side:
    """One mode of a fit. A new column is `columns @ mixture`."""

    columns: Array  # (size, rank), of unit norm
    plan: Plan
    signed: bool
    held: Array  # (rank,): which columns are known or fixed
    rounding: float  # of the columns' entries

    @cached_property
    def gram(self) -> Array:
        return self.columns.T @ self.columns

    @cached_property
    def span(self) -> Array:
        """(rank, dimensions), orthonormal: the mixtures that give independent columns."""
        _, sizes, directions = np.linalg.svd(np.linalg.qr(self.columns, "r"), full_matrices=False)
        return directions[sizes > SAME].T

    @cached_property
    def coefficients(self) -> Array:
        return self.plan.coefficients(self.columns, self.signed)

    def slacks_near(self, column: Array) -> Array:
        """(inequalities, rank): a mixture near this column is feasible if its product with these is nonnegative."""
        inequalities: Any = self.plan.inequalities(self.signed, column)
        slacks = inequalities @ self.coefficients
        noise = self.rounding * (abs(inequalities) @ abs(self.coefficients))
        slacks = np.where(abs(slacks) <= noise, 0.0, slacks)
        slacks = slacks[slacks.any(1)]
        return slacks / abs(slacks).max(1, keepdims=True, initial=0)

    @cached_property
    def slacks(self) -> list[Array]:
        """For each column. One that is held must stay on its ray."""
        shared = self.slacks_near(self.columns[:, 0]) if self.plan.is_convex else None
        return [
            self._on_ray(r) if held else self.slacks_near(self.columns[:, r]) if shared is None else shared
            for r, held in enumerate(self.held)
        ]

    def _on_ray(self, r: int) -> Array:
        own = self.span[r] / np.linalg.norm(self.span[r])
        across = self.span.T - np.outer(own, own @ self.span.T)
        across = np.where(abs(across) < SAME, 0.0, across)
        across = across[across.any(1)]
        return np.vstack([across, -across, self.gram[r]])

    def norms(self, mixtures: Array) -> Array:
        return np.sqrt(((self.gram @ mixtures) * mixtures).sum(-2))


class Mixing(NamedTuple):
    """A factorization. Its arrays may have a leading axis, for several."""

    weights: Array  # (rank,)
    mixtures: list[Array]  # (rank, rank) per mode

    def normalised(self, sides: list[Side]) -> Mixing:
        norms = [side.norms(each) for side, each in zip(sides, self.mixtures, strict=True)]
        mixtures = [each / norm[..., None, :] for each, norm in zip(self.mixtures, norms, strict=True)]
        return Mixing(self.weights * np.prod(norms, 0), mixtures)

    @staticmethod
    def stacked(parts: list[Mixing]) -> Mixing:
        mixtures = [np.array(mode) for mode in zip(*(part.mixtures for part in parts), strict=True)]
        return Mixing(np.array([part.weights for part in parts]), mixtures)
