"""The isotonic regression of rows along a chain, on the merge tree."""

import triton
import triton.language as tl

from .tree import merge_levels, open_elements, replay_clamps

SPAN_DEPTH = 10  # a program takes at most this many levels in one launch


@triton.jit(
    do_not_specialize=["total", "room", "size", "depth", "span_depth", "first_level", "last_level"],
    do_not_specialize_on_alignment=["rows", "weights"],
)
def pava_kernel(
    rows: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    tree: tl.tensor,
    total: tl.int64,
    room: tl.int64,
    size: tl.int64,
    depth: tl.int32,
    span_depth: tl.int32,
    first_level: tl.int32,
    last_level: tl.int32,
    OPEN: tl.constexpr,
    FINISH: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A span is 2**span_depth of the `total` padded elements. Its program may OPEN them, merges, and may FINISH.

    The tree has `room` for fewer than all elements only if one launch does all three. Programs then take several spans.
    """
    span = tl.full((), 1, tl.int64) << span_depth
    base = tl.program_id(0).to(tl.int64) * span
    for shift in range(0, total - base, room):
        stop = tl.minimum(base + span, total - shift)
        for phase in tl.static_range(2):
            if phase == 1:
                merge_levels(tree, 2 * room, base, stop, first_level, last_level, BLOCK)
            if (phase == 0 and OPEN) or (phase == 1 and FINISH):
                for chunk in range(base, stop, BLOCK):
                    at = chunk + tl.arange(0, BLOCK).to(tl.int64)
                    row = (shift + at) >> depth
                    position = shift + at - (row << depth)
                    real, source = (at < stop) & (position < size), row * size + position
                    if phase == 0:
                        value = tl.load(rows + source, real, 0.0)
                        weight = tl.load(weights + source, real, 1.0) if WEIGHTED else tl.full((BLOCK,), 1, value.dtype)
                        open_elements(tree, 2 * room, at, value, weight, real, at < stop)
                    else:
                        tl.store(out + source, replay_clamps(tree, at, depth, real), real)
        tl.debug_barrier()  # before the next span overwrites the tree
