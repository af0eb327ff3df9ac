"""One iteration of every restart: try a step, keep it or not, and tell whether the restart has converged.

As in Ang et al. (arXiv:2001.04321), a restart keeps a step only if its objective did not rise. Otherwise it drops its
momentum, or, if it had none, backtracks. A joint step raises its damping instead. Nothing here waits for a device.
core/kernels/acceptance.hpp is its twin.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.interface import Tolerance
from .backtracking import has_collapsed
from .solver import Solver
from .state import State

_AUDIT_PERIOD = 40
_LEAST_MOMENTUM, _MOST_MOMENTUM = 0.3, 0.999


class _Standing(NamedTuple):
    """The fields of `State` that a verdict changes, in NumPy or torch."""

    objective: Any
    momentum: Any
    next_momentum: Any
    step: Any
    stalls: Any
    n_iter: Any
    converged: Any


def has_ended(state: State, tol: float) -> Tensor:
    return state.converged | has_collapsed(state.step, tol)


def iterate(solver: Solver, state: State, iteration: int) -> tuple[State, Tensor]:
    """The next state, and each restart's change in loss. A restart that has ended stays as it is."""
    problem, trial = solver.problem, solver.step(state, iteration)
    before = (getattr(state, name) for name in _Standing._fields)
    judge = partial(_judge, solver.tolerance)
    accepted, change, *after = problem.backend.elementwise(
        judge, trial.change, trial.objective, trial.length, trial.patience, trial.daring, *before
    )
    factors = trial.factors
    if problem.backend.may_hold(~accepted):  # otherwise the contractions cached for the trial stay valid
        pairs = zip(trial.factors, state.factors, strict=True)
        factors = [new if new is old else torch.where(accepted[:, None, None], new, old) for new, old in pairs]
    own, change = solver.settled(state, trial, accepted, factors, change)
    return state.updated(factors=factors, own=own, **_Standing(*after)._asdict()), change


def _bolder(momentum: Any) -> Any:
    return 1 - 0.8 * (1 - momentum)


def _more_cautious(momentum: Any) -> Any:
    return 1 - 2 * (1 - momentum)


def _judge(
    tolerance: Tolerance, library: Any, change: Any, tried: Any, length: Any, patience: Any, daring: Any, *standing: Any
) -> list[Any]:
    """Whether each trial is accepted, the change that this makes, and the new standing."""
    where, old = library.where, _Standing(*standing)
    running = ~(old.converged | has_collapsed(old.step, tolerance.relative))
    accepted = (change <= 0) & (tried > -math.inf) & running
    objective = where(accepted, tried, old.objective)
    stalls, converged = old.stalls, old.converged
    if tolerance.relative:
        stalled = abs(change) <= _negligible(tolerance, library, abs(objective), length, accepted)
        stalls = where(stalled & running, stalls + 1, where(accepted, 0, stalls))
        converged = converged | (running & (stalls >= patience))
    backtracks = running & (daring == 0)
    step = where(accepted, 2 * old.step, where(backtracks, old.step / 4, old.step)).clip(1e-13, 1.0)
    next_momentum = where(accepted, _bolder(old.next_momentum), _more_cautious(old.next_momentum))
    next_momentum = next_momentum.clip(_LEAST_MOMENTUM, _MOST_MOMENTUM)
    momentum = where(accepted, next_momentum, 0.0)
    new = _Standing(objective, momentum, next_momentum, step, stalls, old.n_iter + running, converged)
    return [accepted, where(accepted, change, 0.0), *new]


def _negligible(tolerance: Tolerance, library: Any, size: Any, length: Any, accepted: Any) -> Any:
    """A short step must gain little even for its length. A rise that rounding could cause is no sign of anything."""
    rounding = 4 * tolerance.epsilon * (size * size.clip(tolerance.magnitude, None)) ** 0.5 + tolerance.floor
    gain = (tolerance.relative * size + tolerance.floor) * length
    return gain + library.where(accepted, 0.0, rounding)


def has_drifted(tolerance: Tolerance, state: State, iteration: int) -> Tensor:
    """Whether rounding may show in an objective that is a running sum.

    Either it has fallen a long way, or the tolerance is near the gain that noise in the gradient seems to bring.
    """
    tol, _, epsilon, magnitude = tolerance
    drifted = (state.objective < epsilon**0.6 * state.measured) & (state.measured > 1e-9 * magnitude)
    if tol and iteration % _AUDIT_PERIOD == 0:
        drifted |= state.objective * tol < 1e4 * epsilon**2 * magnitude
    return drifted & ~has_ended(state, tol)


def remeasure(solver: Solver, state: State, iteration: int) -> State:
    """Measure drifted objectives from the cells. A restart ends if its gain since the last time was only noise."""
    tol, drifted = solver.tolerance.relative, has_drifted(solver.tolerance, state, iteration)
    exact = solver.problem.objective(state.factors)
    only_noise = drifted & (state.measured - exact <= tol * exact) & (tol > 0)
    return state.updated(
        objective=torch.where(drifted, exact, state.objective),
        measured=torch.where(drifted, exact, state.measured),
        converged=state.converged | only_noise,
    )
