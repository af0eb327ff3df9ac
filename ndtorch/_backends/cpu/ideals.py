"""Isotonic regression on a small poset, by the minimum lower sets algorithm (Brunk 1955).

Among the lower sets of what is left, the one of least mean is the next block of the solution. With few lower
sets, trying them all is quicker than a minimum cut.

`table` has the edges' lower ends, their upper ends, and then three entries per set: its bits, and the earlier set and
the element that together make it. The first set is empty, and the last is everything.
"""

import numpy as np

from ..._base.types import Array
from .compiler import at, helper


@helper()
def pool_ideals(values: Array, weights: Array, edges: int, table: Array, scratch: Array) -> None:
    """Make `values` nondecreasing along every edge, in place. `scratch` is (2, sets).

    Among means that differ by rounding alone, a subset wins. Otherwise an element of tiny weight could ride along.
    """
    in_order = True
    for edge in range(edges):
        in_order &= values[at(table[edge])] <= values[at(table[at(edges + edge)])]
    sets, sums, mass = table[2 * edges :], scratch[0], scratch[1]
    sums[0] = mass[0] = 0.0
    left, level = 0 if in_order else sets[len(sets) - 3], -np.inf
    while left:
        least, block = np.inf, left
        for k in range(1, len(sums)):
            members, smaller, element = sets[3 * k] & left, at(sets[3 * k + 1]), sets[3 * k + 2]
            weight = weights[at(element)] * (left >> element & 1)
            sums[k], mass[k] = sums[smaller] + weight * values[at(element)], mass[smaller] + weight
            if weight:
                mean = sums[k] / mass[k] if mass[smaller] else values[at(element)]
                rounding = 2e-15 * abs(mean)
                if mean < least + (-rounding if members & ~block else rounding):
                    least, block = mean, members
        level = max(level, least)
        for element in range(len(values)):
            if block >> element & 1:
                values[element] = level
        left ^= block
