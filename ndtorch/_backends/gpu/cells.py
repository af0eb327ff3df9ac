"""Triton's forms of the losses in `_losses`, on tiles of cells. `_value` and `_terms` list them by `Formula`."""

import triton
import triton.language as tl

from ..._losses import base as losses

SHARE_FLOOR, ZERO_FLOOR = tl.constexpr(losses.SHARE_FLOOR), tl.constexpr(losses.ZERO_FLOOR)
# What a contraction sums: the LOSS; the MTTKRP of the values; the gradient and the packed Hessian, which are the TERMS;
# the MTTKRPs of both terms of the MAJORANT; or the gradient and that Hessian's DIAGONAL.
LOSS, MTTKRP, TERMS, MAJORANT, DIAGONAL = (tl.constexpr(kind) for kind in range(5))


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


@triton.jit
def _divergence(x: tl.tensor, m: tl.tensor, BETA: tl.constexpr) -> tl.tensor:
    if BETA == 2:
        value = 0.5 * (x - m) * (x - m)
    else:
        beta = tl.full(x.shape, BETA, x.dtype)
        some_x, some_m = tl.where(x == 0, 1.0, x), tl.where(m == 0, 1.0, m)
        # The ratio is rounded once and used twice, so that its error cancels as x nears m. It can overflow.
        apart = (some_x * 1e-15 > some_m) | (some_m * 1e-15 > some_x)
        ratio = tl.where(apart, some_m, some_x) / some_m
        log_ratio = tl.log(tl.where(apart, some_x, ratio)) - tl.log(tl.where(apart, some_m, 1.0))
        gap = tl.where(apart, some_x - some_m, some_m * (ratio - 1))
        POWER: tl.constexpr = BETA - 1 if BETA > 0.5 else BETA
        base, difference = _power(some_m, POWER), log_ratio
        if POWER != 0:
            power = tl.full(x.shape, POWER, x.dtype)
            near = tl.abs(power * log_ratio) < 0.25
            series = base * log_ratio * _expm1_ratio(tl.where(near, power * log_ratio, 0.0))
            difference = tl.where(near, series, (_power(some_x, POWER) - base) / power)
        if BETA > 0.5:
            value = (some_x * difference - base * gap) / beta
        else:
            value = (difference - base * (gap / some_m)) / (beta - 1)
        value = tl.where(value < 0, 0.0, value)
        if BETA > 1:
            value = tl.where(m == 0, _power(some_x, BETA) / tl.full(x.shape, BETA * (BETA - 1), x.dtype), value)
        else:
            value = tl.where(m == 0, float("inf"), value)
        if BETA > 0:
            value = tl.where(x == 0, tl.where(m == 0, 0.0, _power(some_m, BETA) / beta), value)
    return value


@triton.jit
def _above_zero(x: tl.tensor, m: tl.tensor) -> tl.tensor:
    floor = tl.where(x > 0, x * SHARE_FLOOR, tl.full(x.shape, ZERO_FLOOR, x.dtype))
    return tl.where(m < floor, floor, m)


@triton.jit
def _beta_terms(x: tl.tensor, m: tl.tensor, BETA: tl.constexpr, MAJORANT: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The first and second derivatives, or the numerator and denominator of a multiplicative update."""
    second_derivative = tl.full(x.shape, 1.0, x.dtype)
    if BETA != 2:
        m = _above_zero(x, m)
        second_derivative = tl.full(x.shape, BETA - 1, x.dtype) + tl.full(x.shape, 2 - BETA, x.dtype) * (x / m)
        if BETA < 1 or BETA > 2:
            second_derivative = tl.maximum(second_derivative, 1.0)
    fisher = _power(m, BETA - 2)
    return fisher * (x if MAJORANT else m - x), fisher * (m if MAJORANT else second_derivative)


@triton.jit
def _mean_of_logarithm(m: tl.tensor) -> tl.tensor:
    return tl.exp(tl.maximum(m, -700.0 if m.dtype == tl.float64 else -80.0))


@triton.jit
def _beyond(m: tl.tensor) -> tl.tensor:
    """How far it lies below the least logarithm that is told apart."""
    return tl.maximum(-m - (700.0 if m.dtype == tl.float64 else 80.0), 0.0)


@triton.jit
def _chances(m: tl.tensor, FORMULA: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Of yes and of no, for the odds or the logit."""
    if FORMULA == "odds":
        yes, no = m / (1 + m), 1 / (1 + m)
    else:
        odds = _mean_of_logarithm(-tl.abs(m))
        yes, no = tl.where(m >= 0, 1.0, odds) / (1 + odds), tl.where(m >= 0, odds, 1.0) / (1 + odds)
    return yes, no


@triton.jit
def _value(x: tl.tensor, m: tl.tensor, parameter: tl.tensor, FORMULA: tl.constexpr, BETA: tl.constexpr) -> tl.tensor:
    """A beta is compiled in, since it selects the formula. Any other loss reads its `parameter` as it runs."""
    if FORMULA == "gaussian":
        value = _divergence(x, m, 2.0)
    elif FORMULA == "poisson":
        value = _divergence(x, m, 1.0)
    elif FORMULA == "odds" or FORMULA == "logit":
        yes, no = _chances(m, FORMULA)
        value = _divergence(x, yes, 1.0) + _divergence(1 - x, no, 1.0)
        if FORMULA == "logit":
            value += x * _beyond(m) + (1 - x) * _beyond(-m)
    elif FORMULA == "log":
        value = _divergence(x, _mean_of_logarithm(m), 1.0) + x * _beyond(m)
    elif FORMULA == "negative-binomial" or FORMULA == "negative-binomial-rates":
        value = tl.maximum(_divergence(x, m, 1.0) - _divergence(x + 1 / parameter, m + 1 / parameter, 1.0), 0.0)
    elif FORMULA == "huber":
        within = tl.minimum(tl.abs(x - m), parameter)
        value = within * (tl.abs(x - m) - 0.5 * within)
    else:
        value = _divergence(x, m, BETA)
    return value


@triton.jit
def _terms(
    x: tl.tensor, m: tl.tensor, parameter: tl.tensor, FORMULA: tl.constexpr, BETA: tl.constexpr, MAJORANT: tl.constexpr
) -> tuple[tl.tensor, ...]:
    if FORMULA == "gaussian":
        first, second = _beta_terms(x, m, 2.0, MAJORANT)
    elif FORMULA == "poisson":
        first, second = _beta_terms(x, m, 1.0, MAJORANT)
    elif FORMULA == "odds":
        m = _above_zero(x, m)
        inverse, derivative = 1 / (m * (1 + m)), (1 - x) * m - x
        first, second = derivative * inverse, tl.maximum((x + m * (x - derivative)) * inverse * inverse, 0.0)
    elif FORMULA == "logit":
        yes, no = _chances(m, FORMULA)
        first = (1 - x) * yes - x * no
        second = tl.maximum(yes * no, 0.25 * tl.abs(first))
    elif FORMULA == "log":
        mean = _mean_of_logarithm(m)
        first, second = mean - x, tl.maximum(mean, 0.5 * (x - mean))
    elif FORMULA == "negative-binomial" or FORMULA == "negative-binomial-rates":
        m = _above_zero(x, m)
        inverse = 1 / (m * (1 + parameter * m))
        first, second = (m - x) * inverse, tl.maximum((x + parameter * m * (2 * x - m)) * inverse * inverse, 0.0)
    elif FORMULA == "huber":
        second = parameter / tl.maximum(tl.abs(m - x), parameter)
        first = second * (m - x)
    else:
        first, second = _beta_terms(x, m, BETA, MAJORANT)
    return first, second


@triton.jit
def _seen(
    x: tl.tensor, m: tl.tensor, weight: tl.tensor, parameter: tl.tensor, FORMULA: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """A cell of no weight reads as a perfect fit, so that its terms are finite."""
    if FORMULA == "negative-binomial-rates":
        parameter = parameter * tl.where(weight > 0, weight, 1.0)
    return tl.where(weight > 0, x, 1.0), tl.where(weight > 0, m, 1.0), parameter


@triton.jit
def loss_of_cells(
    x: tl.tensor,
    m: tl.tensor,
    weight: tl.tensor,
    parameter: tl.tensor,
    FORMULA: tl.constexpr,
    BETA: tl.constexpr,
    ZEROS: tl.constexpr,
) -> tl.tensor:
    """Weighted. With ZEROS, each is less the loss of a zero in its cell."""
    x, m, parameter = _seen(x, m, weight, parameter, FORMULA)
    loss = _value(x, m, parameter, FORMULA, BETA)
    if ZEROS:
        loss -= 0.5 * m * m if FORMULA == "gaussian" else m
    return weight * loss


@triton.jit
def terms_of_cells(
    x: tl.tensor,
    m: tl.tensor,
    weight: tl.tensor,
    parameter: tl.tensor,
    FORMULA: tl.constexpr,
    BETA: tl.constexpr,
    MAJORANT: tl.constexpr,
    ZEROS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Weighted. With ZEROS, each is less that of a Poisson zero, which has a derivative and a denominator of one."""
    x, m, parameter = _seen(x, m, weight, parameter, FORMULA)
    first, second = _terms(x, m, parameter, FORMULA, BETA, MAJORANT)
    if ZEROS:
        first, second = (first, 0.0 * second) if MAJORANT else (first - 1.0, second)
    return weight * first, weight * second
