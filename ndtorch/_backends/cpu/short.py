"""Isotonic regression of many short chains, vectorised across them."""

import numpy as np

from ..._base.types import Array
from .lanes import LANES, add, greater, lesser, load, load_column, spread, store, store_column, times
from .runtime import kernel

LONGEST = 48  # the work is quadratic in the length


@kernel()
def project_short(first: int, last: int, rows: Array, sign: float, floor: float, out: Array) -> None:
    """Unweighted. A task is `LANES` rows, transposed so that one branch-free step serves them all.

    Element i of the answer is the least, over k >= i, of the greatest mean of a run that ends at k. A running
    minimum is in order whatever the rounding. Each of those means is capped at the running maximum of the
    input, so that a row already in order comes back bit for bit.

    There are at least `LANES` rows. The last task overlaps the one before it, and writes the same values there.
    """
    size = rows.shape[1]
    values, peaks, shares = np.empty((size, LANES)), np.empty((size, LANES)), np.empty(size)
    for i in range(size):
        shares[i] = 1 / (i + 1)
    for task in range(first, last):
        start = min(task * LANES, len(rows) - LANES)
        for i in range(size):
            store(values, i, times(load_column(rows, start, i), spread(sign)))
        total = highest = spread(-np.inf)
        for k in range(size):
            total = peak = load(values, k)
            highest = greater(total, highest)
            for reach in range(1, k + 1):
                total = add(total, load(values, k - reach))
                peak = greater(times(total, spread(shares[reach])), peak)
            store(peaks, k, lesser(peak, highest))
        poison = times(total, spread(0.0))  # NaN for a row whose sum is not finite
        for k in range(size - 1, -1, -1):
            highest = lesser(load(peaks, k), highest)
            store_column(out, start, k, add(greater(times(highest, spread(sign)), spread(floor)), poison))
