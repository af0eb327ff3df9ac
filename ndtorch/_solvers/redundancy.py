"""Finding the component that a model can best spare, and merging it into the others. No data are read.

The model is a sum of rank-one terms w_r u_r1 o ... o u_rN, with unit columns u. Let C_n hold the cosines between the
columns of mode n. There are two ways to do without term r, and each costs the squared distance that it moves the model:

- Merge it with a heavier term s, into the rank-one term that is nearest to their sum. The higher-order power method
  (De Lathauwer, De Moor and Vandewalle 2000) finds that term, in the span of the two columns of each mode.
- Regress the product of its columns in all modes but n on the other terms' products, with coefficients b >= 0. Then add
  b_s w_r u_rn to each other term's column in mode n. This is the optimal brain surgeon of Hassibi and Stork (1993).
  It finds three terms that share one, of which no two are alike.

Both add nonnegative multiples of columns to one another, so they keep every order but the unimodal. Where the loss is
infinite at zero, the distance is the chi-square one, which divides each mode by the model's margin.

Arrays are (restarts, ...). Nothing here uses BLAS, so a restart's result does not depend on the others.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._operands.base import without

_POWER_ITERATIONS = 2
_RIDGE = 1e-13  # beside cosines, so that terms which are exactly dependent have an inverse
_TINY = 1e-150
_LEAST_MARGIN = 1e-12  # as a share of the whole model
_ITERATIONS_PER_COMPONENT, _MOST_ITERATIONS = 1.25, 12  # of a trial, since a higher rank has more optima


def iterations_of_a_trial(rank: int) -> int:
    """That a model usually gets, after a merger, to reach a lower objective."""
    return min(round(_ITERATIONS_PER_COMPONENT * rank), _MOST_ITERATIONS)


def iterations_of_a_hard_fit(rank: int) -> int:
    """A quicker fit had an easy way to its optimum, and a trial would add more than half to its work."""
    return 2 * iterations_of_a_trial(rank)


class Merger(NamedTuple):
    """Column s of mode n becomes kept[n, :, s] times itself, plus added[n, :, s] times the column of `component`."""

    component: Array  # (restarts,)
    kept: Array  # (modes, restarts, rank)
    added: Array
    cost: Array  # (restarts,): the squared distance, as a share of the model's squared norm
    typical_cost: Array  # the median over the components

    def applied_to(self, factors: Sequence[Array]) -> list[Array]:
        restarts = np.arange(len(self.component))
        return [
            kept[..., None] * factor + added[..., None] * factor[restarts, self.component, None]
            for factor, kept, added in zip(factors, self.kept, self.added, strict=True)
        ]


class _Terms(NamedTuple):
    cosines: Array  # (modes, restarts, rank, rank)
    norms: Array  # (modes, restarts, rank)
    weights: Array  # (restarts, rank), of which the greatest is one


def cheapest_merger(factors: Sequence[Array], held: int, in_chi_square: bool) -> Merger:
    """Factors are (restarts, rank, size). The first `held` components must stay."""
    terms = _terms(factors, in_chi_square)
    (modes, count, rank), restarts = terms.norms.shape, np.arange(len(terms.weights))
    pair_costs, pair_kept, pair_added = _pair_mergers(terms)
    regression_costs, coefficients = _regressions(terms)
    costs = np.minimum(pair_costs.min(-1), regression_costs.min(0))
    typical = np.sort(costs)[:, rank // 2]
    costs[:, :held] = np.inf
    r = costs.argmin(-1)
    s, mode = pair_costs[restarts, r].argmin(-1), regression_costs[:, restarts, r].argmin(0)
    is_pair = pair_costs[restarts, r, s] <= costs[restarts, r]

    kept, added = np.ones((modes, count, rank)), np.zeros((modes, count, rank))  # for unit columns
    kept[:, restarts, s] = np.where(is_pair, pair_kept[:, restarts, r, s], 1.0)
    added[:, restarts, s] = np.where(is_pair, pair_added[:, restarts, r, s], 0.0)
    shares = coefficients[mode, restarts, r] * terms.weights[restarts, r, None] / terms.weights
    added[mode, restarts] += np.where(is_pair[:, None] | (terms.weights <= _TINY), 0.0, shares)
    added *= terms.norms / terms.norms[:, restarts, r, None] * (terms.weights[restarts, r, None] > _TINY)
    whole = _quadratic_form(terms.weights[:, None], terms.cosines.prod(0))[:, 0].clip(_TINY)
    return Merger(r, kept, added, costs[restarts, r] / whole, typical / whole)


def _terms(factors: Sequence[Array], in_chi_square: bool) -> _Terms:
    if in_chi_square:
        sums = np.array([factor.sum(-1) for factor in factors]).clip(_TINY)
        masses = sums.prod(0) / sums.prod(0).sum(-1, keepdims=True).clip(_TINY)
        margins = [(factor * (masses / own)[..., None]).sum(1) for factor, own in zip(factors, sums, strict=True)]
        factors = [
            each / np.sqrt(margin + _LEAST_MARGIN)[:, None] for each, margin in zip(factors, margins, strict=True)
        ]
    grams = np.array([np.einsum("kri,ksi->krs", factor, factor) for factor in factors])
    norms = np.sqrt(grams.diagonal(0, -2, -1)).clip(_TINY)
    weights = norms.prod(0)
    weights = (weights / weights.max(-1, keepdims=True).clip(_TINY)).clip(_TINY)
    return _Terms(grams / norms[..., None] / norms[..., None, :], norms, weights)


def _pair_mergers(terms: _Terms) -> tuple[Array, Array, Array]:
    """For each r and s: the cost, and in each mode the multiples of the unit columns s and r that replace column s."""
    cosines, modes = terms.cosines, len(terms.cosines)
    light, heavy = terms.weights[:, :, None], terms.weights[:, None, :]
    along_r, along_s = list(cosines), [np.ones_like(cosines[0])] * modes  # the merged columns' cosines with each
    kept, added = np.empty_like(cosines), np.empty_like(cosines)
    for mode in list(range(modes)) * _POWER_ITERATIONS:
        a, b = math.prod(without(along_r, mode), start=light), math.prod(without(along_s, mode), start=heavy)
        weight = np.sqrt((a * a + b * b + 2 * a * b * cosines[mode]).clip(_TINY**2))
        added[mode], kept[mode] = a / weight, b / weight
        along_r[mode] = added[mode] + kept[mode] * cosines[mode]
        along_s[mode] = added[mode] * cosines[mode] + kept[mode]
    costs = abs(light**2 + heavy**2 + 2 * light * heavy * cosines.prod(0) - weight**2)
    scale = (weight / heavy) ** (1 / modes)
    return np.where((light > heavy) | np.eye(light.shape[1], dtype=bool), np.inf, costs), kept * scale, added * scale


def _regressions(terms: _Terms) -> tuple[Array, Array]:
    """For each mode and r: the cost, and the coefficients of the other terms."""
    cosines, identity = list(terms.cosines), np.eye(terms.weights.shape[1])
    grams = np.array([math.prod(without(cosines, mode)) for mode in range(len(cosines))])
    inverses = np.linalg.inv(grams + _RIDGE * identity)
    coefficients = (-inverses / inverses.diagonal(0, -2, -1)[..., None]).clip(0)
    return terms.weights**2 * abs(_quadratic_form(coefficients - identity, grams)), coefficients


def _quadratic_form(rows: Array, matrix: Array) -> Array:
    return (np.einsum("...rs,...ts->...rt", rows, matrix) * rows).sum(-1)
