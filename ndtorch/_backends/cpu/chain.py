"""Isotonic and unimodal regression along a chain, by pooling adjacent violators."""

import numpy as np

from ..._base.types import Array
from .compiler import at, helper


@helper(fastmath={"contract"})
def pool_chain(values: Array, weights: Array, sign: float, scratch: Array, starts: Array) -> None:
    """Make `sign * values` nondecreasing, in place.

    Block k has the weighted sum `sums[k]`, the weight `mass[k]` and the first element `starts[k]`. Adjacent
    violators may be pooled in any sequence. Classic PAVA mispredicts a branch at about every element, so
    branch-free passes first pool every falling run. They go on while they shrink the list by a fifth, which
    keeps the total linear, and the classic stack finishes.
    """
    size = len(values)
    sums, mass = scratch[0], scratch[1]
    top, total, weight, before = -1, 0.0, 0.0, -np.inf
    for i in range(size):
        value = sign * values[i]
        falls = value < before
        starts[at(top + 1)] = i  # overwritten unless this element opens a block
        top += 1 - falls
        total = total * falls + value * weights[i]
        weight = weight * falls + weights[i]
        sums[at(top)], mass[at(top)], before = total, weight, value
    blocks, previous = top + 1, size
    if blocks == size:
        return

    while 5 * blocks <= 4 * previous and blocks > 2:
        top, last_sum, last_mass = 0, sums[0], mass[0]
        total, weight = last_sum, last_mass
        for k in range(1, blocks):
            this_sum, this_mass = sums[at(k)], mass[at(k)]
            falls = this_sum * last_mass < last_sum * this_mass
            starts[at(top + 1)] = starts[at(k)]
            top += 1 - falls
            total = total * falls + this_sum
            weight = weight * falls + this_mass
            sums[at(top)], mass[at(top)], last_sum, last_mass = total, weight, this_sum, this_mass
        blocks, previous = top + 1, blocks

    if blocks < previous:
        top = 0
        for k in range(1, blocks):
            total, weight, start = sums[at(k)], mass[at(k)], starts[at(k)]
            while top >= 0 and total * mass[at(top)] < sums[at(top)] * weight:
                total, weight, start = total + sums[at(top)], weight + mass[at(top)], starts[at(top)]
                top -= 1
            top += 1
            sums[at(top)], mass[at(top)], starts[at(top)] = total, weight, start
        blocks = top + 1

    # A running maximum spreads each mean over its block, and removes any disorder left by rounding.
    for i in range(size):
        values[i] = -np.inf
    for k in range(blocks):
        values[at(starts[k])] = sums[k] / mass[k]
    level = -np.inf
    for i in range(size):
        level = values[i] if values[i] > level else level
        values[i] = sign * level


@helper()
def _prefix_errors(values: Array, weights: Array, step: int, clip: bool, scale: float, scratch: Array) -> None:
    """Add to `scratch[5, k]` the error of a rising fit to `values[:k]` (step 1), or a falling one to the rest.

    This is PAVA with the error carried along (Stout 2008). `clipped[top]` is what clipping the blocks up to
    `top` at zero would add.
    """
    means, mass, clipped, errors = scratch[0], scratch[1], scratch[4], scratch[5]
    top, pooled = -1, 0.0
    for count in range(len(values)):
        i = count if step > 0 else len(values) - 1 - count
        mean, weight = values[i] * scale, weights[i]
        while top >= 0 and means[top] > mean:
            gap, joint = means[top] - mean, mass[top] + weight
            pooled += mass[top] * weight / joint * gap * gap
            mean, weight = (means[top] * mass[top] + mean * weight) / joint, joint
            top -= 1
        top += 1
        means[top], mass[top] = mean, weight
        clipped[top] = (clipped[top - 1] if top else 0.0) + (weight * mean * mean if clip and mean < 0 else 0.0)
        errors[i + 1 if step > 0 else i] += pooled + clipped[top]


@helper()
def pool_unimodal(values: Array, weights: Array, path: Array, clip: bool, scratch: Array, starts: Array) -> None:
    """Make `values[path]` rise and then fall, turning wherever the error is least."""
    size = len(values)
    row, weight, errors = scratch[2, :size], scratch[3, :size], scratch[5]
    largest = 1e-300
    for i in range(size):
        row[i], weight[i], errors[i] = values[path[i]], weights[path[i]], 0.0
        largest = max(largest, abs(row[i]))
    errors[size] = 0.0
    for step in range(-1, 2, 2):
        _prefix_errors(row, weight, step, clip, 1 / largest, scratch)
    turn = 0
    for i in range(1, size + 1):
        if errors[i] < errors[turn]:
            turn = i
    pool_chain(row[:turn], weight[:turn], 1.0, scratch, starts)
    pool_chain(row[turn:], weight[turn:], -1.0, scratch, starts)
    for i in range(size):
        values[path[i]] = row[i]
