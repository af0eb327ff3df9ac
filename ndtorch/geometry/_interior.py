"""Least squares over the finite-rank cone of simplicial orders, whose facets are few and sparse.

The cone is D y >= 0, with D the product of the modes' differences. Mehrotra's interior-point method takes a few dozen
steps whatever the data. Each factors I + D' W D, which is banded when the longest mode comes first.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from .._base.types import Array
from .._orders.plan import plan_of
from .._orders.poset import Poset
from ._common import Deadline, along, check_limit
from ._cones import differences
from ._mobius import transform
from ._shortcuts import by_few_facets, by_few_rays

_GAP = 1e-13  # between the primal and dual objectives, as a share of the tensor's sum of squares
_MOST_STEPS = 200
_QUICK_FACTORING = 5e7  # operations; above this, the shortcuts are tried first
_FEW_BROKEN = 0.4  # the share of facets that a nearly feasible tensor breaks; noise alone breaks half


class BandedCone:
    """For tensors whose modes have these simplicial posets."""

    def __init__(self, posets: Sequence[Poset], limit: int) -> None:
        self._posets = posets
        self._modes = sorted(range(len(posets)), key=lambda mode: -len(posets[mode]))
        self._sequences = [np.argsort(plan_of(poset, len(poset)).levels, kind="stable") for poset in posets]
        rows = [
            differences(poset)[sequence][:, sequence] for poset, sequence in zip(posets, self._sequences, strict=True)
        ]
        self._facets: Any = functools.reduce(scipy.sparse.kron, [rows[mode] for mode in self._modes]).tocsr() * 1.0
        self._facets.eliminate_zeros()
        entries = self._facets.tocoo()
        self._bandwidth = int((entries.row - entries.col).max())
        check_limit(limit, self._bandwidth + 1, "diagonals", math.prod(map(len, posets)))

    def nearest(self, tensor: Array, deadline: Deadline) -> Array:
        peak, grid = abs(tensor).max() or 1.0, np.ix_(*self._sequences)
        arranged = tensor[grid].transpose(self._modes) / peak
        broken = (self._facets @ arranged.ravel() < 0).mean()
        if not broken:
            return tensor
        found = self._shortcut(arranged, broken, deadline)
        found = self._rises(arranged.ravel(), deadline) if found is None else found
        rises = np.empty_like(tensor)
        rises[grid] = found.reshape(arranged.shape).transpose(np.argsort(self._modes))
        sums = [_Sums(poset) for poset in self._posets]
        return along(sums, rises) * peak  # sums of nonnegative rises, so that it is in the cone to rounding

    def _shortcut(self, target: Array, broken: float, deadline: Deadline) -> Array | None:
        if target.size * self._bandwidth**2 <= _QUICK_FACTORING:
            return None
        if broken < _FEW_BROKEN:
            return by_few_facets(self._facets, target.ravel(), deadline)
        if max(target.shape) ** 2 > target.size * self._bandwidth:  # one mode's rays would outgrow the bands
            return None
        rays = [(_Sums(poset) @ np.eye(len(poset))).T for poset in self._posets]
        arranged = [rays[mode][np.ix_(*[self._sequences[mode]] * 2)] for mode in self._modes]
        return by_few_rays(arranged, target, deadline)

    def _rises(self, target: Array, deadline: Deadline) -> Array:
        """D y at the solution."""
        facets, count = self._facets, len(target)
        point: Array = np.zeros(count)
        rises: Array = np.full(count, 1 / math.sqrt(count))
        forces: Array = np.ones(count)
        for _ in range(_MOST_STEPS):
            primal, dual = facets @ point - rises, point - target - facets.T @ forces
            gap = rises @ forces
            if gap <= _GAP * (target @ target) and abs(primal).max() <= 1e-13:
                break
            deadline.check()
            try:
                factor = self._factor(forces / rises)
            except LinAlgError:  # the weights have outgrown float64, which happens only next to the solution
                break
            solve = functools.partial(self._direction, factor, rises, forces, primal, dual)
            _, rise, force = solve(-rises * forces)
            reach = min(_reach(rises, rise), _reach(forces, force))
            centring = ((rises + reach * rise) @ (forces + reach * force) / gap) ** 3
            move, rise, force = solve(centring * gap / count - rises * forces - rise * force)
            reach = 0.995 * min(_reach(rises, rise), _reach(forces, force))
            point, rises, forces = point + reach * move, rises + reach * rise, forces + reach * force
        return rises

    def _factor(self, weights: Array) -> Array:
        normal = scipy.sparse.tril(self._facets.T @ (self._facets * weights[:, None])).tocoo()
        bands = np.zeros((self._bandwidth + 1, len(weights)), order="F")
        bands[normal.row - normal.col, normal.col] = normal.data
        bands[0] = bands[0] * (1 + 1e-15) + 1
        return cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

    def _direction(
        self, factor: Array, rises: Array, forces: Array, primal: Array, dual: Array, products: Array
    ) -> tuple[Array, Array, Array]:
        """Newton's step in the point, the rises and the forces, for this change in the products of the latter two."""
        right_side = self._facets.T @ ((products - forces * primal) / rises) - dual
        move = cho_solve_banded((factor, True), right_side, check_finite=False)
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
