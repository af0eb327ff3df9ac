"""The beta-divergence and its derivatives on vectors of cells. The formulas are those of `portable.cells`."""

import math

import numpy as np

from ..portable.cells import SHARE_FLOOR, ZERO_FLOOR
from .compiler import helper
from .vectors import Vector, at_least, at_most, exponent_of, if_less, if_zero, mantissa_of, power_of_two, splat, sqrt

_LOG_2 = math.log(2)
_LOG_2_HIGH = float(np.float32(_LOG_2))  # its products with exponents are exact
_LOG_2_LOW = -1.904654299957768e-09  # the rest of log 2
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting this rounds to a whole number
_ATANH_SERIES = tuple(2 / n for n in range(21, 0, -2))
_EXPM1_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))


@helper()
def log(x: Vector) -> Vector:
    """For positive x. With x = 2**k f and f near one, log f = 2 atanh((f - 1) / (f + 1))."""
    normal = if_less(x, 1e-300, x * 2.0**100, x)
    exponent = exponent_of(normal) - if_less(x, 1e-300, 100.0, 0.0)
    fraction = mantissa_of(normal)
    exponent += if_less(math.sqrt(2), fraction, 1.0, 0.0)
    fraction *= if_less(math.sqrt(2), fraction, 0.5, 1.0)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    series = splat(0.0)
    for coefficient in _ATANH_SERIES:
        series = series * (ratio * ratio) + coefficient
    return if_less(x, np.inf, exponent * _LOG_2 + ratio * series, x)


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
    some_x, some_m = if_zero(x, 1.0, x), if_zero(m, 1.0, m)
    ratio = at_most(at_least(some_x / some_m, 5e-324), 1e308)  # rounded once and used twice, so its error cancels
    log_ratio = log(ratio)
    gap = if_less(ratio, 1e308, some_m * (ratio - 1.0), x)
    if beta == 1:
        value = if_zero(m, np.inf, x * log_ratio - gap)
        return if_zero(x, m, at_least(value, 0.0))
    if beta == 0:
        return if_zero(m, np.inf, at_least(ratio - 1.0 - log_ratio, 0.0))
    power = beta - 1 if beta > 0.5 else beta
    base = exp_and_expm1(power * log(some_m))[0]
    growth, excess = exp_and_expm1(power * log_ratio)
    difference = base * excess * (1 / power)
    if beta > 0.5:
        value, at_zero_datum = (x * difference - base * gap) * (1 / beta), base * m * (1 / beta)
    else:
        value, at_zero_datum = (difference - base * (ratio - 1.0)) * (1 / (beta - 1)), base * (1 / beta)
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
        fisher = exp_and_expm1((beta - 2) * log(m))[0]
    if majorant:
        return fisher * x, fisher * m
    bend = (beta - 1) + (2 - beta) * x * inverse
    return fisher * (m - x), fisher * at_least(bend, 0.0 if 1 <= beta <= 2 else 1.0)


@helper()
def weigh(term: Vector, weight: Vector) -> Vector:
    """A cell of no weight counts for nothing, even if its term is not finite."""
    return if_zero(weight, 0.0, term * weight)
