"""`Factorization.crossing`: where fitted curves pass a level."""

import itertools
import math
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import to_numpy
from .._base.coordinates import coordinates_of
from .._base.types import Array
from .._inputs.data import dense_array
from .._losses import LossParameters, read_loss
from .._orders.constraints import plan_of
from .._orders.plan import Plan
from .._results.restarts import Description, Restarts
from .prediction import rows_at

_POINTS = 2048  # on a curve that bends between its coordinates; a chord is then within a few millionths of it
_VALUES_AT_ONCE = 1 << 21
_FLAT = 1e-9  # as a share of a curve's magnitude


def crossing(fit: Restarts, cells: Any, level: Any, along: Any) -> Array:
    """`fit` holds the one restart in question, as arrays."""
    description, (weights, factors) = fit.description, fit.cp()
    mode = checks.mode_index("along", along, description.mode_names)
    plan = plan_of(description.orders[mode], len(factors[mode]))
    own = _coordinates(description, plan, mode)
    places, table = _sampled(description, plan, own, factors[mode], mode in description.signed_modes)
    rows, shape = rows_at(fit, cells, without=mode)
    levels = np.asarray(to_numpy(dense_array("level", level)), np.float64)
    if not np.isfinite(levels).all() or (levels.shape not in ((), shape) and shape != (1,)):
        raise ValueError(f"level must be one finite number, or one for each of the {shape} rows of cells")
    shape = np.broadcast_shapes(shape, levels.shape)
    levels, count = np.broadcast_to(levels, shape).ravel(), len(rows[0].index) if rows else 1
    trend = _trend(plan, own) if set(description.signed_modes) <= {mode} else 0

    found, at_once = np.empty(len(levels)), max(1, _VALUES_AT_ONCE // len(table))
    for first in range(0, len(levels), at_once):
        span = slice(first, first + at_once)
        own_span, curves = span if count > 1 else slice(1), np.zeros((1, 1))
        parts = [[(each[own_span], 1.0)] if description.interpolates_model else each.corners(own_span) for each in rows]
        for corner in itertools.product(*parts):
            loadings = math.prod((each for each, _ in corner), start=weights[None])
            share = np.reshape(math.prod(each for _, each in corner), (-1, 1))
            curves = curves + share * description.expected(loadings @ table.T)
        found[span] = _first_place(curves - levels[span, None], places, trend, abs(curves).max(1))
    is_finite = np.isfinite(found)
    found[is_finite] = plan.from_scale(found[is_finite]).clip(own.min(), own.max())
    return found.reshape(shape)


def _coordinates(description: Description, plan: Plan, mode: int) -> Array:
    labels = description.labels[mode]
    own = (
        coordinates_of(range(plan.size) if labels is None else labels) if plan.coordinates is None else plan.coordinates
    )
    steps = None if own is None or plan.line is None else np.diff(own[plan.line])
    if own is None or steps is None or not ((steps >= 0).all() or (steps <= 0).all()):
        raise ValueError(f"along must be a curve, or a chain on numbers or dates, but mode {mode} is neither")
    return own


def _sampled(description: Description, plan: Plan, own: Array, factor: Array, signed: bool) -> tuple[Array, Array]:
    """Ascending places on the curve's scale, between which it is straight; and the factor's rows there."""
    places, firsts = np.unique(plan.to_scale(own), return_index=True)
    has_link = isinstance(description.loss, LossParameters) and read_loss(description.loss).unreachable
    if plan.is_straight_between and not (has_link and description.interpolates_model):
        return places, factor[firsts]
    finer = np.union1d(places, np.interp(np.linspace(0, len(places) - 1, _POINTS), np.arange(len(places)), places))
    if plan.coordinates is not None:
        return finer, plan.between(factor, plan.from_scale(finer), signed)
    return finer, np.stack([np.interp(finer, places, column) for column in factor[firsts].T], -1)


def _trend(plan: Plan, own: Array) -> int:
    """1 if the order makes every column rise with the coordinate, -1 if it makes them fall, and otherwise 0."""
    if plan.coordinates is not None:
        return plan.trend
    lower, upper = plan.edges
    return int(np.sign(own[upper[0]] - own[lower[0]])) if plan.is_convex and len(lower) else 0


def _first_place(gaps: Array, places: Array, trend: int, magnitudes: Array) -> Array:
    """Of each row's first zero. With none, it is -inf or inf for a monotone row, and NaN for any other."""
    rows, sides = np.arange(len(gaps)), np.sign(gaps)
    has_reached = sides * sides[:, :1] <= 0
    after = has_reached.argmax(1)
    before = np.maximum(after - 1, 0)
    rise = gaps[rows, before] - gaps[rows, after]
    share = np.divide(gaps[rows, before], rise, out=np.zeros(len(rows)), where=rise != 0)
    steps, flat = np.diff(gaps), _FLAT * magnitudes[:, None]
    directions = trend or (steps > flat).any(1).astype(int) - (steps < -flat).any(1)
    beyond = np.where(directions == 0, np.nan, np.where(sides[:, 0] * directions > 0, -np.inf, np.inf))
    return np.where(has_reached.any(1), places[before] + share * (places[after] - places[before]), beyond)
