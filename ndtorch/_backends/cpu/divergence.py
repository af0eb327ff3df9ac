"""The beta-divergence and its derivatives on vectors of cells. The formulas are those of `portable.cells`."""

import math

import numpy as np

from ..portable.cells import SHARE_FLOOR, ZERO_FLOOR
from .compiler import helper
from .vectors import Vector, all_zero, at_least, at_most, doubled_towards, doublings, if_zero, power_of_two, splat, sqrt

_LOG_2 = math.log(2)
_LOG_2_HIGH = float(np.float32(_LOG_2))  # its products with exponents are exact
_LOG_2_LOW = -1.904654299957768e-09  # the rest of log 2
_LEAST_NORMAL = 2.0**-1022
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting this rounds to a whole number
_EXPM1_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))


@helper()
def log_of_ratio(a: Vector, b: Vector) -> Vector:
    """For positive numbers. With c = 2**k b near a, it is k log 2 + 2 atanh((a - c) / (a + c)).

    The time goes on waiting for one operation after another, so the series' odd and even terms run side by side.
    """
    a, b = at_most(at_least(a, 4 * _LEAST_NORMAL), 1e307), at_least(b, _LEAST_NORMAL)
    near = doubled_towards(a, b)
    s = (a - near) / (a + near)
    square = s * s
    fourth = square * square
    even, odd = fourth * (2 / 21) + 2 / 17, fourth * (2 / 23) + 2 / 19
    even, odd = even * fourth + 2 / 13, odd * fourth + 2 / 15
    even, odd = even * fourth + 2 / 9, odd * fourth + 2 / 11
    even, odd = even * fourth + 2 / 5, odd * fourth + 2 / 7
    series = (even * fourth + 2.0) + (odd * fourth + 2 / 3) * square
    return doublings(a, b) * _LOG_2 + s * series


@helper()
def exp_and_expm1(x: Vector) -> tuple[Vector, Vector]:
    """With x = k log 2 + r and r small, exp x = 2**k (1 + expm1 r)."""
    x = at_most(at_least(x, -708.0), 709.0)
    exponent = (x * (1 / _LOG_2) + _ROUNDER) - _ROUNDER
    rest = x - exponent * _LOG_2_HIGH - exponent * _LOG_2_LOW
    series = splat(0.0)
    for coefficient in _EXPM1_SERIES:
        series = (series + coefficient) * rest
    scale = power_of_two(exponent)
    return scale * series + scale, scale * series + (scale - 1.0)


@helper()
def divergence(beta: float, x: Vector, m: Vector) -> Vector:
    if beta == 2:
        return 0.5 * (x - m) * (x - m)
    if beta == 0.5 or beta == 1.5:  # roots cost a fraction of what powers do
        root_x, root_m = sqrt(x), sqrt(m)
        square = (root_x - root_m) * (root_x - root_m)
        return (
            square * (root_x * (4 / 3) + root_m * (2 / 3))
            if beta == 1.5
            else if_zero(square, 0.0, 2.0 * square / root_m)
        )
    if beta == 1 and all_zero(x):
        return m
    some_x, some_m = if_zero(x, 1.0, x), if_zero(m, 1.0, m)
    log_ratio, gap = log_of_ratio(some_x, some_m), x - m
    if beta == 1:
        value = if_zero(m, np.inf, x * log_ratio - gap)
        return if_zero(x, m, at_least(value, 0.0))
    if beta == 0:
        return if_zero(m, np.inf, at_least(gap / some_m - log_ratio, 0.0))
    power = beta - 1 if beta > 0.5 else beta
    base = exp_and_expm1(power * log_of_ratio(some_m, splat(1.0)))[0]
    growth, excess = exp_and_expm1(power * log_ratio)
    difference = base * excess * (1 / power)
    if beta > 0.5:
        value, at_zero_datum = (x * difference - base * gap) * (1 / beta), base * m * (1 / beta)
    else:
        value, at_zero_datum = (difference - base * at_most(gap / some_m, 1e308)) * (1 / (beta - 1)), base * (1 / beta)
    at_zero_model = x * growth * (1 / (beta * power)) if beta > 1 else splat(np.inf)
    return if_zero(x, if_zero(m, 0.0, at_zero_datum), if_zero(m, at_zero_model, at_least(value, 0.0)))


@helper()
def terms(beta: float, majorant: bool, x: Vector, m: Vector) -> tuple[Vector, Vector]:
    """Slope and curvature, or the numerator and denominator of a multiplicative update."""
    if beta == 2:
        return (x, m) if majorant else (m - x, splat(1.0))
    m = at_least(m, if_zero(x, ZERO_FLOOR, SHARE_FLOOR * x))
    inverse = 1.0 / m
    if beta == 1:
        fisher = inverse
    elif beta == 0:
        fisher = inverse * inverse
    elif beta == 0.5 or beta == 1.5:
        fisher = sqrt(inverse) if beta == 1.5 else sqrt(inverse) * inverse
    else:
        fisher = exp_and_expm1((beta - 2) * log_of_ratio(m, splat(1.0)))[0]
    if majorant:
        return fisher * x, fisher * m
    bend = (beta - 1) + (2 - beta) * x * inverse
    return fisher * (m - x), fisher * at_least(bend, 0.0 if 1 <= beta <= 2 else 1.0)


@helper()
def weigh(term: Vector, weight: Vector) -> Vector:
    """A cell of no weight counts for nothing, even if its term is not finite."""
    return if_zero(weight, 0.0, term * weight)
