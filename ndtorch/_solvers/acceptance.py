"""One iteration of every restart: try a step, keep it or not, and tell whether the restart has converged.

As in Ang et al. (arXiv:2001.04321), a restart keeps a step only if its objective did not rise. Otherwise it drops its
momentum, or, if it had none, backtracks. Nothing here waits for a device.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .solver import Solver
from .state import State

_AUDIT_PERIOD = 40


class _Verdict(NamedTuple):
    """One number per restart. All but the first two are the next state's."""

    accepted: Any
    change: Any
    objective: Any
    momentum: Any
    next_momentum: Any
    step: Any
    stalls: Any
    n_iter: Any
    converged: Any


def iterate(solver: Solver, state: State, iteration: int) -> tuple[State, Tensor]:
    """The next state, and each restart's change in loss. A restart that has converged stays as it is."""
    problem, trial = solver.problem, solver.step(state, iteration)
    if trial.change is None:
        tried = problem.objective(trial.factors)
        change = tried - state.objective
    else:
        change = trial.change.to(state.objective.dtype)
        tried = state.objective + change
    before = (getattr(state, name) for name in _Verdict._fields[2:])
    verdict = _Verdict(
        *problem.backend.elementwise(partial(_judge, solver, solver.patience(iteration)), change, tried, *before)
    )

    factors = trial.factors
    if problem.backend.may_hold(~verdict.accepted):  # otherwise the contractions cached for the trial stay valid
        keep = verdict.accepted[:, None, None]
        pairs = zip(trial.factors, state.factors, strict=True)
        factors = [new if new is old else torch.where(keep, new, old) for new, old in pairs]
    loss_change = verdict.change
    if problem.penalties:
        loss_change = loss_change + problem.penalty(state.factors) - problem.penalty(factors)
    following = State(
        ids=state.ids,
        factors=factors,
        previous=trial.previous,
        spare=state.spare,
        objective=verdict.objective,
        measured=state.measured,
        momentum=verdict.momentum,
        next_momentum=verdict.next_momentum,
        step=verdict.step,
        damping=state.damping if trial.damping is None else trial.damping,
        inner_steps=state.inner_steps if trial.inner_steps is None else trial.inner_steps,
        stalls=verdict.stalls,
        revivals=state.revivals,
        n_iter=verdict.n_iter,
        converged=verdict.converged,
    )
    return following, loss_change


def _judge(solver: Solver, patience: int, library: Any, change: Any, tried: Any, *before: Any) -> _Verdict:
    objective, momentum, next_momentum, step, stalls, n_iter, converged = before
    where, running = library.where, ~converged
    accepted = (change <= 0) & (tried > -math.inf) & running
    objective = where(accepted, tried, objective)
    next_momentum = (1 - where(accepted, 0.8 * (1 - next_momentum), 2 * (1 - next_momentum))).clip(0.3, 0.999)
    next_step = where(accepted, 2 * step, where(momentum > 0, step, step / 4)).clip(1e-13, 1.0)
    if solver.tol:
        # A loss of a billionth of the data's magnitude counts as an exact fit, and rounding sets a floor too.
        rounding = 4 * torch.finfo(solver.problem.operand.dtype).eps ** 2
        floor = (solver.tol * 1e-9 + rounding) * solver.problem.magnitude
        stalled = abs(change) <= (abs(objective) * solver.tol + floor) * step
        stalls = where(stalled, stalls + 1, where(accepted, 0, stalls))
        converged = converged | (stalls >= patience) | (next_step < 1e-12)
    change, momentum = where(accepted, change, 0.0), where(accepted, next_momentum, 0.0)
    return _Verdict(
        accepted, change, objective, momentum, next_momentum, next_step, stalls, n_iter + running, converged
    )


def has_drifted(solver: Solver, state: State, iteration: int) -> Tensor:
    """Whether rounding may show in an objective that is a running sum.

    Either it has fallen a long way, or the tolerance is near the gain that noise in the gradient seems to bring.
    """
    eps, magnitude = torch.finfo(solver.problem.operand.dtype).eps, solver.problem.magnitude
    drifted = (state.objective < eps**0.6 * state.measured) & (state.measured > 1e-9 * magnitude)
    if solver.tol and iteration % _AUDIT_PERIOD == 0:
        drifted |= state.objective * solver.tol < 1e4 * eps**2 * magnitude
    return drifted & ~state.converged


def remeasure(solver: Solver, state: State, iteration: int) -> State:
    """Measure drifted objectives from the cells. A restart ends if its gain since the last time was only noise."""
    drifted, exact = has_drifted(solver, state, iteration), solver.problem.objective(state.factors)
    only_noise = drifted & (state.measured - exact <= solver.tol * exact) & (solver.tol > 0)
    return dataclasses.replace(
        state,
        objective=torch.where(drifted, exact, state.objective),
        measured=torch.where(drifted, exact, state.measured),
        converged=state.converged | only_noise,
    )
