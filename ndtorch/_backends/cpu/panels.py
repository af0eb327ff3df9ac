"""The MTTKRP of listed cells, laid out as in `listed`. The columns of all restarts go in panels, along the lanes."""

import numpy as np

from ..._base.types import Array
from .access import load, store
from .compiler import at, helper, kernel
from .listed import Cells
from .vectors import LANES, splat

PANEL = 2 * LANES  # columns per table of an MTTKRP: few enough that the table stays in cache


@kernel()
def to_panels(first: int, last: int, columns: Array, start: int, tables: Array) -> None:
    """Transpose (columns, size) into the rows from `start` on of (panels, rows, PANEL). A task is a panel."""
    for panel in range(first, last):
        own = columns[panel * PANEL : (panel + 1) * PANEL]
        for row in range(own.shape[1]):
            for c in range(len(own)):
                tables[panel, at(start + row), c] = own[c, row]


@helper()
def _mttkrp(cells: Cells, piece: int, table: Array, sums: Array, out: Array) -> None:
    """With one or two other modes spelled out, a cell costs no branch. Two cells at a time hide an add's latency."""
    starts, others, values = cells.starts, cells.others, cells.values
    for row in range(cells.cuts[piece], cells.cuts[piece + 1]):
        first, stop = starts[row], starts[row + 1]
        near = far = splat(0.0)
        if len(others) == 1:
            odd_near = odd_far = splat(0.0)
            for cell in range(at(first), at(max(stop - 1, first)), at(2)):
                j, k, x, y = others[0, cell], others[0, cell + at(1)], values[cell], values[cell + at(1)]
                near, far = near + x * load(table, (j, 0)), far + x * load(table, (j, LANES))
                odd_near, odd_far = odd_near + y * load(table, (k, 0)), odd_far + y * load(table, (k, LANES))
            near, far, first = near + odd_near, far + odd_far, stop - (stop - first) % 2
        elif len(others) == 2:
            for cell in range(at(first), at(stop)):
                j, k = others[0, cell], others[1, cell]
                near += values[cell] * load(table, (j, 0)) * load(table, (k, 0))
                far += values[cell] * load(table, (j, LANES)) * load(table, (k, LANES))
            first = stop
        for cell in range(at(first), at(stop)):
            near_term = far_term = splat(values[cell])
            for mode in range(len(others)):
                near_term *= load(table, (others[mode, cell], 0))
                far_term *= load(table, (others[mode, cell], LANES))
            near, far = near + near_term, far + far_term
        store(sums, 0, near)
        store(sums, LANES, far)
        for c in range(len(out)):
            out[c, at(row)] = sums[c]


@kernel()
def mttkrp(first: int, last: int, cells: Cells, tables: Array, out: Array) -> None:
    """`tables` comes from `to_panels`, and `out` is (columns, size). The columns are those of all restarts."""
    sums = np.empty(PANEL)
    for task in range(first, last):
        panel, piece = divmod(task, len(cells.cuts) - 1)
        _mttkrp(cells, piece, tables[panel], sums, out[panel * PANEL : (panel + 1) * PANEL])
