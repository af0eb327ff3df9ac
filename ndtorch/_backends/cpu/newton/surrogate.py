"""The least-squares problem of a compressed tensor, corrected to have the real gradient at one point.

The tensor is a small core times one basis per mode, plus an arm per mode: what that mode's basis leaves out, times
the other bases. So only what lies outside two bases at once is lost. Factors keep their full length, and their cones.

That lost part E adds <E, component> to each component's gain, and this is linear in each of its columns.
The correction has that form too. With u = F / |F|**2 at the point, it is the sum over modes of <c, column> times the
other columns' <u, column>. So, unlike a correction that is linear in the factors, it ignores how scale is spread over
the modes, and vanishes with its component.
"""

from typing import NamedTuple

from numba.extending import register_jitable

from ...._base.types import Array
from ..access import load, store
from ..compiler import SUMS, at, helper
from ..matrices import clear, combine, dot, inner_products, multiply, padded, scratch
from ..vectors import LANES
from .modes import Modes, Scratch, gram_entry, project_column


class Core(NamedTuple):
    sizes: Array  # per mode
    unfoldings: Array  # (modes, cells of the other modes, size), padded; with no rows if there is no core
    bases: Array  # (size, width): orthonormal rows within each mode's span
    arms: Array  # (cells of the other modes, width), for the modes that are longer than the core


class Surrogate(NamedTuple):
    """What is known of the current factors."""

    grams: Array  # (modes, rank, padded rank)
    reduced: Array  # (modes, rank, padded core size): the factors in the bases
    on_arms: Array  # (modes, rank, cells of the other modes): each arm times its own mode's factor
    dots: Array  # (2, modes, padded rank): each column with u, and with c
    duals: Array  # (rank, width): u
    corrections: Array  # (rank, width): c
    mttkrp: Array  # (rank, width)
    gram: Array  # (rank, padded rank): the other modes' product, with the ridge
    khatri_rao: Array  # (rank + 2, cells of the other modes), of which two rows are scratch
    contracted: Array  # (rank, padded core size)
    column: Array  # (1, width)


@register_jitable
def new_surrogate(modes: Modes, core: Core, rank: int) -> Surrogate:
    count, longest, size = core.unfoldings.shape
    width = modes.bounds[-1] if longest else 0
    long = scratch(3 * rank + 1, width)
    return Surrogate(
        scratch(count * rank, rank).reshape(count, rank, padded(rank)),
        scratch(count * rank, size).reshape(count, rank, size),
        scratch(count * rank, longest).reshape(count, rank, padded(longest)),
        scratch(2 * count, rank).reshape(2, count, padded(rank)),
        long[:rank],
        long[rank : 2 * rank],
        long[2 * rank : 3 * rank],
        scratch(rank, rank),
        scratch(rank + 2, longest),
        scratch(rank, size),
        long[3 * rank :],
    )


@helper()
def _cells_without(core: Core, mode: int) -> int:
    cells = 1
    for other in range(len(core.sizes)):
        cells *= 1 if other == mode else core.sizes[other]
    return cells


@helper()
def _outer_product(core: Core, reduced: Array, r: int, low: int, high: int, skip: int, out: Array) -> int:
    """Write the row-major outer product of column r of modes low to high - 1 but one, and return its length."""
    out[0], length = 1.0, 1
    for mode in range(high - 1, low - 1, -1):
        if mode != skip:
            for i in range(core.sizes[mode] - 1, -1, -1):  # backwards, so the source is replaced last
                value = reduced[mode, r, at(i)]
                if i and length >= LANES:
                    for j in range(0, length, LANES):
                        whole = min(j, length - LANES)  # the last vector overlaps the one before it
                        store(out, i * length + whole, value * load(out, whole))
                else:
                    for j in range(length):
                        out[at(i * length + j)] = value * out[j]
            length *= core.sizes[mode]
    return length


@helper(fastmath=SUMS)
def _add_arm(core: Core, known: Surrogate, arm: int, mode: int) -> None:
    """Add another mode's arm to `contracted`."""
    rank, size = len(known.gram), core.sizes[mode]
    before, after = known.khatri_rao[rank], known.khatri_rao[rank + 1]
    for r in range(rank):
        outer = _outer_product(core, known.reduced, r, 0, mode, arm, before)
        inner = _outer_product(core, known.reduced, r, mode + 1, len(core.sizes), arm, after)
        for a in range(outer):
            for i in range(size):
                products = 0.0
                for b in range(inner):
                    products += known.on_arms[arm, r, at((a * size + i) * inner + b)] * after[b]
                known.contracted[r, i] += before[a] * products


@helper()
def observe(modes: Modes, core: Core, known: Surrogate, factors: Array, mode: int) -> None:
    """Take note that one mode's factor has changed."""
    start, stop = modes.bounds[mode], modes.bounds[mode + 1]
    factor = factors[:, start:stop]
    inner_products(known.grams[mode], factor, factor)
    inner_products(known.reduced[mode], factor, core.bases[: core.sizes[mode], start:stop])
    if core.sizes[mode] < modes.sizes[mode]:
        inner_products(known.on_arms[mode], factor, core.arms[: _cells_without(core, mode), start:stop])
    for r in range(len(factor)):
        known.dots[0, mode, r] = dot(factor[r], known.duals[r, start:stop])
        known.dots[1, mode, r] = dot(factor[r], known.corrections[r, start:stop])


@helper()
def contract(modes: Modes, core: Core, known: Surrogate, mode: int) -> None:
    """Fill in a free mode's `mttkrp` and `gram`."""
    rank, start, stop = len(known.gram), modes.bounds[mode], modes.bounds[mode + 1]
    for r in range(rank):
        _outer_product(core, known.reduced, r, 0, len(core.sizes), mode, known.khatri_rao[r])
    size, mttkrp = core.sizes[mode], known.mttkrp[:, start:stop]
    khatri_rao = known.khatri_rao[:rank, : _cells_without(core, mode)]
    multiply(known.contracted[:, : padded(size)], khatri_rao, core.unfoldings[mode], 0.0)
    for other in range(len(core.sizes)):
        if other != mode and core.sizes[other] < modes.sizes[other]:
            _add_arm(core, known, other, mode)
    multiply(mttkrp, known.contracted[:, :size], core.bases[:, start:stop], 0.0)
    if size < modes.sizes[mode]:
        multiply(mttkrp, khatri_rao, core.arms[:, start:stop], 1.0)
    for r in range(rank):
        scale, gain = 1.0, 0.0
        for other in modes.free:
            if other != mode:
                gain = gain * known.dots[0, other, r] + scale * known.dots[1, other, r]
                scale *= known.dots[0, other, r]
        combine(mttkrp[r], 1.0, mttkrp[r], scale, known.corrections[r, start:stop])
        combine(mttkrp[r], 1.0, mttkrp[r], gain, known.duals[r, start:stop])
        for i in range(modes.sizes[mode] if modes.l1[mode] else 0):
            mttkrp[r, i] -= modes.l1[mode]
        for s in range(rank):
            known.gram[r, s] = gram_entry(known.grams, mode, mode, r, s) + modes.l2[mode] * (r == s)


@helper()
def write_gradient(modes: Modes, core: Core, known: Surrogate, factors: Array, gradient: Array) -> None:
    """`known` must be of these factors."""
    for mode in modes.free:
        contract(modes, core, known, mode)
        start, stop = modes.bounds[mode], modes.bounds[mode + 1]
        multiply(gradient[:, start:stop], known.gram[:, : len(factors)], factors[:, start:stop], 0.0)
        for r in range(len(factors)):
            combine(gradient[r, start:stop], 1.0, gradient[r, start:stop], -1.0, known.mttkrp[r, start:stop])


@helper()
def begin(modes: Modes, core: Core, known: Surrogate, factors: Array) -> None:
    """Take note of a restart's factors, with no correction."""
    clear(known.duals)
    clear(known.corrections)
    for mode in range(len(modes.sizes)):
        observe(modes, core, known, factors, mode)


@helper()
def match_gradient(modes: Modes, core: Core, known: Surrogate, factors: Array, real: Array, spare: Array) -> None:
    """After `begin`, choose the correction with which the gradient at `factors` is `real`."""
    write_gradient(modes, core, known, factors, spare)
    share = 1 - 1 / len(modes.free)  # of the gain along the component itself, which the other modes' terms bring
    for mode in modes.free:
        start, stop = modes.bounds[mode], modes.bounds[mode + 1]
        for r in range(len(factors)):
            column, dual, correction = (
                factors[r, start:stop],
                known.duals[r, start:stop],
                known.corrections[r, start:stop],
            )
            combine(dual, 1 / max(known.grams[mode, r, r], 1e-200), column, 0.0, column)
            combine(correction, 1.0, spare[r, start:stop], -1.0, real[r, start:stop])
            combine(correction, 1.0, correction, -share * dot(correction, column), dual)
            known.dots[0, mode, r], known.dots[1, mode, r] = dot(dual, column), dot(correction, column)


@helper()
def value_of(modes: Modes, known: Surrogate, factors: Array, mode: int) -> float:
    """The objective less a constant, when `mode` was the last to be contracted."""
    start, stop = modes.bounds[mode], modes.bounds[mode + 1]
    value = 0.0
    for r in range(len(factors)):
        value += 0.5 * dot(known.gram[r], known.grams[mode, r])
        value -= dot(factors[r, start:stop], known.mttkrp[r, start:stop])
        for other in modes.free:
            if other != mode:
                value += 0.5 * modes.l2[other] * known.grams[other, r, r]
                for i in range(modes.sizes[other] if modes.l1[other] else 0):
                    value += modes.l1[other] * factors[r, modes.bounds[other] + i]
    return value


@helper()
def hals(modes: Modes, core: Core, known: Surrogate, factors: Array, sweeps: int, scratch: Scratch) -> float:
    """One ND-HALS iteration, in place. Returns `value_of` the result."""
    rank = len(factors)
    for mode in modes.free[1:]:
        observe(modes, core, known, factors, mode)
    for mode in modes.free:
        contract(modes, core, known, mode)
        start, stop = modes.bounds[mode], modes.bounds[mode + 1]
        factor, column = factors[:, start:stop], known.column[0, start:stop]
        for turn in range(sweeps * rank):
            r = turn % rank
            inverse = 1 / max(known.gram[r, r], 1e-60)
            multiply(known.column[:, start:stop], known.gram[r : r + 1, :rank], factor, 0.0)
            combine(column, inverse, known.mttkrp[r, start:stop], -inverse, column)
            combine(column, 1.0, column, 1.0, factor[r])
            project_column(modes, mode, r, column, factor[r], scratch)
            combine(factor[r], 1.0, column, 0.0, column)
        observe(modes, core, known, factors, mode)
    return value_of(modes, known, factors, modes.free[-1])
