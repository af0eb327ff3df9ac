"""Exact moves between two components whose columns are parallel in all modes but two.

They are then a matrix a_r b_r' + a_s b_s', which stays as it is if a_r gains t a_s and b_s loses t b_r.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .mixing import SAME, Mixing, Side

_GRID = 513  # angles along each edge of the rectangle; an extreme between two is missed by a millionth
_FAR = 30.0  # how far to go where nothing is in the way
_MOST_GROWTH = 1e3  # of a weight, beside the fit's greatest; beyond it, cancellation would spoil the model


class Shear(NamedTuple):
    """Column r gains t times column s in one mode. In the other, column s loses t * ratio times column r."""

    r: int
    s: int
    gaining: int
    losing: int
    ratio: float


def shear_of(sides: list[Side], point: Mixing, r: int, s: int, generator: np.random.Generator) -> Shear | None:
    cosines = np.array([each[:, r] @ side.gram @ each[:, s] for side, each in zip(sides, point.mixtures, strict=True)])
    differs = 1 - cosines**2 > SAME**2
    if differs.sum() > 2 or len(sides) < 2:
        return None
    modes = np.argsort(generator.random(len(sides)) - differs)
    gaining, losing = generator.permutation(modes[:2]).tolist()
    return Shear(r, s, gaining, losing, point.weights[r] / point.weights[s] * np.sign(cosines[modes[2:]]).prod())


def _reach(side: Side, column: int, mixture: Array, direction: Array, is_thorough: bool) -> float:
    """The greatest multiple of `direction` that may be added. If `is_thorough`, a unimodal column's peak may move."""
    slacks, reach = side.slacks[column], 0.0
    for _ in range(side.plan.size):
        rates = slacks @ direction
        falls = rates < -1e-12 * abs(direction).max()
        further = float(((slacks @ mixture)[falls].clip(0) / -rates[falls]).min(initial=math.inf))
        reach = max(reach, further)
        if side.plan.is_convex or side.held[column] or not is_thorough or reach == math.inf:
            break
        beyond = mixture + (reach + 1e-9 * (1 + reach)) * direction
        slacks = side.slacks_near(side.columns @ beyond)
        if (slacks @ beyond < 0).any():
            break
    return reach


def interval(sides: list[Side], point: Mixing, shear: Shear, is_thorough: bool = False) -> tuple[float, float]:
    """The feasible t."""
    r, s, gaining, losing, ratio = shear
    first, second = point.mixtures[gaining], point.mixtures[losing]
    low, high = (
        min(
            _reach(sides[gaining], r, first[:, r], sign * first[:, s], is_thorough),
            _reach(sides[losing], s, second[:, s], -sign * ratio * second[:, r], is_thorough),
        )
        for sign in (-1, 1)
    )
    return -low, high


def sheared(sides: list[Side], point: Mixing, shear: Shear, amounts: Array) -> Mixing:
    """One factorization for each of the amounts."""
    r, s, gaining, losing, ratio = shear
    mixtures = [np.repeat(each[None], len(amounts), 0) for each in point.mixtures]
    mixtures[gaining][:, :, r] += np.outer(amounts, point.mixtures[gaining][:, s])
    mixtures[losing][:, :, s] -= np.outer(amounts * ratio, point.mixtures[losing][:, r])
    with np.errstate(invalid="ignore", divide="ignore"):  # a column may vanish
        return Mixing(point.weights, mixtures).normalised(sides)


class Walk:
    """Random shears, in stretches that each try to raise or lower one weight."""

    def __init__(self, sides: list[Side], generator: np.random.Generator) -> None:
        self._sides, self._generator = sides, generator
        self.visited: list[Mixing] = []
        self.unbounded = np.zeros(len(sides[0].held), bool)  # which weights have no upper limit

    def stretch(self, point: Mixing, moves: int, component: int, sign: float) -> Mixing:
        generator, rank = self._generator, len(point.weights)
        pairs = [
            (r, s) for r in range(rank) for s in range(rank) if r != s and shear_of(self._sides, point, r, s, generator)
        ]
        for move in range(moves if pairs else 0):
            shear = shear_of(self._sides, point, *pairs[generator.integers(len(pairs))], generator)
            if shear:
                point = self._move(point, shear, component, sign if move > moves // 4 else 0.0)
        return point

    def _move(self, point: Mixing, shear: Shear, component: int, sign: float) -> Mixing:
        low, high = interval(self._sides, point, shear)
        if (high - low) * max(abs(shear.ratio), 1) < SAME:
            return point
        if high - low == math.inf:
            self.unbounded[[shear.r, shear.s]] = True
        low, high = max(low, -_FAR), min(high, _FAR)
        found = sheared(self._sides, point, shear, np.array([low, high, self._generator.uniform(low, high), 0.0]))
        is_sound = (found.weights.min(1) > SAME) & (found.weights.max(1) < _MOST_GROWTH)
        merit = sign * found.weights[:, component] + 1e-9 * self._generator.random(4) * [1, 1, 1.5, 0]
        chosen = int(np.where(is_sound, merit, -np.inf).argmax())
        if chosen == 3 or not is_sound[chosen]:
            return point
        self.visited.append(Mixing(found.weights[chosen], [each[chosen] for each in found.mixtures]))
        return self.visited[-1]


def _even_in_angle(low: float, high: float, cosine: float, count: int) -> Array:
    """Amounts t for which a + t b turns evenly, if a and b are unit vectors."""
    between = math.acos(cosine)
    first, last = (math.atan2(t * math.sin(between), 1 + t * cosine) for t in (low, high))
    angles = np.linspace(first, last, count)
    return np.sin(angles) / np.sin(between - angles)


def rectangle(sides: list[Side], point: Mixing, shear: Shear) -> Mixing | None:
    """At rank 2, the two shears are independent, and make all the factorizations. This is a grid over them."""
    first, second = (sides[mode].gram[0, 1] for mode in (shear.gaining, shear.losing))
    shears = [shear, shear._replace(r=shear.s, s=shear.r, ratio=1 / shear.ratio)]
    limits = [interval(sides, point, each, is_thorough=True) for each in shears]
    if not np.isfinite(limits).all() or max(abs(first), abs(second)) ** 2 > 1 - SAME**2:
        return None

    def grid(count: int) -> list[Array]:
        return [
            np.append(
                _even_in_angle(low, high, first, count),
                _even_in_angle(-low * ratio, -high * ratio, second, count) / -ratio,
            ).clip(low, high)
            for (low, high), (*_, ratio) in zip(limits, shears, strict=True)
        ]

    fine, coarse = grid(_GRID), grid(9)
    parts = [np.meshgrid(fine[0], limits[1]), np.meshgrid(limits[0], fine[1]), np.meshgrid(*coarse)]
    t, u = (np.concatenate([part[side].ravel() for part in parts]) for side in (0, 1))
    t, u = t[1 - t * u > 1 / _MOST_GROWTH], u[1 - t * u > 1 / _MOST_GROWTH]
    mixtures = [np.repeat(each[None], len(t), 0) for each in point.mixtures]
    mixtures[shear.gaining][:, shear.s, shear.r], mixtures[shear.gaining][:, shear.r, shear.s] = t, u
    mixtures[shear.losing][:, shear.r, shear.s] = -t * shears[0].ratio
    mixtures[shear.losing][:, shear.s, shear.r] = -u * shears[1].ratio
    return Mixing(point.weights / (1 - t * u)[:, None], mixtures).normalised(sides)
