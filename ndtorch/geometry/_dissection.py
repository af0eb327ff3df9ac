"""Solving I + D' W D, for the facets D of a product of orders and any positive weights W, by SciPy's sparse solver.

Nested dissection (George 1973) numbers the cells so that the factor stays sparse: a cut through the table comes after
the two parts that it separates.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .._base.types import Array
from ._common import check_limit

_LEAF = 32  # cells; fewer are not cut again
_FILL = 8  # entries of the factor, per squared cell of the widest cut


class NormalEquations:
    """`differences` are the modes' sparse, lower-triangular matrices, and `facets` is their Kronecker product."""

    def __init__(self, differences: Sequence[Any], facets: Any, limit: int) -> None:
        shape = [each.shape[0] for each in differences]
        reaches = [np.maximum.reduceat(each.indices, each.indptr[:-1]) for each in (d.tocsc() for d in differences)]
        parts = list(_dissect(np.indices(shape).reshape(len(shape), -1), reaches))
        self.widest_cut = max(part.shape[1] for part in parts)
        check_limit(limit, self.widest_cut, "rows of a dense matrix", _FILL * self.widest_cut)
        self._order = np.ravel_multi_index(tuple(np.hstack(parts)), shape)
        self._facets = scipy.sparse.csc_array(facets[:, self._order])
        self._identity = scipy.sparse.eye_array(math.prod(shape))

    def factor(self, weights: Array) -> bool:
        """Returns whether the matrix was positive definite to rounding."""
        matrix = self._facets.T @ scipy.sparse.diags_array(weights) @ self._facets
        matrix = matrix + scipy.sparse.diags_array(1e-15 * matrix.diagonal()) + self._identity
        try:
            self._factor = splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool((self._factor.U.diagonal() > 0).all())

    def solve(self, right_side: Array) -> Array:
        solution = np.empty_like(right_side)
        solution[self._order] = self._factor.solve(right_side[self._order])
        return solution


def _dissect(cells: Array, reaches: Sequence[Array]) -> Iterator[Array]:
    """Groups of (modes, count) cells, in the order of elimination. `reaches` gives each element's last neighbour."""
    if cells.shape[1] <= _LEAF:
        yield cells
        return
    low, high = cells.min(1), cells.max(1)
    mode = int((high - low).argmax())
    middle = (low[mode] + high[mode]) // 2
    beyond = cells[mode] > middle
    cut = ~beyond & (reaches[mode][cells[mode]] > middle)
    yield from _dissect(cells[:, ~beyond & ~cut], reaches)
    yield from _dissect(cells[:, beyond], reaches)
    yield cells[:, cut]
