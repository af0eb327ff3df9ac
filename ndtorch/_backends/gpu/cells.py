"""The beta-divergence terms of `portable.cells`, fused. No lane reads what another wrote.

Data and weights are (cells,), the model is (restarts, cells), and a program takes one restart's chunk.
"""

import triton
import triton.language as tl

from ..portable import cells as portable

BLOCK = 1024
SHARE_FLOOR, ZERO_FLOOR = tl.constexpr(portable.SHARE_FLOOR), tl.constexpr(portable.ZERO_FLOOR)


@triton.jit
def _load(
    data: tl.tensor, weights: tl.tensor, model: tl.tensor, cells: tl.tensor, WEIGHTED: tl.constexpr, BLOCK: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """A cell of zero weight reads as a perfect fit."""
    program, chunks = tl.program_id(0).to(tl.int64), (cells + BLOCK - 1) // BLOCK
    cell = program % chunks * BLOCK + tl.arange(0, BLOCK).to(tl.int64)
    at, live = program // chunks * cells + cell, cell < cells
    weight = live.to(model.dtype.element_ty)
    if WEIGHTED:
        weight = tl.load(weights + cell, live, 0.0)
    return tl.load(data + cell, weight > 0, 1.0), tl.load(model + at, weight > 0, 1.0), weight, at, live


@triton.jit
def _power(base: tl.tensor, EXPONENT: tl.constexpr) -> tl.tensor:
    """For a positive base."""
    if EXPONENT == 0:
        result = tl.full(base.shape, 1.0, base.dtype)
    elif EXPONENT == 1:
        result = base
    elif EXPONENT == -1:
        result = 1.0 / base
    elif EXPONENT == -2:
        result = 1.0 / (base * base)
    else:
        result = tl.exp(tl.log(base) * tl.full(base.shape, EXPONENT, base.dtype))
    return result


@triton.jit
def _expm1_ratio(z: tl.tensor) -> tl.tensor:
    """(exp(z) - 1) / z for |z| <= 1/4, by its series."""
    series = tl.full(z.shape, 1.0, z.dtype)
    for term in tl.static_range(13, 1, -1):
        series = 1.0 + series * z / term
    return series


@triton.jit(do_not_specialize=["cells"])
def divergence_kernel(
    data: tl.tensor,
    weights: tl.tensor,
    model: tl.tensor,
    sums: tl.tensor,
    cells: tl.int64,
    BETA: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    x, m, weight, _, _ = _load(data, weights, model, cells, WEIGHTED, BLOCK)
    if BETA == 2:
        value = 0.5 * (x - m) * (x - m)
    else:
        beta = tl.full(x.shape, BETA, x.dtype)
        some_x, some_m = tl.where(x == 0, 1.0, x), tl.where(m == 0, 1.0, m)
        ratio = some_x / some_m
        log_ratio = tl.log(ratio)
        POWER: tl.constexpr = BETA - 1 if BETA > 0.5 else BETA
        base, difference = _power(some_m, POWER), log_ratio
        if POWER != 0:
            power = tl.full(x.shape, POWER, x.dtype)
            near = tl.abs(power * log_ratio) < 0.25
            series = base * log_ratio * _expm1_ratio(tl.where(near, power * log_ratio, 0.0))
            difference = tl.where(near, series, (_power(some_x, POWER) - base) / power)
        if BETA > 0.5:
            value = (some_x * difference - base * some_m * (ratio - 1)) / beta
        else:
            value = (difference - base * (ratio - 1)) / (beta - 1)
        value = tl.where(value < 0, 0.0, value)
        if BETA > 1:
            value = tl.where(m == 0, _power(some_x, BETA) / tl.full(x.shape, BETA * (BETA - 1), x.dtype), value)
        else:
            value = tl.where(m == 0, float("inf"), value)
        if BETA > 0:
            value = tl.where(x == 0, tl.where(m == 0, 0.0, _power(some_m, BETA) / beta), value)
    tl.store(sums + tl.program_id(0).to(tl.int64), tl.sum((weight * value).to(tl.float64), 0))


@triton.jit(do_not_specialize=["cells"])
def terms_kernel(
    data: tl.tensor,
    weights: tl.tensor,
    model: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    cells: tl.int64,
    BETA: tl.constexpr,
    MAJORANT: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    x, m, weight, at, live = _load(data, weights, model, cells, WEIGHTED, BLOCK)
    bend = tl.full(x.shape, 1.0, x.dtype)
    if BETA != 2:
        floor = tl.where(x > 0, x * SHARE_FLOOR, tl.full(x.shape, ZERO_FLOOR, x.dtype))
        m = tl.where(m < floor, floor, m)
        bend = tl.full(x.shape, BETA - 1, x.dtype) + tl.full(x.shape, 2 - BETA, x.dtype) * (x / m)
        if BETA < 1 or BETA > 2:
            bend = tl.maximum(bend, 1.0)
    fisher = weight * _power(m, BETA - 2)
    if MAJORANT:
        tl.store(first + at, fisher * x, live)
        tl.store(second + at, fisher * m, live)
    else:
        tl.store(first + at, fisher * (m - x), live)
        tl.store(second + at, fisher * bend, live)
