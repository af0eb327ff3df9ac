"""The kernel that proposes each restart's next factors: one Gauss-Newton step, or many on a compressed tensor."""

from typing import NamedTuple

import numpy as np

from ...._base.types import Array
from ..access import load, store
from ..compiler import helper, kernel
from ..matrices import combine, scratch
from ..projectors import INTEGERS, REALS
from ..vectors import LANES
from .modes import Modes, Scratch
from .step import Work, new_work, newton_step
from .surrogate import Core, Surrogate, begin, hals, match_gradient, new_surrogate, value_of, write_gradient

_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e4
_SWEEPS = 2
_TRIALS, _SHORTENING = 3, 0.4  # of a step's line search
_QUIET_STEPS = 3  # in a row with a gain below the tolerance, which end the descent


class Restarts(NamedTuple):
    """The leading axis is the restart. The kernel updates `factors`, `multipliers` and `damping`."""

    factors: Array  # (restarts, rank, width)
    gradient: Array
    multipliers: Array
    weights: Array  # (restarts, width): of each row in the curvature
    damping: Array
    steps: Array  # how many to take at most
    tolerance: Array


@helper()
def _mix(out: Array, a: float, x: Array, b: float, y: Array) -> None:
    """out = a x + b y"""
    for r in range(len(out)):
        combine(out[r], a, x[r], b, y[r])


@helper()
def _copy(out: Array, source: Array) -> None:
    _mix(out, 1.0, source, 0.0, source)


@helper()
def _descend(
    modes: Modes,
    core: Core,
    restarts: Restarts,
    restart: int,
    warm_up: int,
    work: Work,
    known: Surrogate,
    spare: Array,
    space: Scratch,
) -> None:
    """On a core, each step is followed by one iteration of ND-HALS, and shortened until the objective falls.

    ADMM starts each step from a repeat of the last. Along a valley, where it converges slowly, that builds momentum.
    """
    factors, multipliers, steps = restarts.factors[restart], restarts.multipliers[restart], restarts.steps[restart]
    gradient, stepped, trial, before = spare[0], spare[1], spare[2], spare[3]
    for i in range(len(work.roots)):
        work.roots[i] = np.sqrt(space.weights[i])
    for r in range(len(factors)):
        for i in range(0, len(work.roots), LANES):
            store(gradient, (r, i), load(restarts.gradient, (restart, r, i)) / load(work.roots, i))
    if steps > 1:
        begin(modes, core, known, factors)
        if not warm_up:  # what is lost at a random start says nothing of what is lost near an optimum
            match_gradient(modes, core, known, factors, gradient, trial)
        for _ in range(warm_up):
            hals(modes, core, known, factors, _SWEEPS, space)
    _copy(before, factors)
    damping, value, moved, quiet = restarts.damping[restart], 0.0, steps > 1, 0
    for step in range(steps):
        if moved:
            write_gradient(modes, core, known, factors, gradient)
            value = value_of(modes, known, factors, modes.free[-1])
        if warm_up and step == 0:
            _mix(multipliers, -1.0, gradient, 0.0, gradient)
        _mix(stepped, 2.0, factors, -1.0, before)
        newton_step(modes, factors, gradient, multipliers, damping, stepped, work, space)
        if steps == 1:
            _copy(factors, stepped)
            break
        gain, length = 0.0, 1.0
        for _ in range(_TRIALS):
            _mix(trial, length, stepped, 1 - length, factors)
            gain = value - hals(modes, core, known, trial, _SWEEPS, space)
            if gain > 0:
                break
            length *= _SHORTENING
        moved = 0 < gain < np.inf
        _copy(before, factors)
        if moved:
            _copy(factors, trial)
        else:
            _mix(multipliers, -1.0, gradient, 0.0, gradient)
        damping = max(damping / 3, _LEAST_DAMPING) if length == 1 else damping * (2 if moved else 10)
        is_small = abs(gain) <= max(restarts.tolerance[restart], 1e-15 * abs(value))
        quiet = quiet + 1 if is_small else 0 if moved else quiet
        if quiet == _QUIET_STEPS or damping > _MOST_DAMPING:
            break
    restarts.damping[restart] = damping


@kernel()
def descend(first: int, last: int, modes: Modes, core: Core, restarts: Restarts, warm_up: int) -> None:
    """A task is a restart. More than one step needs a core, on which `warm_up` iterations of ND-HALS come first."""
    _, rank, width = restarts.factors.shape
    work, known = new_work(modes, rank), new_surrogate(modes, core, rank)
    spare = scratch(4 * rank, width).reshape(4, rank, width)
    reals = integers = 0
    for mode in modes.free:
        reals, integers = max(reals, modes.programs[mode, REALS]), max(integers, modes.programs[mode, INTEGERS])
    real_space, integer_space = np.empty(reals), np.empty(integers, np.int64)
    for restart in range(first, last):
        space = Scratch(restarts.weights[restart], real_space, integer_space)
        _descend(modes, core, restarts, restart, warm_up, work, known, spare, space)
