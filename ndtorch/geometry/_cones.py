"""One order cone: its extreme rays, its facets and its colliders."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse

from .._base.types import Array
from .._orders import graph
from .._orders.poset import Poset
from ._common import LIMIT, check_limit, check_poset, most_items, read_posets


def closure(size: int, edges: Array, own: Sequence[int] | None = None) -> list[int]:
    """For each element, the union of the bit sets `own` over everything at or above it. By default, its upset."""
    sets = [1 << element for element in range(size)] if own is None else list(own)
    for lower, upper in edges[:, np.argsort(-graph.levels(size, edges)[edges[0]])].T.tolist():
        sets[lower] |= sets[upper]
    return sets


def indicators(sets: Sequence[int], size: int) -> Array:
    packed = np.frombuffer(b"".join(each.to_bytes(size // 8 + 1, "little") for each in sets), np.uint8)
    return np.unpackbits(packed.reshape(len(sets), size // 8 + 1), 1, size, "little").astype(np.int64)


def _covered(poset: Poset) -> list[int]:
    below = [0] * len(poset)
    for lower, upper in poset.edges.T.tolist():
        below[upper] |= 1 << lower
    return below


def connected_upsets(poset: Poset) -> Iterator[int]:
    """Each once, as a bit set, at the cost of a few set operations apiece.

    A connected upset grows by an element that one of its members covers, with everything above that element.
    Each such element is either taken, or barred along with everything below it. No branch is a dead end.
    """
    size, edges = len(poset), poset.edges.numpy()
    up, down, border = closure(size, edges), closure(size, edges[::-1]), closure(size, edges, _covered(poset))
    stack = [(0, (1 << size) - 1, 0)]  # members, candidates, barred
    while stack:
        members, candidates, barred = stack.pop()
        if choices := candidates & ~members & ~barred:
            element = (choices & -choices).bit_length() - 1
            stack.append((members, candidates, barred | down[element]))
            stack.append((members | up[element], (candidates if members else 0) | border[element], barred))
        elif members:
            yield members


def extreme_rays(poset: Poset, *, limit: int = LIMIT) -> Array:
    """The extreme rays of the order cone: the 0/1 indicator of each connected upset, one per row."""
    size = len(check_poset(poset))
    check_limit(limit, size, "extreme rays", size)
    upsets = list(itertools.islice(connected_upsets(poset), most_items(limit, size) + 1))
    check_limit(limit, len(upsets), "extreme rays", size)
    return indicators(upsets, size)


def colliders(poset: Poset, *, limit: int = LIMIT) -> list[tuple[Hashable, Hashable, Hashable]]:
    """Every (a, b, c), by label, in which c covers both a and b."""
    edges, labels = check_poset(poset).edges.numpy(), poset.labels
    check_limit(limit, sum(math.comb(count, 2) for count in np.bincount(edges[1]).tolist()), "colliders")
    offsets, covered = graph.adjacency(len(poset), edges[::-1])
    return [
        (labels[a], labels[b], labels[c])
        for c in range(len(poset))
        for a, b in itertools.combinations(covered[offsets[c] : offsets[c + 1]], 2)
    ]


def is_simplicial(poset: Poset) -> bool:
    """Whether the order cone has only as many rays as dimensions, which is when there is no collider."""
    return check_poset(poset).is_simplicial


def differences(poset: Poset) -> Any:
    """The cone's facets as sparse rows: a minimal element's value, or the rise along a covering edge.

    Rows are sorted by their upper element. For a simplicial poset this is the inverse Möbius matrix.
    """
    lower, upper = poset.edges.numpy()
    tops = np.concatenate([upper, np.setdiff1d(np.arange(len(poset)), upper)])
    rows = np.argsort(np.argsort(tops, kind="stable"))
    entries = np.repeat([1, -1], [len(tops), len(lower)])
    where = np.concatenate([rows, rows[: len(lower)]]), np.concatenate([tops, lower])
    return scipy.sparse.csr_array((entries, where), shape=(len(tops), len(poset)))


def finite_rank_share(shape: Sequence[int], *, limit: int = LIMIT) -> Fraction:
    """The share, by volume, of monotone tensors with entries in [0, 1] that have a finite ND rank, on chains.

    They form a unimodular simplex, and the order polytope is made of one such per linear extension of the grid.
    """
    chains = read_posets(["increasing"] * len(shape), shape)
    size = math.prod(shape)
    check_limit(limit, size, "downsets", size)
    below = _covered(math.prod(chains[1:], start=chains[0]))
    ways, visited = Counter({0: 1}), 0
    for _ in range(size):
        ways, smaller = Counter(), ways
        for taken, count in smaller.items():
            for element, needed in enumerate(below):
                if not taken >> element & 1 and needed & taken == needed:
                    ways[taken | 1 << element] += count
            check_limit(limit, visited + len(ways), "downsets", size)
        visited += len(ways)
    return Fraction(1, ways.total())
