"""The beta-divergence terms of `portable.cells`, each in one pass.

Data and weights are (cells,), and `weights` is empty if there are none. The model is (restarts, cells). A task
is one restart's chunk of cells.
"""

import math

import numpy as np

from ..._base.types import Array
from ..portable.cells import SHARE_FLOOR, ZERO_FLOOR
from .runtime import SUMS, at, helper, kernel

CHUNK = 4096


@helper()
def _span(task: int, cells: int) -> tuple[int, int, int]:
    chunks = (cells + CHUNK - 1) // CHUNK
    start = task % chunks * CHUNK
    return task // chunks, start, min(start + CHUNK, cells)


@kernel(fastmath=SUMS)
def sum_squares(first: int, last: int, data: Array, weights: Array, model: Array, out: Array) -> None:
    for task in range(first, last):
        restart, start, stop = _span(task, len(data))
        total = 0.0
        for i in range(at(start), at(stop)):
            gap = np.float64(data[i]) - model[at(restart), i]
            total += gap * gap * (weights[i] if len(weights) else 1.0)
        out[task] = 0.5 * total


@helper()
def _divergence(beta: float, x: float, m: float) -> float:
    if x == 0:
        return m if beta == 1 else m**beta / beta
    if m == 0:
        return x**beta / (beta * (beta - 1)) if beta > 1 else np.inf
    ratio = x / m  # rounded once and used twice, so that its error cancels as x nears m
    usable = 1e-300 < ratio < 1e300
    log_ratio = math.log(ratio) if usable else math.log(x) - math.log(m)
    gap = m * (ratio - 1) if usable else x - m
    if beta == 1:
        return x * log_ratio - gap
    if beta == 0:
        return ratio - 1 - log_ratio
    power = beta - 1 if beta > 0.5 else beta
    base, exponent = m**power, power * log_ratio
    difference = (base * math.expm1(exponent) if abs(exponent) < 1 else x**power - base) / power
    return (x * difference - base * gap) / beta if beta > 0.5 else (difference - base * (ratio - 1)) / (beta - 1)


@kernel()
def sum_divergence(first: int, last: int, data: Array, weights: Array, model: Array, out: Array, beta: float) -> None:
    for task in range(first, last):
        restart, start, stop = _span(task, len(data))
        total = 0.0
        for i in range(at(start), at(stop)):
            weight = weights[i] if len(weights) else 1.0
            if weight > 0:
                value = _divergence(beta, np.float64(data[i]), np.float64(model[at(restart), i]))
                total += 0.0 if value < 0 else weight * value
        out[task] = total


@kernel(fastmath={"contract"})
def write_terms(
    first: int, last: int, data: Array, weights: Array, model: Array, second: Array, beta: float, majorant: bool
) -> None:
    """The first term overwrites `model`. Each stage is a loop of its own, so that it vectorises."""
    inverse, fisher = np.empty(CHUNK), np.empty(CHUNK)
    least_bend = 0.0 if 1 <= beta <= 2 else 1.0
    for task in range(first, last):
        restart, start, stop = _span(task, len(data))
        x, m, other = data[start:stop], model[restart, start:stop], second[restart, start:stop]
        n = stop - start
        if beta != 2:
            for i in range(n):
                floor = SHARE_FLOOR * x[i] if x[i] > 0 else ZERO_FLOOR
                m[i] = floor if m[i] < floor else m[i]
                inverse[i] = 1.0 / m[i]
        if beta == 2:
            for i in range(n):
                inverse[i], fisher[i] = 0.0, 1.0
        elif beta == 1 or beta == 0:
            for i in range(n):
                fisher[i] = inverse[i] if beta == 1 else inverse[i] * inverse[i]
        else:
            for i in range(n):
                fisher[i] = np.float64(m[i]) ** (beta - 2)
        if len(weights):
            for i in range(n):
                weight = weights[at(start + i)]
                fisher[i] = fisher[i] * weight if weight > 0 else 0.0
        if majorant:
            for i in range(n):
                other[i] = fisher[i] * m[i]
                m[i] = fisher[i] * x[i]
        else:
            for i in range(n):
                bend = beta - 1 + (2 - beta) * x[i] * inverse[i]
                other[i] = fisher[i] * (least_bend if bend < least_bend else bend)
                m[i] = fisher[i] * (m[i] - x[i])
