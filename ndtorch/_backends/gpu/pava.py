"""Weighted PAVA as a merge tree, in Triton.

Rows are padded with +inf to 2**depth elements and laid end to end. At level k, each lane takes two solved
runs of 2**k elements and pools the violators at their junction. Many short rows and a few long ones thus give
the same number of lanes. Merging only clamps the left run from above and the right run from below, at the
pooled mean, so each element finds its result by replaying one clamp per level: in parallel, and exactly in order.

`scratch` has four planes of `total` reals: the input; a block's mean and its weight, both at its first
element; and each junction's clamp, at the right run's first element. `length` holds a block's length at both
of its ends. All offsets are int64.
"""

import triton
import triton.language as tl

BLOCK = 256  # lanes per program
SPAN_DEPTH = 10  # a program takes at most this many levels in one launch


@triton.jit
def open_blocks(
    scratch: tl.tensor,
    length: tl.tensor,
    total: tl.tensor,
    at: tl.tensor,
    value: tl.tensor,
    weight: tl.tensor,
    live: tl.tensor,
) -> None:
    """Make each element a block of its own."""
    tl.store(scratch + at, value, live)
    tl.store(scratch + total + at, value, live)
    tl.store(scratch + 2 * total + at, weight, live)
    tl.store(length + at, 1, live)


@triton.jit
def pool_levels(
    scratch: tl.tensor,
    length: tl.tensor,
    total: tl.tensor,
    base: tl.tensor,
    stop: tl.tensor,
    first_level: tl.tensor,
    last_level: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Merge the runs in base .. stop, a range that no other program touches during this launch."""
    means, masses = scratch + total, scratch + 2 * total
    for level in range(first_level, last_level):
        # Lanes read blocks that other lanes wrote one level down, or opened. All of those lanes belong to
        # this program, or to an earlier launch, so a barrier within the program is enough.
        tl.debug_barrier()
        run = tl.full((), 1, tl.int64) << level
        chunk = base
        while chunk < stop:
            middle = chunk + (2 * tl.arange(0, BLOCK).to(tl.int64) + 1) * run
            live = middle < stop
            end = middle  # the growing block is begin .. end, at first the left run's last block
            begin = middle - tl.load(length + middle - 1, live, 1)
            mean, mass = tl.load(means + begin, live, 0.0), tl.load(masses + begin, live, 1.0)
            busy = live
            while tl.max(busy.to(tl.int32), 0) > 0:
                inside = busy & (end < middle + run)
                other = tl.load(means + end, inside, 0.0)
                right = inside & (other < mean)
                extra = tl.load(masses + end, right, 0.0)
                pooled = (tl.where(right, mean, 0.0) * mass + tl.where(right, other, 0.0) * extra) / (mass + extra)
                mean, mass = tl.where(right, pooled, mean), mass + extra
                end += tl.load(length + end, right, 0)

                inside = busy & (begin > middle - run) & (end > middle)
                before = begin - tl.load(length + begin - 1, inside, 0)
                other = tl.load(means + before, inside, 0.0)
                left = inside & (other > mean)
                extra = tl.load(masses + before, left, 0.0)
                pooled = (tl.where(left, mean, 0.0) * mass + tl.where(left, other, 0.0) * extra) / (mass + extra)
                mean, mass = tl.where(left, pooled, mean), mass + extra
                begin = tl.where(left, before, begin)
                busy = left | right
            # A lane writes only inside its own two runs, but several threads may hold copies of one lane.
            # They are all in this program, so after this barrier none of them is still reading.
            tl.debug_barrier()
            tl.store(means + begin, mean, live)
            tl.store(masses + begin, mass, live)
            tl.store(length + begin, (end - begin).to(tl.int32), live)
            tl.store(length + end - 1, (end - begin).to(tl.int32), live)
            tl.store(scratch + 3 * total + middle, mean, live)
            chunk += 2 * BLOCK * run
    # The caller goes on to read inputs and clamps that other lanes of this program wrote.
    tl.debug_barrier()


@triton.jit
def replay_clamps(scratch: tl.tensor, total: tl.tensor, at: tl.tensor, depth: tl.tensor, live: tl.tensor) -> tl.tensor:
    value = tl.load(scratch + at, live, 0.0)
    for level in range(depth):
        middle = ((at >> level) | 1) << level
        clamp = tl.load(scratch + 3 * total + middle, live, 0.0)
        value = tl.where(at < middle, tl.minimum(value, clamp), tl.maximum(value, clamp))
    return value


@triton.jit(do_not_specialize=["total", "size", "depth", "span_depth", "first_level", "last_level", "pieces"])
def pava_kernel(
    rows: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    members: tl.tensor,
    scratch: tl.tensor,
    length: tl.tensor,
    total: tl.int64,
    size: tl.int64,
    depth: tl.int32,
    span_depth: tl.int32,
    first_level: tl.int32,
    last_level: tl.int32,
    pieces: tl.int64,
    row_stride: tl.int64,
    out_stride: tl.int64,
    OPEN: tl.constexpr,
    FINISH: tl.constexpr,
    WEIGHTED: tl.constexpr,
    DYKSTRA: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each program takes 2**span_depth padded elements: it may OPEN them, pools some levels, and may FINISH.

    With DYKSTRA this is one stage of Dykstra's method. Each row then holds `pieces` chains, whose elements
    `members` lists (row_stride - 1 marks padding); `out` holds their forces, and `rows` is updated in place.
    The chains are disjoint, so no program reads an element of `rows` that another one writes.
    """
    span = tl.full((), 1, tl.int64) << span_depth
    base = tl.program_id(0).to(tl.int64) * span
    stop = tl.minimum(base + span, total)
    for phase in tl.static_range(2):
        if phase == 1:
            pool_levels(scratch, length, total, base, stop, first_level, last_level, BLOCK)
        if (phase == 0 and OPEN) or (phase == 1 and FINISH):
            chunk = base
            while chunk < stop:
                at = chunk + tl.arange(0, BLOCK).to(tl.int64)
                chain = at >> depth
                position = at - (chain << depth)
                real = (at < stop) & (position < size)
                slot = chain % pieces * size + position
                element = slot
                if DYKSTRA:
                    element = tl.load(members + slot, real, 0)
                    real = real & (element < row_stride - 1)
                source, target = chain // pieces * row_stride + element, chain // pieces * out_stride + slot
                weight = tl.full((BLOCK,), 1.0, scratch.dtype.element_ty)
                if WEIGHTED:
                    weight = tl.load(weights + source, real, 1.0)
                if phase == 0:
                    value = tl.load(rows + source, real, float("inf"))
                    if DYKSTRA:
                        value += tl.load(out + target, real, 0.0) / weight
                    open_blocks(scratch, length, total, at, value, weight, at < stop)
                else:
                    value = replay_clamps(scratch, total, at, depth, real)
                    if DYKSTRA:
                        tl.store(rows + source, value, real)
                        value = weight * (tl.load(scratch + at, real, 0.0) - value)
                    tl.store(out + target, value, real)
                chunk += BLOCK
