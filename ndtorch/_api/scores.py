"""Comparing ranks by their held-out losses, so that a few wild cells or one wild fold do not decide.

Every rank is compared with one reference rank, cell by cell, so that the noise which they share cancels. The greatest
of those differences are winsorized (Dixon 1960): they count only as much as the next greatest. So are the folds' sums.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array

_WILD = 1e150  # stands in for a loss that overflows, so that it can be squared
_WILD_CELLS = 0.4  # times the square root of the number of cells: a shrinking share of them
_WILD_FOLDS = 0.2  # at either end


class Scores(NamedTuple):
    losses: Array  # per rank
    errors: Array  # the standard error of each one's excess over the least

    def least_within_error(self, rounding: float) -> int:
        return int(np.argmax(self.losses - self.losses.min() <= self.errors + rounding))


def scores(losses: Sequence[Sequence[Array]]) -> Scores:
    """From the held-out losses of each rank, fold and cell."""
    table = np.nan_to_num(np.array([np.concatenate(folds) for folds in losses]), nan=_WILD).clip(-_WILD, _WILD)
    folds = np.repeat(np.arange(len(losses[0])), [len(each) for each in losses[0]])
    alone = _winsorized(table).sum(1)
    reference = int(alone.argmin())
    differences = _winsorized(table - table[reference])
    totals = alone[reference] + np.array([_robust_sum(np.bincount(folds, each)) for each in differences])
    from_best = _winsorized(table - table[totals.argmin()])
    return Scores(totals, from_best.std(1, ddof=1) * math.sqrt(table.shape[1]))


def _winsorized(rows: Array) -> Array:
    count = int(_WILD_CELLS * math.sqrt(rows.shape[1]))
    bound = np.partition(abs(rows), -1 - count)[:, -1 - count, None]
    return rows.clip(-bound, bound)


def _robust_sum(values: Array) -> float:
    count, ascending = int(_WILD_FOLDS * len(values) + 0.4), np.sort(values)
    return float(values.clip(ascending[count], ascending[-1 - count]).sum())
