"""One iteration of every restart, and the upkeep between iterations. Nothing here waits for a device.

An iteration extrapolates the factors, always to a feasible point, and updates each in turn. As in Ang et al.
(arXiv:2001.04321), a restart keeps the result only if its objective did not rise. Otherwise it drops its
momentum, or, if it had none, backtracks.
"""

import dataclasses
from collections.abc import Callable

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
    if change is None:
        objective = problem.objective(trial)
        change = objective - batch.objective
    else:
        change = change.to(batch.objective.dtype)
        objective = batch.objective + change

    running = ~batch.done
    accepted, pushed = (change <= 0) & (objective > -torch.inf) & running, batch.momentum > 0
    factors = trial
    if not (problem.backend.on_host and accepted.all()):
        keep = accepted[:, None, None]
        factors = [
            new if new is old else torch.where(keep, new, old) for new, old in zip(trial, batch.factors, strict=True)
        ]
    objective = torch.where(accepted, objective, batch.objective)
    loss_change = torch.where(accepted, change, 0.0)
    if problem.penalties:
        loss_change += problem.penalty(batch.factors) - problem.penalty(factors)

    pace = (1 - (1 - batch.pace) * torch.where(accepted, 0.8, 2.0)).clamp(0.3, 0.999)
    step = torch.where(accepted, (batch.step * 2).clamp_max(1), torch.where(pushed, batch.step, batch.step / 4))
    calm, done = batch.calm, batch.done
    if tol:
        # A loss of a billionth of the data's magnitude counts as an exact fit, and rounding sets a floor too.
        rounding = 4 * torch.finfo(problem.operand.dtype).eps ** 2
        allowance = (objective.abs() * tol + (tol * 1e-9 + rounding) * problem.magnitude) * batch.step
        calm = torch.where(change.abs() <= allowance, calm + 1, torch.where(accepted, 0, calm))
        done = done | (calm >= PERIOD) | (step < 1e-12)
    return dataclasses.replace(
        batch,
        factors=factors,
        previous=previous,
        objective=objective,
        momentum=pace * accepted,
        pace=pace,
        step=step.clamp_min(1e-13),
        calm=calm,
        n_iter=batch.n_iter + running,
        done=done,
    ), loss_change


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
