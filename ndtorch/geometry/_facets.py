"""The facets of the cone of tensors with a finite ND rank."""

import functools
import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._base.types import Array
from .._orders.poset import Poset
from ._common import LIMIT, check_limit, read_posets
from ._cones import differences, extreme_rays
from ._hull import hull


def facets(orders: Any, shape: Sequence[int] | None = None, *, limit: int = LIMIT) -> Array:
    """The facets of the finite-rank cone, as a (facets, *shape) array of coprime integers.

    A tensor T has a finite ND rank exactly when `(C * T).sum() >= 0` for every facet C. If at most one order
    has a collider they come in closed form. Otherwise they are enumerated from the rays, in integers.
    `shape` is needed unless every order is a `Poset`.
    """
    posets = read_posets(orders, shape)
    shape, cells = [len(poset) for poset in posets], math.prod(map(len, posets))
    check_limit(limit, math.prod(differences(poset).shape[0] for poset in posets), "facets", cells)
    hard = entangled_modes(posets)
    easy = [mode for mode in range(len(posets)) if mode not in hard]
    parts = [_entangled_facets([posets[mode] for mode in hard], limit)] if hard else []
    parts += [differences(posets[mode]).toarray() for mode in easy]
    check_limit(limit, math.prod(map(len, parts)), "facets", cells)
    normals = functools.reduce(np.kron, parts).reshape(-1, *(shape[mode] for mode in hard + easy))
    return np.ascontiguousarray(normals.transpose(0, *(1 + np.argsort(hard + easy))))


def entangled_modes(posets: Sequence[Poset]) -> list[int]:
    """The modes with colliders, if there are several. The other modes only repeat what holds for these."""
    modes = [mode for mode, poset in enumerate(posets) if not poset.is_simplicial]
    return modes if len(modes) > 1 else []


def product_rays(posets: Sequence[Poset], limit: int) -> Array:
    """The rays of the finite-rank cone, flattened, one per row."""
    rays = [extreme_rays(poset, limit=limit) for poset in posets]
    check_limit(limit, math.prod(map(len, rays)), "extreme rays", math.prod(map(len, posets)))
    return functools.reduce(np.kron, rays)


def _components(poset: Poset) -> list[tuple[Array, Poset]]:
    edges = poset.edges.numpy()
    graph = scipy.sparse.coo_array((np.ones(edges.shape[1]), edges), shape=(len(poset),) * 2)
    count, label = connected_components(graph, directed=False)
    members = [np.flatnonzero(label == each) for each in range(count)]
    inside = [np.searchsorted(own, edges[:, label[edges[0]] == each]) for each, own in enumerate(members)]
    return [(own, Poset._from_covers(len(own), None, links)) for own, links in zip(members, inside, strict=True)]


def _entangled_facets(posets: list[Poset], limit: int) -> Array:
    """The cone is a direct sum with one term per choice of a connected component in each mode."""
    pieces, shape = [_components(poset) for poset in posets], [len(poset) for poset in posets]
    if all(len(each) == 1 for each in pieces):
        return hull(product_rays(posets, limit), limit)
    blocks: list[Array] = []
    for choice in itertools.product(*pieces):
        own = facets([poset for _, poset in choice], limit=limit)
        check_limit(limit, sum(map(len, blocks)) + len(own), "facets", math.prod(shape))
        blocks.append(np.zeros((len(own), *shape), np.int64))
        cells: Any = np.ix_(*(members for members, _ in choice))
        blocks[-1][:, *cells] = own
    return np.concatenate(blocks).reshape(-1, math.prod(shape))


def integer_facet(normal: Array, rays: Array) -> Array | None:
    """The coprime integers that `normal` approximates, if they are a facet of the rays' cone."""
    ratios = [Fraction(value).limit_denominator(10_000) for value in normal / abs(normal).max()]
    multiple = math.lcm(*(ratio.denominator for ratio in ratios))
    if multiple > 2**40:
        return None
    exact = np.array([int(ratio * multiple) for ratio in ratios])
    slack = rays @ exact
    return exact if slack.min() == 0 and np.linalg.matrix_rank(rays[slack == 0]) == len(exact) - 1 else None
