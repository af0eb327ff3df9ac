"""Least squares over the finite-rank cone of simplicial orders, whose facets are few and sparse.

The cone is D y >= 0, with D the product of the modes' differences. Mehrotra's interior-point method takes a few dozen
steps whatever the data. Each factors the sparse matrix I + D' W D.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._base.types import Array
from .._orders.constraints import plan_of
from .._orders.poset import Poset
from ._common import Deadline, along, most_items
from ._cones import differences
from ._dissection import NormalEquations
from ._few_rays import by_few_rays
from ._mobius import transform

_GAP = 1e-13  # between the primal and dual objectives, as a share of the tensor's sum of squares
_MOST_STEPS = 200
_FEW_CELLS = 5000  # beyond them, a shortcut is tried first
_NARROW_CUT = 500  # cells; a few dozen steps then take under a minute, and so need no clock


def is_sparse_enough(posets: Sequence[Poset], limit: int) -> bool:
    """Whether the pairs of cells that share a facet are within the limit. They multiply with every mode."""
    return most_items(limit, 4 * math.prod(4 * len(poset) - 3 for poset in posets)) > 0


class SimplicialCone:
    """For tensors whose modes have these simplicial posets."""

    def __init__(self, posets: Sequence[Poset], limit: int) -> None:
        self._posets, self._limit = posets, limit
        self._sequences = [np.argsort(plan_of(poset, len(poset)).levels, kind="stable") for poset in posets]
        self._differences = [
            differences(poset)[sequence][:, sequence] for poset, sequence in zip(posets, self._sequences, strict=True)
        ]
        self._facets: Any = functools.reduce(scipy.sparse.kron, self._differences).tocsr() * 1.0
        self._facets.eliminate_zeros()
        self._normal: NormalEquations | None = None

    def nearest(self, tensor: Array, deadline: Deadline) -> Array:
        deadline.check()
        peak, grid = abs(tensor).max() or 1.0, np.ix_(*self._sequences)
        arranged = tensor[grid] / peak
        if (self._facets @ arranged.ravel() >= 0).all():
            return tensor
        found = self._shortcut(arranged, deadline)
        found = self._rises(arranged.ravel(), deadline) if found is None else found
        rises = np.empty_like(tensor)
        rises[grid] = found.reshape(tensor.shape)
        sums = [_Sums(poset) for poset in self._posets]
        return along(sums, rises) * peak  # sums of nonnegative rises, so that it is in the cone to rounding

    def _shortcut(self, target: Array, deadline: Deadline) -> Array | None:
        rays_are_too_long = max(target.shape) ** 2 > 30 * target.size
        if target.size <= _FEW_CELLS or rays_are_too_long:
            return None
        rays = [(_Sums(poset) @ np.eye(len(poset))).T for poset in self._posets]
        arranged = [each[np.ix_(sequence, sequence)] for each, sequence in zip(rays, self._sequences, strict=True)]
        return by_few_rays(arranged, target, deadline)

    def _rises(self, target: Array, deadline: Deadline) -> Array:
        """D y at the solution."""
        facets, count = self._facets, len(target)
        normal = self._normal = self._normal or NormalEquations(self._differences, facets, self._limit)
        point: Array = np.zeros(count)
        rises: Array = np.full(count, 1 / math.sqrt(count))
        forces: Array = np.ones(count)
        for _ in range(_MOST_STEPS):
            primal, dual = facets @ point - rises, point - target - facets.T @ forces
            gap = rises @ forces
            if gap <= _GAP * (target @ target) and abs(primal).max() <= 1e-13:
                break
            if normal.widest_cut > _NARROW_CUT:
                deadline.check()
            if not normal.factor(forces / rises):
                break  # the weights have outgrown float64, which happens only next to the solution
            solve = functools.partial(self._direction, normal, rises, forces, primal, dual)
            _, rise, force = solve(-rises * forces)
            reach = min(_reach(rises, rise), _reach(forces, force))
            centring = ((rises + reach * rise) @ (forces + reach * force) / gap) ** 3
            move, rise, force = solve(centring * gap / count - rises * forces - rise * force)
            reach = 0.995 * min(_reach(rises, rise), _reach(forces, force))
            point, rises, forces = point + reach * move, rises + reach * rise, forces + reach * force
        return rises

    def _direction(
        self, normal: NormalEquations, rises: Array, forces: Array, primal: Array, dual: Array, products: Array
    ) -> tuple[Array, Array, Array]:
        """Newton's step in the point, the rises and the forces, for this change in the products of the latter two."""
        right_side = self._facets.T @ ((products - forces * primal) / rises) - dual
        move = normal.solve(right_side)
        rise = self._facets @ move + primal
        return move, rise, (products - forces * rise) / rises


class _Sums:
    """The inverse of a poset's differences, as `along` takes a matrix."""

    def __init__(self, poset: Poset) -> None:
        self._poset = poset

    def __matmul__(self, columns: Array) -> Array:
        return transform(self._poset, columns.copy(), inverse=False)


def _reach(values: Array, change: Array) -> float:
    """How much of the change keeps the values nonnegative, up to all of it."""
    return 1 / max(1.0, float((-change / values).max()))
