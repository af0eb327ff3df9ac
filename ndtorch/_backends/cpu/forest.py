"""Isotonic regression on a forest that points one way, in O(n log n), by pooling with skew heaps."""

from ..._base.types import Array
from .compiler import helper


@helper()
def _meld(first: int, second: int, means: Array, heaps: Array) -> int:
    """The root of the union of two heaps; -1 is the empty heap."""
    if first < 0 or second < 0:
        return max(first, second)
    if means[second] < means[first]:
        first, second = second, first
    root = first
    while second >= 0:
        rest = heaps[1, first]
        heaps[1, first] = heaps[0, first]
        if rest < 0 or means[second] < means[rest]:
            rest, second = second, rest
        heaps[0, first] = rest
        first = rest
    return root


@helper()
def pool_forest(values: Array, weights: Array, sign: float, table: Array, scratch: Array, heaps: Array) -> None:
    """Make `sign * values` nondecreasing away from the roots, in place.

    `table` lists the nodes, children first, and then each node's parent. A block is named by its node
    nearest the root. `heaps[2, v]` is the heap of the blocks that hang from v's block, least mean on top, and
    rows 0 and 1 are the heap's links. A node absorbs the least of them while that lies below its own mean.
    """
    size = len(values)
    means, mass = scratch[0], scratch[1]
    for node in range(size):
        heaps[0, node] = heaps[1, node] = heaps[2, node] = -1
    for step in range(size):
        node = table[step]
        mean, weight, least = sign * values[node], weights[node], heaps[2, node]
        total = mean * weight
        while least >= 0 and means[least] < mean:
            total += means[least] * mass[least]
            weight += mass[least]
            mean = total / weight
            least = _meld(_meld(heaps[0, least], heaps[1, least], means, heaps), heaps[2, least], means, heaps)
        means[node], mass[node], heaps[2, node] = mean, weight, least
        parent = table[size + node]
        if parent >= 0:
            heaps[2, parent] = _meld(heaps[2, parent], node, means, heaps)
    for step in range(size - 1, -1, -1):  # an absorbed block's mean is below the mean that absorbed it
        node = table[step]
        parent = table[size + node]
        if parent >= 0:
            means[node] = max(means[node], means[parent])
        values[node] = sign * means[node]
