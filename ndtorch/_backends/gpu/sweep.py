"""All ND-HALS sweeps of one factor in one launch, for a chain or an unordered mode."""

import triton
import triton.language as tl

from .tree import merge_levels, open_elements, replay_clamps


@triton.jit(
    do_not_specialize=["total", "rank", "size", "depth", "chunks", "sweeps"],
    do_not_specialize_on_alignment=["factor", "gradient", "curvature"],
)
def sweep_kernel(
    factor: tl.tensor,
    gradient: tl.tensor,
    curvature: tl.tensor,
    solved: tl.tensor,
    tree: tl.tensor,
    total: tl.int64,
    rank: tl.int32,
    size: tl.int64,
    depth: tl.int32,
    chunks: tl.int64,
    sweeps: tl.int32,
    SIGN: tl.constexpr,
    CLIP: tl.constexpr,
    PER_ROW: tl.constexpr,
    LEAST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`Backend.sweep`. `solved` holds the start; it and `factor` are (restarts, rank, size).

    SIGN is 1 or -1 for a rising or falling chain, and 0 for no order. A program takes 2**depth rows of one
    restart: all of them for a chain, and one of `chunks` chunks otherwise. CLIP keeps them nonnegative.
    """
    program = tl.program_id(0).to(tl.int64)
    restart, width = program // chunks, tl.full((), 1, tl.int64) << depth
    first_row, base = program % chunks * width, program * width
    origin, packed_size = restart * rank * size, rank.to(tl.int64) * (rank + 1) // 2
    least = tl.full((BLOCK,), LEAST, factor.dtype.element_ty)
    for turn in range(sweeps * rank):
        r = turn % rank
        offset = tl.full((), 0, tl.int64)
        while offset < width:
            lanes = offset + tl.arange(0, BLOCK).to(tl.int64)
            row = first_row + lanes
            real = (row < size) & (lanes < width)
            derivative, weight = tl.load(gradient + origin + r * size + row, real, 0.0), least
            for s in range(rank):
                if PER_ROW:
                    high, low = tl.maximum(r, s), tl.minimum(r, s)
                    pair = tl.where(high == low, low, rank + high * (high - 1) // 2 + low)
                    entry = tl.load(curvature + (restart * packed_size + pair) * size + row, real, 1.0)
                else:
                    entry = tl.load(curvature + (restart * rank + r) * rank + s + 0 * row, real, 1.0)
                at = origin + s * size + row
                derivative += entry * (tl.load(solved + at, real, 0.0) - tl.load(factor + at, real, 0.0))
                weight = tl.where(r == s, tl.maximum(entry, least), weight)
            target = tl.load(solved + origin + r * size + row, real, 0.0) - derivative / weight
            if SIGN == 0:
                # Threads that hold copies of a lane must all have read the column before one overwrites it.
                tl.debug_barrier()
                tl.store(solved + origin + r * size + row, tl.where(target < 0, 0.0, target) if CLIP else target, real)
            else:
                open_elements(tree, 2 * total, base + lanes, SIGN * target, weight, real, lanes < width)
            offset += BLOCK
        if SIGN != 0:
            merge_levels(tree, 2 * total, base, base + width, 0, depth, BLOCK)
            offset = tl.full((), 0, tl.int64)
            while offset < size:
                row = offset + tl.arange(0, BLOCK).to(tl.int64)
                fitted = SIGN * replay_clamps(tree, base + row, depth, row < size)
                tl.store(
                    solved + origin + r * size + row, tl.where(fitted <= 0, 0.0, fitted) if CLIP else fitted, row < size
                )
                offset += BLOCK
        # The next column reads this one and reuses the tree. Only this program touches these rows and
        # that part of it, so a barrier within the program is enough.
        tl.debug_barrier()
