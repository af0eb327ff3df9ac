"""Solving I + D' W D, for the facets D of a product of orders and any positive weights W.

Nested dissection (George 1973) numbers the cells so that the Cholesky factor stays sparse: a cut through the table
comes after the two parts that it separates. At 200 x 300, SciPy's banded and sparse solvers take three times as long.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._base.types import Array
from ._common import Deadline, check_limit

_LEAF = 32  # cells; fewer are not cut again


class NormalEquations:
    """`differences` are the modes' sparse, lower-triangular matrices, and `facets` is their Kronecker product."""

    def __init__(self, differences: Sequence[Any], facets: Any, limit: int, deadline: Deadline) -> None:
        from .._backends.cpu.supernodes import Supernodes  # numba is slow to import

        shape = [each.shape[0] for each in differences]
        reaches = [np.maximum.reduceat(each.indices, each.indptr[:-1]) for each in (d.tocsc() for d in differences)]
        parts = [part for part in _dissect(np.indices(shape).reshape(len(shape), -1), reaches) if part.size]
        self._order = np.ravel_multi_index(tuple(np.hstack(parts)), shape)
        arranged = facets[:, self._order]
        heights = np.array([part.shape[1] for part in parts])
        rows, owners = _starts(heights), np.repeat(np.arange(len(parts)), heights)
        columns = _columns_of_supernodes(abs(arranged).T @ abs(arranged), rows, owners, limit, deadline)
        widths = np.array([len(each) for each in columns])
        self._layout = Supernodes(rows, _starts(widths), np.concatenate(columns), _starts(heights * widths), owners)
        self.operations = int(heights @ widths**2)  # to factor it, at most
        self._values = np.empty(self._layout.panels[-1])
        self._scratch = np.empty(widths.max()), np.empty(widths.max(), np.int64)
        self._diagonal = self._places(np.arange(len(owners)), np.arange(len(owners)))
        self._filled, self._entries = self._assembly(arranged.tocsr())

    def _places(self, rows: Array, columns: Array) -> Array:
        """Where entries of the upper triangle are stored."""
        layout, size = self._layout, len(self._order)
        widths, nodes = np.diff(layout.starts), layout.owners[rows]
        keys = np.repeat(np.arange(len(widths)), widths) * size + layout.columns
        across = np.searchsorted(keys, nodes * size + columns) - layout.starts[nodes]
        return layout.panels[nodes] + (rows - layout.rows[nodes]) * widths[nodes] + across

    def _assembly(self, facets: Any) -> tuple[Array, Any]:
        """The places of the entries of D' W D, and the sparse matrix that takes the weights to those entries."""
        facets.sort_indices()
        owners = np.repeat(np.arange(facets.shape[0]), np.diff(facets.indptr))
        pairs = [
            np.flatnonzero(owners[: len(owners) - gap] == owners[gap:]) for gap in range(np.bincount(owners).max())
        ]
        left, right = np.concatenate(pairs), np.concatenate([each + gap for gap, each in enumerate(pairs)])
        filled, entry = np.unique(self._places(facets.indices[left], facets.indices[right]), return_inverse=True)
        return filled, scipy.sparse.csr_array((facets.data[left] * facets.data[right], (entry, owners[left])))

    def factor(self, weights: Array) -> bool:
        """Returns whether the matrix was positive definite to rounding."""
        from .._backends.cpu import supernodes, threads

        values = self._values
        values.fill(0)
        values[self._filled] = self._entries @ weights
        values[self._diagonal] = values[self._diagonal] * (1 + 1e-15) + 1
        threads.run(supernodes.factor, 1, 0, self._layout, values, *self._scratch)
        return bool(np.isfinite(values[self._diagonal]).all())

    def solve(self, right_side: Array) -> Array:
        from .._backends.cpu import supernodes, threads

        vector, solution = right_side[self._order], np.empty_like(right_side)
        threads.run(supernodes.solve, 1, 0, self._layout, self._values, vector, self._scratch[0])
        solution[self._order] = vector
        return solution


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], lengths.cumsum()])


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


def _columns_of_supernodes(matrix: Any, rows: Array, owners: Array, limit: int, deadline: Deadline) -> list[Array]:
    """Each supernode has the columns of its own rows, and those that earlier ones pass on to it as fill."""
    matrix = matrix.tocsr()
    inherited: list[list[Array]] = [[] for _ in rows[1:]]
    columns, entries = [], 0
    for first, stop, fill in zip(rows[:-1].tolist(), rows[1:].tolist(), inherited, strict=True):
        deadline.check()
        reached = np.concatenate([matrix.indices[matrix.indptr[first] : matrix.indptr[stop]], *fill])
        later = np.unique(reached[reached >= stop])
        if len(later):
            inherited[owners[later[0]]].append(later)
        columns.append(np.concatenate([np.arange(first, stop), later]))
        entries += (stop - first) * len(columns[-1])
        check_limit(limit, len(columns), "blocks of a matrix", entries // len(columns))
    return columns
