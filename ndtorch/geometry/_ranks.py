"""The maximum and the typical ND ranks of a set of orders."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._orders.poset import Poset
from ._common import LIMIT, check_limit, read_posets
from ._cones import connected_upsets


class MaxRank(NamedTuple):
    """Proved bounds on the greatest finite ND rank."""

    lower: int
    upper: int

    @property
    def exact(self) -> bool:
        return self.lower == self.upper


class TypicalRanks(NamedTuple):
    """Every rank in `proved` is typical, and none outside `possible` is."""

    proved: range
    possible: range

    @property
    def exact(self) -> bool:
        return self.proved == self.possible


def _count_rays(poset: Poset, enough: int, limit: int) -> int:
    if poset.is_simplicial or len(poset) >= enough:
        return min(len(poset), enough)
    check_limit(limit, len(poset), "extreme rays", len(poset) // 64)
    count = sum(1 for _ in itertools.islice(connected_upsets(poset), min(enough, limit + 1)))
    check_limit(limit, count, "extreme rays")
    return count


def _least_typical(sizes: Sequence[int]) -> int:
    """No smaller real rank fills the space: by the rank of an unfolding, and by counting parameters."""
    cells = math.prod(sizes)
    return max(*(min(size, cells // size) for size in sizes), -(-cells // (sum(sizes) - len(sizes) + 1)))


def max_rank(orders: Any, shape: Sequence[int] | None = None, *, limit: int = LIMIT) -> MaxRank:
    """Bounds (lower, upper) on the maximum ND rank. `shape` is needed unless every order is a `Poset`.

    They are equal for simplicial orders, for a matrix with one simplicial order, and for two colliders of three.
    """
    posets = read_posets(orders, shape)
    posets = [poset for poset in posets if len(poset) > 1]
    if len(posets) < 2:
        return MaxRank(1, 1)
    sizes, hard = [len(poset) for poset in posets], [poset for poset in posets if not poset.is_simplicial]
    cells = math.prod(sizes)
    if not hard:
        return MaxRank(cells // max(sizes), cells // max(sizes))
    # With one such order, its rays matter only until they outnumber the cells of the other modes.
    enough = cells // len(hard[0]) if len(hard) == 1 else cells
    rays = [len(poset) if poset.is_simplicial else _count_rays(poset, enough, limit) for poset in posets]
    lower, upper = _least_typical(sizes), min(math.prod(sorted(rays)[:-1]), cells)
    if len(hard) == 1:  # merging the simplicial modes into one gives a matrix, and raises no rank
        lower = max(lower, rays[posets.index(hard[0])])
    elif len(posets) == 2 and sizes[0] == sizes[1] and all(map(_is_one_collider, posets)):
        lower = max(lower, 2 * (sizes[0] - 1))
    return MaxRank(lower, upper)


def _is_one_collider(poset: Poset) -> bool:
    return bool(np.bincount(poset.edges[1].numpy()).max() == len(poset) - 1)


def typical_ranks(orders: Any, shape: Sequence[int] | None = None, *, limit: int = LIMIT) -> TypicalRanks:
    """The ND ranks that a random tensor of finite ND rank has with positive probability.

    They run from the least typical real rank to the maximum ND rank. Beyond matrices, the former is the
    least rank at which the CP map's Jacobian at a random point is onto (Terracini's lemma).
    """
    posets = read_posets(orders, shape)
    sizes, (lower, upper) = [len(poset) for poset in posets if len(poset) > 1] or [1], max_rank(posets, limit=limit)
    least = _least_typical(sizes)
    filling = next((rank for rank in range(least, upper) if len(sizes) < 3 or _fills(sizes, rank, limit)), upper)
    return TypicalRanks(range(filling, max(filling, lower) + 1), range(least, upper + 1))


def _fills(sizes: list[int], rank: int, limit: int) -> bool:
    check_limit(limit, rank * sum(sizes), "tangent vectors", math.prod(sizes))
    rng, tangents = np.random.default_rng(0), []
    for _ in range(rank):
        point = [rng.normal(size=(1, size)) for size in sizes]
        for mode, size in enumerate(sizes):
            parts: list[Any] = [*point[:mode], np.eye(size), *point[mode + 1 :]]
            tangents.append(functools.reduce(np.kron, parts))
    return bool(np.linalg.matrix_rank(np.vstack(tangents)) == math.prod(sizes))
