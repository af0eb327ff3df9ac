"""A factor's whole update in one launch, for a chain or an unordered mode. `Backend.update` states it in torch."""

import triton
import triton.language as tl

from .tree import merge_levels, open_elements, replay_clamps


@triton.jit
def _entry(
    curvature: tl.tensor,
    r: tl.tensor,
    s: tl.tensor,
    rank: tl.tensor,
    size: tl.tensor,
    row: tl.tensor,
    real: tl.tensor,
    PER_ROW: tl.constexpr,
) -> tl.tensor:
    """Entry (r, s) of each row's Hessian."""
    if PER_ROW:
        high, low = tl.maximum(r, s), tl.minimum(r, s)
        at = tl.where(high == low, low, rank + high * (high - 1) // 2 + low) * size + row
    else:
        at = r * rank + s + 0 * row
    return tl.load(curvature + at, real, 1.0)


@triton.jit
def _curvature_times_change(
    curvature: tl.tensor,
    changed: tl.tensor,
    factor: tl.tensor,
    r: tl.tensor,
    rank: tl.tensor,
    size: tl.tensor,
    row: tl.tensor,
    real: tl.tensor,
    PER_ROW: tl.constexpr,
) -> tl.tensor:
    """Entry r of H (changed - factor), in each row."""
    total = tl.zeros(row.shape, factor.dtype.element_ty)
    for s in range(rank):
        change = tl.load(changed + s * size + row, real, 0.0) - tl.load(factor + s * size + row, real, 0.0)
        total += _entry(curvature, r, s, rank, size, row, real, PER_ROW) * change
    return total


@triton.jit
def _extrapolated(value: tl.tensor, previous: tl.tensor, real: tl.tensor, momentum: tl.tensor) -> tl.tensor:
    """A previous factor that was rejected need not be finite."""
    return tl.where(momentum > 0, value + momentum * (value - tl.load(previous, real, 0.0)), value)


@triton.jit(
    do_not_specialize=["gradient_stride", "curvature_stride", "total", "rank", "size", "depth", "chunks", "sweeps"],
    do_not_specialize_on_alignment=["factor", "gradient", "curvature", "previous", "lower", "steps", "momenta"],
)
def sweep_kernel(
    factor: tl.tensor,
    gradient: tl.tensor,
    curvature: tl.tensor,
    previous: tl.tensor,
    lower: tl.tensor,
    steps: tl.tensor,
    momenta: tl.tensor,
    solved: tl.tensor,
    out: tl.tensor,
    changes: tl.tensor,
    tree: tl.tensor,
    gradient_stride: tl.int64,
    curvature_stride: tl.int64,
    total: tl.int64,
    rank: tl.int32,
    size: tl.int64,
    depth: tl.int32,
    chunks: tl.int64,
    sweeps: tl.int32,
    SIGN: tl.constexpr,
    CLIP: tl.constexpr,
    PER_ROW: tl.constexpr,
    BEFORE: tl.constexpr,
    AFTER: tl.constexpr,
    LOWER: tl.constexpr,
    LEAST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Factors are (restarts, rank, size). `changes` is (restarts, size), and gets each row's value of the quadratic.

    SIGN is 1 or -1 for a rising or falling chain, and 0 for no order. A program takes 2**depth rows of one
    restart: all of them for a chain, and one of `chunks` chunks otherwise. CLIP keeps them nonnegative.
    BEFORE, AFTER and LOWER say which parts the `Move` has. Without the last two, `out` is `solved` itself.
    """
    dtype: tl.constexpr = factor.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    restart, width = program // chunks, tl.full((), 1, tl.int64) << depth
    first_row, base, origin = program % chunks * width, program * width, restart * rank * size
    stop, lanes = tl.minimum(first_row + width, size), tl.arange(0, BLOCK).to(tl.int64)
    factor, previous, lower, solved, out = (
        factor + origin,
        previous + origin,
        lower + origin,
        solved + origin,
        out + origin,
    )
    gradient, curvature = gradient + restart * gradient_stride, curvature + restart * curvature_stride
    step, momentum = tl.load(steps + restart).to(dtype), tl.load(momenta + restart).to(dtype)

    for column in range(rank):
        for chunk in range(first_row, stop, BLOCK):
            at, real = column * size + chunk + lanes, chunk + lanes < stop
            start = tl.load(factor + at, real, 0.0)
            tl.store(solved + at, _extrapolated(start, previous + at, real, momentum) if BEFORE else start, real)
    tl.debug_barrier()

    # The sweeps; and then one more, whose targets are the extrapolated and raised columns.
    for turn in range((sweeps + (AFTER or LOWER)) * rank):
        r, is_sweep = turn % rank, turn < sweeps * rank
        result = tl.where(is_sweep, solved, out) + r * size
        for offset in range(0, width, BLOCK):
            row = first_row + offset + lanes
            at, real = r * size + row, row < stop
            weight = tl.maximum(_entry(curvature, r, r, rank, size, row, real, PER_ROW), tl.full((), LEAST, dtype))
            target = tl.load(solved + at, real, 0.0)
            if is_sweep:
                derivative = step * tl.load(gradient + at, real, 0.0)
                derivative += _curvature_times_change(curvature, solved, factor, r, rank, size, row, real, PER_ROW)
                target -= derivative / weight
            else:
                if AFTER:
                    target = _extrapolated(target, previous + at, real, momentum)
                if LOWER:
                    target = tl.maximum(target, tl.load(lower + at, real, 0.0), propagate_nan=tl.PropagateNan.ALL)
            if SIGN == 0:
                # Threads that hold copies of a lane must all have read the column before one overwrites it.
                tl.debug_barrier()
                tl.store(result + row, tl.where(target < 0, 0.0, target) if CLIP else target, real)
            else:
                open_elements(tree, 2 * total, base + row, SIGN * target, weight, real, row < width)
        if SIGN != 0:
            merge_levels(tree, 2 * total, base, base + width, 0, depth, BLOCK)
            for offset in range(0, size, BLOCK):
                row = offset + lanes
                fitted = SIGN * replay_clamps(tree, base + row, depth, row < size)
                tl.store(result + row, tl.where(fitted <= 0, 0.0, fitted) if CLIP else fitted, row < size)
        # The next column reads this one and reuses the tree. Only this program touches these rows and
        # that part of it, so a barrier within the program is enough.
        tl.debug_barrier()

    for chunk in range(first_row, stop, BLOCK):
        row, real, value = chunk + lanes, chunk + lanes < stop, tl.zeros((BLOCK,), dtype)
        for column in range(rank):
            at = column * size + row
            curved = _curvature_times_change(curvature, out, factor, column, rank, size, row, real, PER_ROW)
            change = tl.load(out + at, real, 0.0) - tl.load(factor + at, real, 0.0)
            value += change * (tl.load(gradient + at, real, 0.0) + 0.5 * curved)
        tl.store(changes + restart * size + row, value, real)
