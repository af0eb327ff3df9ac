"""Listed cells, sorted by their index in one mode, so that each output row is summed in registers by one task.

A table has a padded row for every element of the other modes, and `others` points into it. A task is one table's
range of output rows, and `cuts` gives ranges with about equally many cells.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..._base.types import Array
from .compiler import at, helper, kernel
from .divergence import divergence, terms, weigh
from .matrices import clear, multiply, scratch
from .vectors import LANES, Vector, load, load_some, ones_before, splat, store, total

PANEL = 2 * LANES  # columns per table of an MTTKRP: few enough that the table stays in cache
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


class _Space(NamedTuple):
    rows: Array  # (batch, padded rank): each cell's product of its other modes' rows
    scaled: Array  # the same shape
    slopes: Array  # (batch,): first the model
    bends: Array
    sums: Array  # (lines + 1, padded rank): a row's second term, and then its first


@register_jitable
def _new_space(rank: int, lines: int) -> _Space:
    rows, terms = scratch(2 * _BATCH, rank), scratch(2, _BATCH)
    return _Space(rows[:_BATCH], rows[_BATCH:], terms[0], terms[1], scratch(lines + 1, rank))


@helper()
def _write_models(others: Array, start: int, count: int, table: Array, own: Array, rows: Array, models: Array) -> None:
    """For `count` cells from `start` on: the product of their other modes' rows, and its dot with `own`."""
    for c in range(0, len(own), LANES):
        coefficients = load(own, c)
        for k in range(at(count)):
            cell = at(start) + k
            product = load(table, (others[0, cell], c)) if len(others) else splat(1.0)
            if len(others) > 1:
                product *= load(table, (others[1, cell], c))
                for mode in range(2, len(others)):
                    product *= load(table, (others[mode, cell], c))
            store(rows, (k, c), product)
            models[k] = total(product * coefficients) + (models[k] if c else 0.0)


@helper()
def _read_cells(cells: Cells, start: int, count: int, ones: Vector) -> tuple[Vector, Vector]:
    values = load_some(cells.values, start, count)
    return values, load_some(cells.weights, start, count) if len(cells.weights) else ones


@helper()
def _sum_divergence(cells: Cells, piece: int, table: Array, own: Array, beta: float, space: _Space, out: Array) -> None:
    for row in range(cells.cuts[piece], cells.cuts[piece + 1]):
        sums = splat(0.0)
        for start in range(cells.starts[row], cells.starts[row + 1], _BATCH):
            count = min(_BATCH, cells.starts[row + 1] - start)
            _write_models(cells.others, start, count, table, own[row], space.rows, space.slopes)
            for k in range(0, count, LANES):
                x, weight = _read_cells(cells, start + k, count - k, ones_before(count - k))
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
        _sum_divergence(cells, piece, factors.tables[restart], factors.own[restart], beta, space, out[restart])


@helper()
def _contract_terms(
    cells: Cells, piece: int, factors: Rows, restart: int, beta: float, majorant: bool, space: _Space, out: Array
) -> None:
    """A row's second term is `scaled.T @ rows`, where `scaled` is the cells' terms times their rows, or those alone."""
    rows, scaled, slopes, bends, sums = space
    rank, lines = factors.rank, len(sums) - 1
    for row in range(cells.cuts[piece], cells.cuts[piece + 1]):
        if cells.starts[row] == cells.starts[row + 1]:
            continue
        clear(sums)
        for start in range(cells.starts[row], cells.starts[row + 1], _BATCH):
            count = min(_BATCH, cells.starts[row + 1] - start)
            _write_models(cells.others, start, count, factors.tables[restart], factors.own[restart, row], rows, slopes)
            for k in range(0, count, LANES):
                x, weight = _read_cells(cells, start + k, count - k, splat(1.0))
                slope, bend = terms(beta, majorant, x, load(slopes, k))
                if cells.zeros:  # Poisson: a zero has a slope and a denominator of one, and nothing else
                    slope, bend = (slope, splat(0.0)) if majorant else (slope - 1.0, bend)
                store(slopes, k, weigh(slope, weight))
                store(bends, k, weigh(bend, weight))
            for c in range(0, rank, LANES):
                first_term = load(sums, (lines, c))
                for k in range(at(count)):
                    product = load(rows, (k, c))
                    first_term += slopes[k] * product
                    store(scaled, (k, c), bends[k] * (splat(1.0) if majorant else product))
                store(sums, (lines, c), first_term)
            multiply(sums, scaled[:count, :lines].T, rows, 1.0)
        pair = 2 * rank
        for r in range(rank):
            out[r, at(row)] = sums[lines, r]
            out[at(rank + r), at(row)] = sums[0 if majorant else r, r]
            for s in range(0 if majorant else r):
                out[at(pair + s), at(row)] = sums[r, s]
            pair += r


@kernel()
def contract_terms(first: int, last: int, cells: Cells, factors: Rows, beta: float, majorant: bool, out: Array) -> None:
    """`out` is (restarts, rank + width, size): the first term's MTTKRP, and then the second's, or its packed pairs."""
    space = _new_space(factors.rank, 1 if majorant else factors.rank)
    for task in range(first, last):
        restart, piece = divmod(task, len(cells.cuts) - 1)
        _contract_terms(cells, piece, factors, restart, beta, majorant, space, out[restart])
