"""Contractions over stored cells. The model and its derivatives stay in registers, and no sum is atomic.

A program takes one restart's share of one row of the factor, and walks that row's cells, CELLS at a time. For each, it
gathers the other modes' rows, whose product is a vector l. With those vectors as the rows of L, and the factor's row a,

    m = L a,    gradient += L' (w d'(x, m)),    Hessian += L' diag(w d''(x, m)) L.

The last is a `tl.dot`. At a high rank the sums are cut into `panels`, each with a program of its own:

    +---+
    | 0 |            Of the Hessian, a panel is a square of COLUMNS a side, in its lower triangle. Those on the diagonal
    +---+---+        also sum the gradient. Of the other outputs, it is COLUMNS entries.
    | 1 | 2 |
    +---+---+

Rows are cut into `parts` where they are too few to fill the device. `out` is (parts, restarts, width, size), and the
caller sums over its first axis.
"""

import triton
import triton.language as tl

from .cells import DIAGONAL, LOSS, MAJORANT, MTTKRP, TERMS, loss_of_cells, terms_of_cells


@triton.jit
def _vectors(
    table: tl.tensor,
    stride: tl.tensor,
    indices: tl.tensor,
    cells: tl.tensor,
    columns: tl.tensor,
    MODES: tl.constexpr,
) -> tl.tensor:
    """Some columns of L, as (columns, CELLS), so that a cell has one thread.

    `indices` points at the cells' rows in the first of the other modes.
    """
    vectors = tl.full((columns.shape[0], indices.shape[0]), 1.0, table.dtype.element_ty)
    for mode in tl.static_range(MODES):
        vectors *= tl.load(table + (tl.load(indices + mode * cells).to(tl.int64) * stride)[None, :] + columns[:, None])
    return vectors


@triton.jit(
    do_not_specialize=["restarts", "parts", "panels", "width", "rank", "size", "cells"],
    do_not_specialize_on_alignment=["own", "others", "values", "weights"],
)
def sparse_kernel(
    own: tl.tensor,
    table: tl.tensor,
    starts: tl.tensor,
    others: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    numbers: tl.tensor,
    out: tl.tensor,
    restarts: tl.int32,
    parts: tl.int32,
    panels: tl.int32,
    width: tl.int32,
    rank: tl.int32,
    size: tl.int64,
    cells: tl.int64,
    FORMULA: tl.constexpr,
    BETA: tl.constexpr,
    OUTPUT: tl.constexpr,
    WEIGHTED: tl.constexpr,
    ZEROS: tl.constexpr,
    MODES: tl.constexpr,
    PRECISION: tl.constexpr,
    WHOLE_RANK: tl.constexpr,
    CELLS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """`table` is (rows, restarts, rank): the other MODES' factors, into which `others` (MODES, cells) points.

    `numbers` holds the loss's parameter. WHOLE_RANK says that the rank is at most COLUMNS.
    """
    dtype: tl.constexpr = own.dtype.element_ty
    program = tl.program_id(0)  # restarts are neighbours, so that they find the data in the cache
    restart, panel = (program % restarts).to(tl.int64), program // restarts % panels
    part, row = program // restarts // panels % parts, program // restarts // panels // parts
    own += restart * rank * size + row
    table += restart * rank
    parameter, stride = tl.load(numbers), restarts * rank
    down, across = panel, panel
    if OUTPUT == TERMS:
        down = 0 * panel
        while across > down:
            down += 1
            across -= down

    # An index beyond the end reads the last element again. It gets no weight, or its sums are not stored.
    high, low = down * COLUMNS + tl.arange(0, COLUMNS), across * COLUMNS + tl.arange(0, COLUMNS)
    coefficients = tl.load(own + high * size, high < rank, 0.0)
    losses, first = tl.zeros((CELLS,), tl.float64), tl.zeros((COLUMNS, CELLS), dtype)
    second = tl.zeros((COLUMNS, COLUMNS if OUTPUT == TERMS else CELLS), dtype)
    start = tl.load(starts + row)
    count = tl.load(starts + row + 1) - start
    stop = start + count * (part + 1) // parts
    for chunk in range(start + count * part // parts, stop, CELLS):
        wanted = chunk + tl.arange(0, CELLS)
        cell = tl.minimum(wanted, stop - 1)
        vectors = _vectors(table, stride, others + cell, cells, tl.minimum(high, rank - 1), MODES)
        value, weight = tl.load(values + cell).to(dtype), (wanted < stop).to(dtype)
        if OUTPUT == MTTKRP:
            first += vectors * (value * weight)[None, :]
        else:
            if WEIGHTED:
                weight *= tl.load(weights + cell).to(dtype)
            if WHOLE_RANK:
                terms = vectors * coefficients[:, None]
            else:
                terms = tl.zeros((COLUMNS, CELLS), dtype)
                for column in range(0, rank, COLUMNS):
                    some = column + tl.arange(0, COLUMNS)
                    gathered = _vectors(table, stride, others + cell, cells, tl.minimum(some, rank - 1), MODES)
                    terms += gathered * tl.load(own + some * size, some < rank, 0.0)[:, None]
            model = tl.sum(terms, 0)
            if OUTPUT == LOSS:
                losses += loss_of_cells(value, model, weight, parameter, FORMULA, BETA, ZEROS).to(tl.float64)
            else:
                d1, d2 = terms_of_cells(value, model, weight, parameter, FORMULA, BETA, OUTPUT == MAJORANT, ZEROS)
                first += vectors * d1[None, :]
                scaled = vectors * d2[None, :]
                if OUTPUT == TERMS:
                    if not WHOLE_RANK:
                        vectors = _vectors(table, stride, others + cell, cells, tl.minimum(low, rank - 1), MODES)
                    second = tl.dot(scaled, tl.trans(vectors), second, PRECISION, out_dtype=dtype)
                else:
                    second += scaled * vectors if OUTPUT == DIAGONAL else scaled

    out += (part * restarts + restart) * width * size + row
    if OUTPUT == LOSS:
        tl.store(out, tl.sum(losses, 0))
    else:
        tl.store(out + high * size, tl.sum(first, 1), (high < rank) & (down == across))
    if OUTPUT == TERMS:
        r, s = high[:, None], low[None, :]
        entry = tl.where(r == s, s, rank + r * (r - 1) // 2 + s)
        tl.store(out + (rank + entry) * size, second, (r < rank) & (s <= r))
    elif OUTPUT == MAJORANT or OUTPUT == DIAGONAL:  # noqa: SIM109  Triton compares constants one at a time
        tl.store(out + (rank + high) * size, tl.sum(second, 1), high < rank)
