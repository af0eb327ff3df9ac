"""Contractions over cells, fused: the model and its terms stay in registers, and no sum is atomic.

A program takes one restart's share of one output row. It walks that row's cells BLOCK at a time, with the rank along
a second axis, padded to RANK. Rows are cut into `parts` shares where they are too few to fill the device, and `out`
is (parts, restarts, width, size), whose leading axis the caller sums.

OUTPUT says what the width holds: the LOSS; the MTTKRP of the values; the gradient and the packed Hessian, which are the
TERMS; the gradient and that Hessian's DIAGONAL; or the MTTKRPs of both terms of the MAJORANT.
"""

import triton
import triton.language as tl

from .cells import terms_of, value_of

LOSS, MTTKRP, TERMS, MAJORANT, DIAGONAL = (tl.constexpr(kind) for kind in range(5))


@triton.jit
def _new_sums(
    dtype: tl.constexpr, OUTPUT: tl.constexpr, RANK: tl.constexpr, BLOCK: tl.constexpr
) -> tuple[tl.tensor, ...]:
    first = tl.zeros((1 if OUTPUT == LOSS else RANK, BLOCK), tl.float64 if OUTPUT == LOSS else dtype)
    return first, tl.zeros((RANK if OUTPUT == TERMS else 1, RANK, BLOCK), dtype)


@triton.jit
def _add_cells(
    first: tl.tensor,
    second: tl.tensor,
    own: tl.tensor,
    products: tl.tensor,
    value: tl.tensor,
    weight: tl.tensor,
    parameter: tl.tensor,
    FORMULA: tl.constexpr,
    BETA: tl.constexpr,
    OUTPUT: tl.constexpr,
    ZEROS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """`products` is (RANK, BLOCK): each cell's rows in the other modes. A cell of no weight reads as a perfect fit."""
    if OUTPUT == MTTKRP:
        first += products * value[None, :]
    else:
        x, m = tl.where(weight > 0, value, 1.0), tl.where(weight > 0, tl.sum(own[:, None] * products, 0), 1.0)
        if FORMULA == "negative-binomial-rates":
            parameter = parameter * tl.where(weight > 0, weight, 1.0)
        if OUTPUT == LOSS:
            loss = value_of(x, m, parameter, FORMULA, BETA)
            if ZEROS:
                loss -= 0.5 * m * m if FORMULA == "gaussian" else m
            first += (weight * loss).to(tl.float64)[None, :]
        else:
            derivative, second_derivative = terms_of(x, m, parameter, FORMULA, BETA, OUTPUT == MAJORANT)
            if ZEROS:  # Poisson: a zero has a derivative and a denominator of one, and nothing else
                derivative, second_derivative = (
                    (derivative, 0.0 * second_derivative)
                    if OUTPUT == MAJORANT
                    else (derivative - 1.0, second_derivative)
                )
            first += products * (weight * derivative)[None, :]
            scaled = (products * (weight * second_derivative)[None, :])[None, :, :]
            if OUTPUT == DIAGONAL:
                second += products[None, :, :] * scaled
            else:
                second += scaled if OUTPUT == MAJORANT else products[:, None, :] * scaled
    return first, second


@triton.jit
def _store_row(
    row: tl.tensor,
    size: tl.tensor,
    rank: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    OUTPUT: tl.constexpr,
    RANK: tl.constexpr,
) -> None:
    """`row` points at the first of the width's entries, which are `size` apart."""
    r = tl.arange(0, RANK).to(tl.int64)
    if OUTPUT == LOSS:
        tl.store(row, tl.sum(tl.sum(first, 1), 0))
    else:
        tl.store(row + r * size, tl.sum(first, 1), r < rank)
    if OUTPUT in (MAJORANT, DIAGONAL):
        tl.store(row + (rank + r[None, :]) * size, tl.sum(second, 2), r[None, :] < rank)
    if OUTPUT == TERMS:
        high, low = r[:, None], r[None, :]
        pair = tl.where(high == low, low, rank + high * (high - 1) // 2 + low)
        tl.store(row + (rank + pair) * size, tl.sum(second, 2), (high < rank) & (low <= high))


@triton.jit
def _place(restarts: tl.tensor, parts: tl.tensor) -> tuple[tl.tensor, ...]:
    """A program's restart, part and row. Restarts are neighbours, so that they find the data in the cache."""
    program = tl.program_id(0).to(tl.int64)
    return program % restarts, program // restarts % parts, program // restarts // parts


@triton.jit(
    do_not_specialize=["restarts", "parts", "width", "rank", "size", "outer_size", "inner_size"],
    do_not_specialize_on_alignment=["own", "outer", "inner", "values", "weights"],
)
def dense_kernel(
    own: tl.tensor,
    outer: tl.tensor,
    inner: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    scale: tl.tensor,
    parameter: tl.tensor,
    out: tl.tensor,
    restarts: tl.int64,
    parts: tl.int64,
    width: tl.int64,
    rank: tl.int64,
    size: tl.int64,
    outer_size: tl.int64,
    inner_size: tl.int64,
    FORMULA: tl.constexpr,
    BETA: tl.constexpr,
    OUTPUT: tl.constexpr,
    WEIGHTED: tl.constexpr,
    RANK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The factors are (restarts, rank, their size), and the values and weights (size, outer size, inner size)."""
    restart, part, row = _place(restarts, parts)
    dtype: tl.constexpr = own.dtype.element_ty
    columns, has = restart * rank + tl.arange(0, RANK).to(tl.int64), tl.arange(0, RANK) < rank
    coefficients, multiplier = tl.load(own + columns * size + row, has, 0.0), tl.load(scale)
    first, second = _new_sums(dtype, OUTPUT, RANK, BLOCK)
    stretches = (inner_size + BLOCK - 1) // BLOCK
    steps = outer_size * stretches
    for step in range(steps * part // parts, steps * (part + 1) // parts):
        a, b = step // stretches, step % stretches * BLOCK + tl.arange(0, BLOCK).to(tl.int64)
        cell, live = (row * outer_size + a) * inner_size + b, b < inner_size
        products = tl.load(inner + columns[:, None] * inner_size + b[None, :], has[:, None] & live[None, :], 0.0)
        products *= tl.load(outer + columns * outer_size + a, has, 0.0)[:, None]
        value = tl.load(values + cell, live, 0.0).to(dtype) * multiplier
        weight = tl.load(weights + cell, live, 0.0).to(dtype) if WEIGHTED else live.to(dtype)
        first, second = _add_cells(
            first, second, coefficients, products, value, weight, tl.load(parameter), FORMULA, BETA, OUTPUT, False
        )
    _store_row(out + (part * restarts + restart) * width * size + row, size, rank, first, second, OUTPUT, RANK)


@triton.jit(
    do_not_specialize=["restarts", "parts", "width", "rank", "size", "modes", "cells"],
    do_not_specialize_on_alignment=["own", "others", "values", "weights"],
)
def sparse_kernel(
    own: tl.tensor,
    table: tl.tensor,
    starts: tl.tensor,
    others: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    parameter: tl.tensor,
    out: tl.tensor,
    restarts: tl.int64,
    parts: tl.int64,
    width: tl.int64,
    rank: tl.int64,
    size: tl.int64,
    modes: tl.int32,
    cells: tl.int64,
    FORMULA: tl.constexpr,
    BETA: tl.constexpr,
    OUTPUT: tl.constexpr,
    WEIGHTED: tl.constexpr,
    ZEROS: tl.constexpr,
    RANK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`table` is (rows, restarts, rank): the other `modes`' factors, into which `others` (modes, cells) points."""
    restart, part, row = _place(restarts, parts)
    dtype: tl.constexpr = own.dtype.element_ty
    columns, has = restart * rank + tl.arange(0, RANK).to(tl.int64), tl.arange(0, RANK) < rank
    coefficients = tl.load(own + columns * size + row, has, 0.0)
    first, second = _new_sums(dtype, OUTPUT, RANK, BLOCK)
    start = tl.load(starts + row)
    count = tl.load(starts + row + 1) - start
    stop = start + count * (part + 1) // parts
    for chunk in range(start + count * part // parts, stop, BLOCK):
        cell = chunk + tl.arange(0, BLOCK).to(tl.int64)
        live = cell < stop
        wanted = has[:, None] & live[None, :]
        products = wanted.to(dtype)
        for mode in range(modes):
            index = tl.load(others + mode * cells + cell, live, 0).to(tl.int64)
            products *= tl.load(table + index[None, :] * restarts * rank + columns[:, None], wanted, 0.0)
        value = tl.load(values + cell, live, 0.0).to(dtype)
        weight = tl.load(weights + cell, live, 0.0).to(dtype) if WEIGHTED else live.to(dtype)
        first, second = _add_cells(
            first, second, coefficients, products, value, weight, tl.load(parameter), FORMULA, BETA, OUTPUT, ZEROS
        )
    _store_row(out + (part * restarts + restart) * width * size + row, size, rank, first, second, OUTPUT, RANK)
