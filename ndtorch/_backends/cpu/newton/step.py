"""One damped Gauss-Newton step in all factors at once, under their cones.

It minimises <g, d> + d'(J'J + damping S) d / 2 with F + d in the cones, by ADMM. S is the diagonal of J'J, so the
step does not depend on how a component's scale is spread over its modes.

J'J is block diagonal plus low rank (Phan, Tichavsky and Cichocki 2013). Write each factor as F = L Q, with orthonormal
rows in Q. Outside the span of Q, a mode's step solves its own rank x rank block. Inside it, the coefficients
C = d Q' of all modes solve one system of size modes * rank**2, which is factored once for all ADMM steps.

If a mode's rows have weights in the curvature, `roots` holds their square roots, and all arrays here are scaled by
them, apart from what is projected.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...._base.types import Array
from ..access import load, store
from ..compiler import at, helper
from ..matrices import cholesky, cholesky_solve, clear, combine, inner_products, multiply, padded, scratch
from ..projectors import ADDRESS
from ..vectors import LANES, at_least
from .modes import Modes, Scratch, gram_entry, project_column

_ADMM_STEPS = 10
_RELAXATION = 1.6
_LEAST_RHO = 2e-3  # below it, ADMM's iterate strays so far from the cones that its projection is a poor step
_RIDGE = 1e-10  # keeps L invertible when columns are dependent


class Work(NamedTuple):
    stacked: Array  # (2 rank, width): ADMM's right-hand side, above Q
    point: Array  # (rank, width): F, scaled
    target: Array  # (rank, width): the step
    roots: Array  # (width,)
    grams: Array  # (modes, rank, padded rank)
    triangles: Array  # the same shape: L'
    inverses: Array  # the same shape: of each mode's own block
    along: Array  # the same shape: the right-hand side times Q'
    small: Array  # (rank, 2 padded rank)
    penalty: Array  # (modes, rank): ADMM's rho times S
    system: Array
    vectors: Array  # (2, padded size of the system): its factor's diagonal, and a right-hand side


@register_jitable
def new_work(modes: Modes, rank: int) -> Work:
    width, count, unknowns = modes.bounds[-1], len(modes.sizes), len(modes.free) * rank * rank
    long = scratch(4 * rank + 1, width)
    square = scratch(4 * count * rank, rank).reshape(4, count, rank, padded(rank))
    return Work(
        long[: 2 * rank],
        long[2 * rank : 3 * rank],
        long[3 * rank : 4 * rank],
        long[4 * rank],
        square[0],
        square[1],
        square[2],
        square[3],
        scratch(rank, 2 * padded(rank)),
        scratch(count, rank),
        scratch(unknowns, unknowns),
        scratch(2, unknowns),
    )


@helper()
def _orthogonalise(factor: Array, gram: Array, triangle: Array, diagonal: Array, basis: Array) -> None:
    """factor = triangle.T @ basis, with an upper `triangle`."""
    for r in range(len(gram)):
        combine(triangle[r], 1.0, gram[r], 0.0, gram[r])
        triangle[r, r] *= 1 + _RIDGE
    cholesky(triangle, diagonal)
    for r in range(len(gram)):
        for s in range(r):
            triangle[r, s] = 0.0
        triangle[r, r] = 1 / diagonal[r]
        combine(basis[r], diagonal[r], factor[r], 0.0, factor[r])
        for s in range(r):
            combine(basis[r], 1.0, basis[r], -triangle[s, r] * diagonal[r], basis[s])


@helper()
def _factor_system(modes: Modes, damping: float, rho: float, work: Work) -> None:
    """Build and factor each mode's own block, and the system for the coefficients C[mode][r, a]."""
    rank, system, triangles = len(work.point), work.system, work.triangles
    block = work.small[:, : padded(rank)]
    clear(system)
    for position, mode in enumerate(modes.free):
        clear(work.small)
        for r in range(rank):
            for s in range(rank):
                block[r, s] = gram_entry(work.grams, mode, mode, r, s)
            scale = block[r, r] + modes.l2[mode] + 1e-30
            block[r, r] = scale * (1 + damping + rho)
            work.penalty[mode, r] = rho * scale
            row = (position * rank + r) * rank
            for s in range(rank):
                for a in range(rank):
                    system[at(row + a), at((position * rank + s) * rank + a)] = block[r, s]
                for later in range(position + 1, len(modes.free)):
                    other, column = modes.free[later], (later * rank + s) * rank
                    coupling = gram_entry(work.grams, mode, other, r, s)
                    for a in range(s + 1):
                        for b in range(r + 1):
                            entry = coupling * triangles[mode, a, s] * triangles[other, b, r]
                            system[at(row + a), at(column + b)] = entry
        cholesky(block, work.vectors[0])
        clear(work.inverses[mode])
        for r in range(rank):
            work.inverses[mode, r, r] = 1.0
            cholesky_solve(block, work.vectors[0], work.inverses[mode, r])
    cholesky(system, work.vectors[0])


@helper()
def _solve(modes: Modes, work: Work) -> None:
    """`target` becomes the solution for the right-hand side in `stacked`."""
    rank, unknowns = len(work.point), work.vectors[1]
    for position, mode in enumerate(modes.free):
        own = work.stacked[:, modes.bounds[mode] : modes.bounds[mode + 1]]
        inner_products(work.along[mode], own[:rank], own[rank:])
        for r in range(rank):
            for a in range(rank):
                unknowns[at((position * rank + r) * rank + a)] = work.along[mode, r, a]
    cholesky_solve(work.system, work.vectors[0], unknowns)
    for position, mode in enumerate(modes.free):  # d = inverse @ b + (C - inverse @ b @ Q') @ Q
        multiply(work.small[:, padded(rank) :], work.inverses[mode, :, :rank], work.along[mode], 0.0)
        for r in range(rank):
            for a in range(rank):
                coefficient = unknowns[at((position * rank + r) * rank + a)]
                work.small[r, at(rank + a)] = coefficient - work.small[r, at(padded(rank) + a)]
                work.small[r, a] = work.inverses[mode, r, a]
        start, stop = modes.bounds[mode], modes.bounds[mode + 1]
        multiply(work.target[:, start:stop], work.small[:, : 2 * rank], work.stacked[:, start:stop], 0.0)


@helper()
def _project(
    modes: Modes, gradient: Array, carried: Array, new: Array, is_last: bool, work: Work, scratch: Scratch
) -> None:
    """ADMM's other steps: relax, project, and form the next right-hand side.

    What is projected is the relaxed step plus `carried`, which stands for the last projection and the multipliers, so
    that a step moves less memory. After the last step it holds the multipliers themselves.
    """
    roots, point, target, right_side = work.roots, work.point, work.target, work.stacked
    for mode in modes.free:
        start, stop, floor = modes.bounds[mode], modes.bounds[mode + 1], modes.floors[mode]
        for r in range(len(point)):
            penalty, ordered = work.penalty[mode, r], modes.programs[mode, ADDRESS] != 0 or r < modes.known[mode]
            if ordered:
                for i in range(start, stop, LANES):
                    wanted = _RELAXATION * load(target, (r, i)) + load(carried, (r, i))
                    store(right_side, (r, i), wanted / load(roots, i))
                project_column(modes, mode, r, right_side[r, start:], new[r, start:], scratch)
            for i in range(start, stop, LANES):
                wanted = _RELAXATION * load(target, (r, i)) + load(carried, (r, i))
                feasible = load(right_side, (r, i)) * load(roots, i) if ordered else at_least(wanted, floor)
                force, step = penalty * (wanted - feasible), feasible - load(point, (r, i))
                store(carried, (r, i), force if is_last else wanted - _RELAXATION * step)
                store(right_side, (r, i), penalty * step - force - load(gradient, (r, i)))
                if ordered or is_last:
                    store(new, (r, i), feasible)


@helper()
def newton_step(
    modes: Modes,
    old: Array,
    gradient: Array,
    multipliers: Array,
    damping: float,
    new: Array,
    work: Work,
    scratch: Scratch,
) -> None:
    """`new` holds a guess, and gets the stepped factors. `gradient` and the updated `multipliers` are scaled."""
    rank = len(old)
    for r in range(rank):
        for i in range(0, old.shape[1], LANES):
            store(work.point, (r, i), load(old, (r, i)) * load(work.roots, i))
            store(new, (r, i), load(new, (r, i)) * load(work.roots, i))
    for mode in range(len(modes.sizes)):
        start, stop = modes.bounds[mode], modes.bounds[mode + 1]
        factor, basis = work.point[:, start:stop], work.stacked[rank:, start:stop]
        inner_products(work.grams[mode], factor, factor)
        _orthogonalise(factor, work.grams[mode], work.triangles[mode], work.small[0], basis)
    _factor_system(modes, damping, max(np.sqrt(damping), _LEAST_RHO), work)
    for mode in modes.free:
        for r in range(rank):
            penalty = work.penalty[mode, r]
            for i in range(modes.bounds[mode], modes.bounds[mode + 1], LANES):
                step, force = load(new, (r, i)) - load(work.point, (r, i)), load(multipliers, (r, i))
                store(work.stacked, (r, i), penalty * step - force - load(gradient, (r, i)))
                store(multipliers, (r, i), load(new, (r, i)) - _RELAXATION * step + force * (1 / penalty))
    for turn in range(_ADMM_STEPS):
        _solve(modes, work)
        _project(modes, gradient, multipliers, new, turn == _ADMM_STEPS - 1, work, scratch)
    for r in range(rank):
        for i in range(0, old.shape[1], LANES):
            store(new, (r, i), load(new, (r, i)) / load(work.roots, i))
