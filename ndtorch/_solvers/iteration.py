"""One iteration of every restart, and the upkeep between iterations. Nothing here waits for a device.

An iteration extrapolates the factors, always to a feasible point, and updates each in turn. As in Ang et al.
(arXiv:2001.04321), a restart keeps the result only if its objective did not rise. Otherwise it drops its
momentum, or, if it had none, backtracks.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import hals, mu, pg
from .problem import Problem
from .state import Batch, Trial

Rule = Callable[[Problem, Batch], Trial]
RULES: dict[str, Rule] = {"hals": hals.step, "pg": pg.step, "mu": mu.step}

PERIOD = 5  # iterations between rounds of upkeep, and calm iterations in a row that end a restart
_AUDIT = 8 * PERIOD
_MOST_REVIVALS = 10
_JUDGED = ("objective", "momentum", "pace", "step", "calm", "n_iter", "done")


def new_batch(problem: Problem, ids: range, factors: list[Tensor], spare: list[Tensor], objective: Tensor) -> Batch:
    duals = [problem.backend.new_duals(plan, factor) for plan, factor in zip(problem.plans, factors, strict=True)]
    zero, count = torch.zeros_like(objective), torch.zeros_like(objective, dtype=torch.int64)
    return Batch(
        torch.arange(ids.start, ids.stop, device=objective.device),
        *(factors, factors, spare, duals),
        objective=objective,
        anchor=objective,
        momentum=zero,
        pace=zero + 0.5,
        step=zero + 1,
        calm=count,
        revivals=count,
        n_iter=count,
        done=torch.full_like(objective, not problem.free_modes, dtype=torch.bool),
    )


def iterate(problem: Problem, rule: Rule, batch: Batch, tol: float) -> tuple[Batch, Tensor]:
    """The next state, and each restart's change in loss. A restart that is done stays as it is."""
    trial, previous, change = rule(problem, batch)
    objective = batch.objective + change if change is not None else problem.objective(trial)
    change = objective - batch.objective if change is None else change.to(objective.dtype)
    given = [change, objective, *(getattr(batch, name) for name in _JUDGED)]
    if problem.backend.on_host:  # on vectors this short, NumPy's calls cost a fifth of torch's
        with np.errstate(all="ignore"):
            verdict = list(map(torch.from_numpy, _judge(np, problem, tol, *(each.numpy() for each in given))))
    else:
        verdict = list(_judge(torch, problem, tol, *given))
    accepted, loss_change, *judged = verdict

    factors = trial
    if not (problem.backend.on_host and accepted.numpy().all()):
        keep = accepted[:, None, None]
        factors = [
            new if new is old else torch.where(keep, new, old) for new, old in zip(trial, batch.factors, strict=True)
        ]
    if problem.penalties:
        loss_change += problem.penalty(batch.factors) - problem.penalty(factors)
    state: dict[str, Any] = vars(batch) | dict(zip(_JUDGED, judged, strict=True))
    state.update(factors=factors, previous=previous)
    return Batch(**state), loss_change


def _judge(xp: Any, problem: Problem, tol: float, change: Any, tried: Any, *state: Any) -> tuple[Any, ...]:
    """Which trials to accept, the change that they bring, and the next `_JUDGED`. `xp` is torch or NumPy."""
    objective, momentum, pace, step, calm, n_iter, done = state
    running = ~done
    accepted = (change <= 0) & (tried > -math.inf) & running
    objective = xp.where(accepted, tried, objective)
    pace = xp.where(accepted, 1 - 0.8 * (1 - pace), 1 - 2 * (1 - pace)).clip(0.3, 0.999)
    next_step = xp.where(accepted, 2 * step, xp.where(momentum > 0, step, step / 4)).clip(1e-13, 1.0)
    if tol:
        # A loss of a billionth of the data's magnitude counts as an exact fit, and rounding sets a floor too.
        rounding = 4 * torch.finfo(problem.operand.dtype).eps ** 2
        allowance = (abs(objective) * tol + (tol * 1e-9 + rounding) * problem.magnitude) * step
        calm = xp.where(abs(change) <= allowance, calm + 1, calm * ~accepted)
        done = done | (calm >= PERIOD) | (next_step < 1e-12)
    change = xp.where(accepted, change, 0.0)
    return accepted, change, objective, pace * accepted, pace, next_step, calm, n_iter + running, done


def tend(problem: Problem, batch: Batch, iteration: int) -> Batch:
    """Revive dead components, and even out scale between modes. Neither changes the model.

    A component with a zero column gives its other columns no gradient. They are replaced by random ones, from
    which the next update of the zero column can grow again. With penalties, zeros and scales are left alone.
    """
    modes = problem.free_modes
    if problem.penalties or len(modes) < 2:
        return batch
    peaks = torch.stack([batch.factors[mode].amax(-1, keepdim=True) for mode in modes])  # (modes, restarts, rank, 1)
    exponents = peaks.log2()
    shifts = (exponents.mean(0) - exponents).round()
    if problem.backend.on_host and shifts.abs().max() <= 8:  # a zero peak gives NaN, which fails this
        return batch
    running = ~batch.done[:, None, None]
    dead = (peaks.amin(0) == 0) & running & (batch.revivals < _MOST_REVIVALS)[:, None, None]
    shifts = torch.where((shifts.abs().amax(0) > 8) & (peaks.amin(0) > 0) & running, shifts, 0.0)
    shifts[0] -= shifts.sum(0)
    factors, previous, duals = list(batch.factors), list(batch.previous), list(batch.duals)
    for position, (mode, scale) in enumerate(zip(modes, shifts.exp2(), strict=True)):
        fresh = batch.spare[mode].roll(iteration // PERIOD * position, 1) * (position > 0)
        factors[mode] = torch.where(dead, fresh, factors[mode] * scale)
        previous[mode] = torch.where(dead, fresh, previous[mode] * scale)
        duals[mode] = duals[mode] * (~dead / scale)
    revived = dead.flatten(1).any(1)
    return dataclasses.replace(
        batch,
        factors=factors,
        previous=previous,
        duals=duals,
        calm=batch.calm * ~revived,
        revivals=batch.revivals + revived,
    )


def has_drifted(problem: Problem, batch: Batch, tol: float, iteration: int) -> Tensor:
    """Whether rounding may show in an objective that is a running sum.

    Either it has fallen a long way, or the tolerance is near the gain that noise in the gradient seems to bring.
    """
    eps = torch.finfo(problem.operand.dtype).eps
    drifted = (batch.objective < eps**0.6 * batch.anchor) & (batch.anchor > 1e-9 * problem.magnitude)
    if tol and iteration % _AUDIT == 0:
        drifted |= batch.objective * tol < 1e4 * eps**2 * problem.magnitude
    return drifted & ~batch.done


def reanchor(problem: Problem, batch: Batch, tol: float, iteration: int) -> Batch:
    """Measure drifted objectives from the cells. A restart ends if its gain since the last time was only noise."""
    drifted, exact = has_drifted(problem, batch, tol, iteration), problem.objective(batch.factors)
    objective, anchor = (torch.where(drifted, exact, each) for each in (batch.objective, batch.anchor))
    done = batch.done | (drifted & (batch.anchor - exact <= tol * exact) & (tol > 0))
    return dataclasses.replace(batch, objective=objective, anchor=anchor, done=done)
