"""The facets of a cone from its rays, by the double description method in integers.

These cones are too degenerate for Qhull, which does not end on colliders of 3 and 5 elements. Nor can it be
stopped at a limit. The libraries that suit them (cdd, Normaliz, PPL) are under the GPL.
"""

import numpy as np

from .._base.types import Array
from ._common import LimitError, check_limit

_COMPARISONS_PER_ITEM = 25_000
_BLOCK = 1 << 16  # comparisons at a time


def hull(rays: Array, limit: int) -> Array:
    """Of 0/1 rays that span their space. Each facet's normal is a row of coprime integers.

    The rays are taken in turn. `normals` are the facets of those taken so far, within their span, and `lines` is
    a basis of what is orthogonal to them all (Fukuda and Prodon 1996).
    """
    rays, dimension = rays[np.lexsort(rays.T)].astype(np.int64), rays.shape[1]
    check_limit(limit, dimension, "facets", dimension)
    lines, normals, work = np.eye(dimension, dtype=np.int64), np.empty((0, dimension), np.int64), _Work(limit)
    for taken, ray in enumerate(rays):
        work.add(normals.size + lines.size)
        slack, slopes = normals @ ray, lines @ ray
        if slopes.any():
            pivot = np.flatnonzero(slopes)[0]
            line, slope = lines[pivot] * np.sign(slopes[pivot]), abs(slopes[pivot])
            lines = _coprime(np.delete(slope * lines - np.outer(slopes, line), pivot, 0))
            normals = _coprime(np.vstack([slope * normals - np.outer(slack, line), line]))
        elif (slack < 0).any():
            work.add(len(normals) * taken)
            touches = normals.astype(np.float64) @ rays[:taken].T == 0
            above, below = _adjacent(touches, slack, dimension - len(lines) - 2, work)
            check_limit(limit, int((slack >= 0).sum()) + len(above), "facets of a partial hull", dimension)
            between = slack[above, None] * normals[below] - slack[below, None] * normals[above]
            normals = np.vstack([normals[slack >= 0], _coprime(between)])
    return np.unique(normals, axis=0)


class _Work:
    def __init__(self, limit: int) -> None:
        self.limit, self.done = limit, 0

    def add(self, comparisons: int) -> None:
        self.done += comparisons
        if self.done > _COMPARISONS_PER_ITEM * self.limit:
            raise LimitError(
                f"this hull takes more than {_COMPARISONS_PER_ITEM:,} comparisons times limit={self.limit:,}; "
                "raise limit to go on, or use has_finite_rank, which needs no facets"
            )


def _adjacent(touches: Array, slack: Array, ridge: int, work: _Work) -> tuple[Array, Array]:
    """Pairs of facets, of positive and negative slack, whose common rays no third facet touches.

    `touches` is (facets, rays). Such a pair has at least `ridge` common rays, which rules most pairs out.
    """
    above, below = np.flatnonzero(slack > 0), np.flatnonzero(slack < 0)
    packed = np.packbits(np.pad(touches, ((0, 0), (0, -touches.shape[1] % 64))), axis=1)
    words = np.ascontiguousarray(packed).view(np.uint64).T.copy()  # (words, facets): a comparison spans 64 rays
    work.add(len(above) * len(below) * len(words))
    pairs: list[Array] = [np.empty((2, 0), np.int64)]
    lower, step = words[:, None, below], max(1, _BLOCK // words.size)
    for start in range(0, len(above), step):
        shared = np.bitwise_count(words[:, above[start : start + step], None] & lower).sum(0, np.int32)
        rows, columns = np.nonzero(shared >= ridge)
        work.add(len(rows) * words.size)
        candidates = np.stack([above[start + rows], below[columns]])
        for pair in np.split(candidates, range(step, len(rows), step), axis=1):
            common = (words[:, pair[0]] & words[:, pair[1]])[..., None]
            pairs.append(pair[:, np.count_nonzero((common & words[:, None] == common).all(0), axis=1) == 2])
    first, second = np.hstack(pairs)
    return first, second


def _coprime(rows: Array) -> Array:
    rows = rows // np.gcd.reduce(rows, axis=1, keepdims=True)
    if abs(rows).max(initial=0) > 1 << 24:
        raise OverflowError("the facets' coefficients outgrow 64-bit arithmetic")
    return rows
