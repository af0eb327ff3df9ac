"""Weighted isotonic regression as a merge tree, in Triton. Its depth is polylogarithmic on every input.

Rows are padded to 2**depth elements, with +inf at no weight, and laid end to end. Merging two solved runs only
clamps the left one from above and the right one from below, at the mean of what pools between them. So a node of the
tree keeps that clamp, and each element finds its result by replaying one clamp per level, exactly in order.

The part of a run that lies beyond a level is a few whole subtrees, which one descent finds by their clamps. Its sum
takes in only elements that pool, so the rest of a row cannot cost it precision.

Nodes are numbered in order: element i is node 2 i, and the run of 2**k elements from i is node 2 i + 2**k - 1. `tree`
has five planes of `nodes` reals: the clamp (for an element, its value), the weighted sum, the weight, and the greatest
and least fitted value. Each entry is written once, by one lane. All offsets are int64.
"""

import triton
import triton.language as tl

BLOCK = 256  # lanes per program
PLANES = 5
NEWTON_STEPS = tl.constexpr(5)


@triton.jit
def open_elements(
    tree: tl.tensor,
    nodes: tl.tensor,
    at: tl.tensor,
    value: tl.tensor,
    weight: tl.tensor,
    real: tl.tensor,
    live: tl.tensor,
) -> None:
    """Elements that are `live` and not `real` are padding."""
    level = tl.where(real, value, float("inf"))
    tl.store(tree + 2 * at, level, live)
    tl.store(tree + nodes + 2 * at, tl.where(real, value, 0.0) * weight, live)
    tl.store(tree + 2 * nodes + 2 * at, tl.where(real, weight, 0.0), live)
    tl.store(tree + 3 * nodes + 2 * at, level, live)
    tl.store(tree + 4 * nodes + 2 * at, level, live)


@triton.jit
def _descend(
    tree: tl.tensor,
    nodes: tl.tensor,
    node: tl.tensor,
    step: tl.tensor,
    side: tl.tensor,
    inside: tl.tensor,
    live: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """If the node's clamp is `inside` the pool, take its child nearer the junction and go on to the other.

    `side` is -1 in a left run, and 1 in a right one. `step` is 0 at an element, which is then taken itself.
    """
    near, taken = node - side * step, live & inside
    total, mass = tl.load(tree + nodes + near, taken, 0.0), tl.load(tree + 2 * nodes + near, taken, 0.0)
    return tl.where(inside, node + side * step, near), total, mass


@triton.jit
def _pool_at(
    tree: tl.tensor, nodes: tl.tensor, parent: tl.tensor, height: tl.tensor, level: tl.tensor, live: tl.tensor
) -> tuple[tl.tensor, ...]:
    """The sum and weight of the left run's part above `level`, and the right run's part below it."""
    run = tl.full((), 1, tl.int64) << height
    left, right = parent - run, parent + run
    total, mass = tl.zeros_like(level), tl.zeros_like(level)
    for down in range(1, height + 2):
        above, below = tl.load(tree + left, live, 0.0) > level, tl.load(tree + right, live, 0.0) < level
        left, left_total, left_mass = _descend(tree, nodes, left, run >> down, -1, above, live)
        right, right_total, right_mass = _descend(tree, nodes, right, run >> down, 1, below, live)
        total += left_total + right_total
        mass += left_mass + right_mass
    return total, mass


@triton.jit
def _search(
    tree: tl.tensor, nodes: tl.tensor, parent: tl.tensor, height: tl.tensor, like: tl.tensor, live: tl.tensor
) -> tl.tensor:
    """The pool's mean, by bisection: a clamp is inside the pool if what would pool at that level pulls beyond it."""
    run = tl.full((), 1, tl.int64) << height
    total, mass = tl.zeros_like(like), tl.zeros_like(like)
    for side in range(-1, 2, 2):
        node = parent + side * run
        for down in range(1, height + 2):
            clamp = tl.load(tree + node, live, 0.0)
            pull, weight = _pool_at(tree, nodes, parent, height, clamp, live)
            inside = side * (pull - clamp * weight) > 0
            node, part, part_mass = _descend(tree, nodes, node, run >> down, side, inside, live)
            total += part
            mass += part_mass
    return tl.where(mass > 0, total / tl.where(mass > 0, mass, 1.0), like)


@triton.jit
def _merge(tree: tl.tensor, nodes: tl.tensor, parent: tl.tensor, height: tl.tensor, live: tl.tensor) -> None:
    """A few of Newton's steps settle nearly every junction. They can cycle, so bisection takes the rest."""
    run = tl.full((), 1, tl.int64) << height
    left, right = parent - run, parent + run
    top, bottom = tl.load(tree + 3 * nodes + left, live, 0.0), tl.load(tree + 4 * nodes + right, live, 0.0)
    violated = live & (top > bottom)
    high, low = tl.where(violated, top, 0.0), tl.where(violated, bottom, 0.0)
    clamp, unsettled, tries = 0.5 * high + 0.5 * low, violated, 0
    while tl.max(unsettled.to(tl.int32), 0) > 0:
        if tries < NEWTON_STEPS:
            total, mass = _pool_at(tree, nodes, parent, height, clamp, unsettled)
            mean = tl.where(mass > 0, total / tl.where(mass > 0, mass, 1.0), clamp)
            mean = tl.minimum(tl.maximum(mean, low), high)
            unsettled = unsettled & (mean != clamp) & (height > 0)
        else:
            mean = tl.minimum(tl.maximum(_search(tree, nodes, parent, height, clamp, unsettled), low), high)
            unsettled = tl.zeros_like(unsettled)
        clamp = mean
        tries += 1
    clamp = tl.where(violated, clamp, top)
    tl.store(tree + parent, clamp, live)
    for plane in tl.static_range(1, 3):
        sums = tree + plane * nodes
        tl.store(sums + parent, tl.load(sums + left, live, 0.0) + tl.load(sums + right, live, 0.0), live)
    tl.store(tree + 3 * nodes + parent, tl.maximum(tl.load(tree + 3 * nodes + right, live, 0.0), clamp), live)
    tl.store(tree + 4 * nodes + parent, tl.minimum(tl.load(tree + 4 * nodes + left, live, 0.0), clamp), live)


@triton.jit
def merge_levels(
    tree: tl.tensor,
    nodes: tl.tensor,
    base: tl.tensor,
    stop: tl.tensor,
    first_level: tl.tensor,
    last_level: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Merge the runs of elements base .. stop, a range that no other program touches during this launch."""
    for height in range(first_level, last_level):
        # Lanes read nodes that other lanes wrote one level down, or opened. All of those lanes belong to
        # this program, or to an earlier launch, so a barrier within the program is enough.
        tl.debug_barrier()
        run = tl.full((), 1, tl.int64) << height
        chunk = base
        while chunk < stop:
            middle = chunk + (2 * tl.arange(0, BLOCK).to(tl.int64) + 1) * run
            _merge(tree, nodes, 2 * middle - 1, height, middle < stop)
            chunk += 2 * BLOCK * run
    # The caller goes on to read values and clamps that other lanes of this program wrote.
    tl.debug_barrier()


@triton.jit
def replay_clamps(tree: tl.tensor, at: tl.tensor, depth: tl.tensor, live: tl.tensor) -> tl.tensor:
    value = tl.load(tree + 2 * at, live, 0.0)
    for height in range(depth):
        middle = ((at >> height) | 1) << height
        clamp = tl.load(tree + 2 * middle - 1, live, 0.0)
        value = tl.where(at < middle, tl.minimum(value, clamp), tl.maximum(value, clamp))
    return value
