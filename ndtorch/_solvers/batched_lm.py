"""The Levenberg-Marquardt step of many restarts at once, in torch, so that their factors stay on a device.

It is the step of core/solvers/lm_step.hpp, which derives the ADMM iteration, on the system that
core/solvers/normal_equations.hpp derives. Launches cost more here than arithmetic does, so no mode is eliminated, and
the small system is inverted rather than factored. With F[n] = L[n] Q[n], where Q[n] has orthonormal rows,

    d[n] = inverse(G[n]) b[n] + (C[n] - inverse(G[n]) b[n] Q[n]') Q[n],      where     (G x I + K) C = b Q',

    K[(n, r, a), (m, s, b)] = G[n, m][r, s] L[n][s, a] L[m][r, b]   for m != n, and zero otherwise.

Arrays are (restarts, rank, size), and lists have one for each free mode unless they say otherwise.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _core
from .._backends.interface import least_weight
from .._base.precision import widest
from .._operands.base import without
from .problem import Problem

_RIDGE = 1e-10  # keeps L invertible when columns are dependent
_LEAST_SHARE_OF_WEIGHT = 1e-12  # of the heaviest row's, so that a row with no cells has one


class Start(NamedTuple):
    factors: Sequence[Tensor]  # of every mode
    gradients: Sequence[Tensor]
    multipliers: Sequence[Tensor]
    roots: Sequence[Tensor] | None  # (restarts, 1, size), for every mode: of the weights that `fitted_weights` gives
    damping: Tensor  # (restarts,)


class NormalEquations:
    """Solves (J'J + ridge S) d = b, where S is the diagonal of J'J, with any l2 penalty."""

    def __init__(self, problem: Problem, factors: Sequence[Tensor], ridge: Tensor) -> None:
        free, dtype, wide = problem.free_modes, factors[0].dtype, widest(factors[0].device)
        exact = [factor.to(wide) for factor in factors]
        grams = [factor @ factor.mT for factor in exact]

        def gram_without(*modes: int) -> Tensor:
            others = [gram for mode, gram in enumerate(grams) if mode not in modes]
            return math.prod(others[1:], start=others[0]) if others else torch.ones_like(grams[0])

        blocks = torch.stack([gram_without(mode) for mode in free])
        diagonals = blocks.diagonal(0, -2, -1).clamp_min(least_weight(torch.float32))
        for position, mode in enumerate(free):
            if mode in problem.penalties:
                diagonals[position] += problem.penalties[mode].l2
        blocks.diagonal(0, -2, -1).copy_(diagonals * (1 + ridge[:, None]))
        own = torch.stack([grams[mode] for mode in free])
        own.diagonal(0, -2, -1).mul_(1 + _RIDGE).add_(least_weight(wide))
        lower = _cholesky(own)

        modes, (restarts, rank) = len(free), factors[0].shape[:2]
        system = blocks.new_zeros((restarts, modes, rank, rank, modes, rank, rank))
        for n, m in itertools.combinations(range(modes), 2):
            coupling = gram_without(free[n], free[m])[:, :, None, :, None] * lower[m][:, :, None, None, :]
            system[:, n, :, :, m] = coupling * lower[n].mT[:, None, :, :, None]
            system[:, m, :, :, n] = system[:, n, :, :, m].permute(0, 3, 4, 1, 2)
        inverses = _inverse(blocks)
        _blocks_of(system).copy_(blocks.movedim(0, -1)[..., None])
        correction = _inverse(system.view(restarts, modes * rank * rank, -1)).contiguous()
        _blocks_of(correction.view(system.shape)).sub_(inverses.movedim(0, -1)[..., None])

        self.diagonals = diagonals.to(dtype).unsqueeze(-1).unbind()
        self._inverses, self._correction = inverses.to(dtype).unbind(), correction.to(dtype)
        self._bases = [
            torch.linalg.solve_triangular(triangle, exact[mode], upper=False).to(dtype)
            for triangle, mode in zip(lower, free, strict=True)
        ]

    def added_solutions(self, right_sides: Sequence[Tensor], scale: float, onto: Sequence[Tensor]) -> list[Tensor]:
        """onto + scale d"""
        along = torch.stack([side @ basis.mT for side, basis in zip(right_sides, self._bases, strict=True)], 1)
        inside = torch.bmm(self._correction, along.flatten(1).unsqueeze(-1)).view(along.shape).unbind(1)
        return [
            torch.baddbmm(start, inverse, side, alpha=scale).baddbmm_(coefficients, basis, alpha=scale)
            for start, inverse, side, coefficients, basis in zip(
                onto, self._inverses, right_sides, inside, self._bases, strict=True
            )
        ]


def _blocks_of(system: Tensor) -> Tensor:
    """A view of the entries with n = m and a = b, as (restarts, r, s, n, a)."""
    return system.diagonal(0, 1, 4).diagonal(0, 2, 4)


def _cholesky(matrices: Tensor) -> Tensor:
    """It does not wait to learn of a failure. That gives a poor step, which step control rejects."""
    return torch.linalg.cholesky_ex(matrices).L


def _inverse(matrices: Tensor) -> Tensor:
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root = torch.linalg.solve_triangular(_cholesky(matrices), identity, upper=False)
    return root.mT @ root


def fitted_weights(factors: Sequence[Tensor], traces: dict[int, Tensor]) -> list[Tensor]:
    """A (restarts, 1, size) vector for every mode, whose product stands in for the cells' second derivatives.

    Proportional fitting gives each row of each free factor the trace of its true Hessian.
    """
    weights = [torch.ones_like(factor[:, :1]) for factor in factors]
    squares = [factor.square() for factor in factors]
    sums = [square.sum(-1, keepdim=True) for square in squares]
    for mode, trace in [*traces.items()] * 2:
        total = math.prod(without(sums, mode), start=torch.ones_like(sums[0])).sum(1, keepdim=True)
        fitted = torch.maximum(trace, _LEAST_SHARE_OF_WEIGHT * trace.amax(-1, keepdim=True)) / total
        weights[mode] = fitted.nan_to_num(1.0, 1.0).clamp_min(least_weight(torch.float32))
        sums[mode] = squares[mode] @ weights[mode].mT
    return weights


def step(problem: Problem, start: Start) -> tuple[list[Tensor], list[Tensor]]:
    """The free factors after the step, which are feasible, and the constraints' multipliers."""
    free, roots, relaxation = problem.free_modes, start.roots, _core.ADMM_RELAXATION

    def scaled(tensor: Tensor, mode: int) -> Tensor:
        return tensor if roots is None else tensor * roots[mode]

    def unscaled(tensor: Tensor, mode: int) -> Tensor:
        return tensor if roots is None else tensor / roots[mode]

    rho = start.damping.sqrt().clamp_min(_core.ADMM_LEAST_RHO)
    points = [scaled(factor, mode) for mode, factor in enumerate(start.factors)]
    equations = NormalEquations(problem, points, start.damping + rho)
    penalties = [rho.to(diagonal.dtype)[:, None, None] * diagonal for diagonal in equations.diagonals]
    weights = [None if roots is None else roots[mode].square().expand_as(points[mode]).contiguous() for mode in free]

    # In terms of wanted = F + v and allowed = F + z, the right-hand side is fixed + rho S (2 allowed - wanted).
    fixed, right_sides, carried = [], [], []
    for mode, gradient, multiplier, penalty in zip(free, start.gradients, start.multipliers, penalties, strict=True):
        descent, force = -unscaled(gradient, mode), unscaled(multiplier, mode)
        fixed.append(torch.addcmul(descent, penalty, points[mode], value=-1))
        right_sides.append(descent - force)
        carried.append(torch.addcdiv(points[mode], force, penalty))
    for _ in range(_core.ADMM_ITERATIONS):
        wanted, feasible = equations.added_solutions(right_sides, relaxation, carried), []
        for n, mode in enumerate(free):
            feasible.append(problem.backend.into_cone(problem.cones[mode], unscaled(wanted[n], mode), weights[n]))
            allowed = scaled(feasible[n], mode)
            right_sides[n] = torch.addcmul(fixed[n], penalties[n], torch.lerp(wanted[n], allowed, 2.0))
            carried[n] = torch.sub(wanted[n], allowed - points[mode], alpha=relaxation)
    multipliers = [scaled(penalties[n] * (wanted[n] - scaled(feasible[n], mode)), mode) for n, mode in enumerate(free)]
    return feasible, multipliers
