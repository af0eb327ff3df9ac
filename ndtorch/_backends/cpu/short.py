"""Isotonic regression of many short chains, vectorised across them."""

import numpy as np

from ..._base.types import Array
from .access import load, load_column, store, store_column
from .compiler import kernel
from .vectors import LANES, at_least, at_most, splat

LONGEST = 48  # the work is quadratic in the length
FEWEST = 256  # rows for which this kernel is worth loading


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
            store(values, (i, 0), sign * load_column(rows, start, i))
        total = highest = splat(-np.inf)
        for k in range(size):
            total = peak = load(values, (k, 0))
            highest = at_least(highest, total)
            for reach in range(1, k + 1):
                total += load(values, (k - reach, 0))
                peak = at_least(peak, total * shares[reach])
            store(peaks, (k, 0), at_most(highest, peak))
        poison = 0.0 * total  # NaN for a row whose sum is not finite
        for k in range(size - 1, -1, -1):
            highest = at_most(highest, load(peaks, (k, 0)))
            store_column(out, start, k, at_least(sign * highest, floor) + poison)
