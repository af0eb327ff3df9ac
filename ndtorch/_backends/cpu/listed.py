"""Listed cells, sorted by their index in one mode, so that each output row is summed in registers by one task.

A table has a padded row for every element of the other modes, and `others` points into it. A task is one table's
range of output rows, and `cuts` gives ranges with about equally many cells.
"""

from typing import NamedTuple

from numba.extending import register_jitable

from ..._base.types import Array
from .access import load, load_some, store, transpose_block
from .compiler import at, helper, kernel
from .divergence import divergence, terms, weigh
from .matrices import padded, scratch
from .vectors import LANES, Vector, ones_before, splat, total

_BATCH = 64  # cells whose terms are made together


class Cells(NamedTuple):
    starts: Array  # (size + 1,): where each output row's cells begin
    others: Array  # (other modes, cells)
    values: Array
    weights: Array  # empty if there are none
    zeros: bool  # whether to subtract the term that a zero would have
    cuts: Array


class Rows(NamedTuple):
    """The factors, with the rank along the padded last axis."""

    tables: Array  # (restarts, rows of the other modes, padded rank)
    own: Array  # (restarts, size, padded rank)
    rank: int


class _Space(NamedTuple):
    rows: Array  # (batch, padded rank): each cell's product of its other modes' rows
    columns: Array  # the same, transposed, so that a vector holds eight cells
    slopes: Array  # (batch,): first the model
    bends: Array
    sums: Array  # (rows of the result, lanes): an output row's terms, still to be added across the lanes


@register_jitable
def _new_space(rank: int, results: int) -> _Space:
    lines = scratch(padded(rank) + 2, _BATCH + LANES)  # rows a power of two apart would collide in the cache
    return _Space(scratch(_BATCH, rank), lines[2:], lines[0], lines[1], scratch(results, LANES))


@helper(inline=True)
def _write_models(others: Array, start: int, count: int, table: Array, own: Array, rank: int, space: _Space) -> None:
    """Fill in `columns` and the model, for `count` cells from `start` on. Zeros pad them to whole vectors."""
    rows, columns, models = space.rows, space.columns, space.slopes
    for c in range(0, rank, LANES):
        if len(others) == 2:
            for k in range(at(count)):
                cell = at(start) + k
                store(rows, (k, c), load(table, (others[0, cell], c)) * load(table, (others[1, cell], c)))
        else:
            for k in range(at(count)):
                product = load(table, (others[0, at(start) + k], c)) if len(others) else splat(1.0)
                for mode in range(1, len(others)):
                    product *= load(table, (others[mode, at(start) + k], c))
                store(rows, (k, c), product)
        for k in range(count, padded(count)):
            store(rows, (k, c), 0.0)
        for k in range(0, count, LANES):
            transpose_block(rows, columns, k, c)
    for k in range(0, count, 2 * LANES):
        near = far = splat(0.0)
        for r in range(at(rank)):
            near, far = near + own[r] * load(columns, (r, k)), far + own[r] * load(columns, (r, k + LANES))
        store(models, k, near)
        store(models, k + LANES, far)


@helper()
def _read_cells(cells: Cells, start: int, count: int) -> tuple[Vector, Vector]:
    """Values and weights. Lanes beyond `count` get no weight."""
    values = load_some(cells.values, start, count)
    return values, load_some(cells.weights, start, count) if len(cells.weights) else ones_before(count)


@helper()
def _sum_divergence(
    cells: Cells, piece: int, factors: Rows, restart: int, beta: float, space: _Space, out: Array
) -> None:
    table, own = factors.tables[restart], factors.own[restart]
    for row in range(cells.cuts[piece], cells.cuts[piece + 1]):
        sums = splat(0.0)
        for start in range(cells.starts[row], cells.starts[row + 1], _BATCH):
            count = min(_BATCH, cells.starts[row + 1] - start)
            _write_models(cells.others, start, count, table, own[row], factors.rank, space)
            for k in range(0, count, LANES):
                x, weight = _read_cells(cells, start + k, count - k)
                model = load(space.slopes, k)
                term = divergence(beta, x, model)
                if cells.zeros:
                    term -= 0.5 * model * model if beta == 2 else model
                sums += weigh(term, weight)
        out[row] = total(sums)


@kernel()
def sum_divergence(first: int, last: int, cells: Cells, factors: Rows, beta: float, out: Array) -> None:
    """`out` is (restarts, size)."""
    space = _new_space(factors.rank, 0)
    for task in range(first, last):
        restart, piece = divmod(task, len(cells.cuts) - 1)
        _sum_divergence(cells, piece, factors, restart, beta, space, out[restart])


@helper(inline=True)
def _add_four_vectors(k: int, rank: int, majorant: bool, space: _Space) -> None:
    """Add the terms of 32 cells from `k` on to `sums`."""
    _, columns, slopes, bends, sums = space
    i, j, m, n = k, k + LANES, k + 2 * LANES, k + 3 * LANES
    pair = 2 * rank
    for r in range(rank):
        a, b, c, d = load(columns, (r, i)), load(columns, (r, j)), load(columns, (r, m)), load(columns, (r, n))
        first = load(sums, (r, 0)) + a * load(slopes, i) + b * load(slopes, j)
        store(sums, (r, 0), first + c * load(slopes, m) + d * load(slopes, n))
        w, x, y, z = a * load(bends, i), b * load(bends, j), c * load(bends, m), d * load(bends, n)
        if majorant:
            store(sums, (rank + r, 0), load(sums, (rank + r, 0)) + (w + x) + (y + z))
            continue
        store(sums, (rank + r, 0), load(sums, (rank + r, 0)) + w * a + x * b + y * c + z * d)
        for s in range(r):
            second = load(sums, (pair + s, 0)) + w * load(columns, (s, i)) + x * load(columns, (s, j))
            store(sums, (pair + s, 0), second + y * load(columns, (s, m)) + z * load(columns, (s, n)))
        pair += r


@helper(inline=True)
def _add_one_vector(k: int, rank: int, majorant: bool, space: _Space) -> None:
    _, columns, slopes, bends, sums = space
    pair = 2 * rank
    for r in range(rank):
        column = load(columns, (r, k))
        scaled = column * load(bends, k)
        store(sums, (r, 0), load(sums, (r, 0)) + column * load(slopes, k))
        store(sums, (rank + r, 0), load(sums, (rank + r, 0)) + (scaled if majorant else scaled * column))
        for s in range(0 if majorant else r):
            store(sums, (pair + s, 0), load(sums, (pair + s, 0)) + scaled * load(columns, (s, k)))
        pair += r


@helper()
def _contract_terms(
    cells: Cells, piece: int, factors: Rows, restart: int, beta: float, majorant: bool, space: _Space, out: Array
) -> None:
    table, own, rank = factors.tables[restart], factors.own[restart], factors.rank
    for row in range(cells.cuts[piece], cells.cuts[piece + 1]):
        for start in range(cells.starts[row], cells.starts[row + 1], _BATCH):
            count = min(_BATCH, cells.starts[row + 1] - start)
            _write_models(cells.others, start, count, table, own[row], rank, space)
            for k in range(0, count, LANES):
                x, weight = _read_cells(cells, start + k, count - k)
                slope, bend = terms(beta, majorant, x, load(space.slopes, k))
                if cells.zeros:  # Poisson: a zero has a slope and a denominator of one, and nothing else
                    slope, bend = (slope, splat(0.0)) if majorant else (slope - 1.0, bend)
                store(space.slopes, k, weigh(slope, weight))
                store(space.bends, k, weigh(bend, weight))
            in_fours = padded(count) & -(4 * LANES)
            for k in range(0, in_fours, 4 * LANES):
                _add_four_vectors(k, rank, majorant, space)
            for k in range(in_fours, count, LANES):
                _add_one_vector(k, rank, majorant, space)
        for result in range(len(out) if cells.starts[row] < cells.starts[row + 1] else 0):
            out[result, at(row)] = total(load(space.sums, (result, 0)))
            store(space.sums, (result, 0), 0.0)


@kernel()
def contract_terms(first: int, last: int, cells: Cells, factors: Rows, beta: float, majorant: bool, out: Array) -> None:
    """`out` is (restarts, rank + width, size): the first term's MTTKRP, and then the second's, or its packed pairs."""
    space = _new_space(factors.rank, out.shape[1])
    for task in range(first, last):
        restart, piece = divmod(task, len(cells.cuts) - 1)
        _contract_terms(cells, piece, factors, restart, beta, majorant, space, out[restart])
