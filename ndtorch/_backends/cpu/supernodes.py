"""The sparse Cholesky factorization A = U'U, by supernodes: runs of rows of U that share their columns.

A supernode's rows are stored as one dense, row-major panel. Its columns are its own rows' and then, in order, those of
later supernodes that it reaches. Those that it reaches must have room for all the fill that it causes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from .compiler import SUMS, at, compiling, helper, kernel


class Supernodes(NamedTuple):
    rows: Array  # (supernodes + 1,): where each one's rows begin
    starts: Array  # (supernodes + 1,): where its columns begin in `columns`
    columns: Array
    panels: Array  # (supernodes + 1,): where its panel begins among the values
    owners: Array  # (rows,): the supernode of each row


@helper(SUMS)
def _products_with_column(values: Array, panel: int, width: int, depth: int, column: int, out: Array) -> None:
    """Of the panel's first `depth` rows: the inner products of one column with itself and those after it."""
    count = at(width - column)
    for j in range(count):
        out[j] = 0.0
    for k in range(0, depth - 3, 4):
        a = at(panel + k * width + column)
        b, c, d = a + at(width), a + at(2 * width), a + at(3 * width)
        p, q, r, s = values[a], values[b], values[c], values[d]
        for j in range(count):
            out[j] += p * values[a + j] + q * values[b + j] + r * values[c + j] + s * values[d + j]
    for k in range(depth - depth % 4, depth):
        a = at(panel + k * width + column)
        p = values[a]
        for j in range(count):
            out[j] += p * values[a + j]


@helper()
def _eliminate(layout: Supernodes, node: int, values: Array, products: Array, places: Array) -> None:
    """Finish one supernode's rows, and subtract their products from the rows that they reach."""
    rows, starts, columns, panels, owners = layout
    start, panel = starts[node], panels[node]
    height, width = rows[node + 1] - rows[node], starts[node + 1] - start
    target = node
    for i in range(width):
        _products_with_column(values, panel, width, min(i, height), i, products)
        if i < height:
            diagonal = at(panel + i * width + i)
            pivot = values[diagonal] - products[0]
            scale = 1 / math.sqrt(pivot) if pivot > 0 else math.nan
            for j in range(at(width - i)):
                values[diagonal + j] = (values[diagonal + j] - products[j]) * scale
            continue
        row = columns[start + i]
        if owners[row] != target:
            target, place = owners[row], 0
            for j in range(i, width):
                while columns[starts[target] + place] < columns[start + j]:
                    place += 1
                places[j] = place
        line = panels[target] + (row - rows[target]) * (starts[target + 1] - starts[target])
        for j in range(at(width - i)):
            values[at(line + places[at(i) + j])] -= products[j]


@kernel()
def factor(first: int, last: int, layout: Supernodes, values: Array, products: Array, places: Array) -> None:
    """Turn A's upper triangle into U, in one task. NaN marks a failed pivot. The last two are rows of scratch."""
    for _ in range(first, last):
        for node in range(len(layout.rows) - 1):
            _eliminate(layout, node, values, products, places)


@helper(SUMS)
def _substitute(values: Array, panel: int, height: int, width: int, is_forward: bool, part: Array) -> None:
    """`part` has the unknowns of one supernode's columns."""
    for turn in range(height):
        i = turn if is_forward else height - 1 - turn
        line, value = at(panel + i * width), part[i]
        if is_forward:
            value /= values[line + at(i)]
            for j in range(at(i + 1), at(width)):
                part[j] -= value * values[line + j]
        else:
            for j in range(at(i + 1), at(width)):
                value -= part[j] * values[line + j]
            value /= values[line + at(i)]
        part[i] = value


@kernel()
def solve(first: int, last: int, layout: Supernodes, values: Array, vector: Array, part: Array) -> None:
    """Replace `vector` by the solution of U'U x = vector, in one task. `part` is a row of scratch."""
    rows, starts, columns, panels, _ = layout
    count = len(rows) - 1
    for turn in range(2 * count * first, 2 * count * last):
        node = turn if turn < count else 2 * count - 1 - turn
        start, width = starts[node], starts[node + 1] - starts[node]
        for j in range(width):
            part[j] = vector[at(columns[start + j])]
        _substitute(values, panels[node], rows[node + 1] - rows[node], width, turn < count, part)
        for j in range(width):
            vector[at(columns[start + j])] = part[j]


def compile_ahead() -> None:
    integers, reals = np.zeros(1, np.int64), np.zeros(1)
    layout = Supernodes(*[integers] * 5)
    with compiling():
        factor(0, 0, layout, reals, reals, integers)
        solve(0, 0, layout, reals, reals, reals)
