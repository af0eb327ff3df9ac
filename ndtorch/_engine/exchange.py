"""Leaving a poor optimum, by exchanging a redundant component for a new one.

Two components may share a dominant term, or split a true one, while another term is never fitted. No small step mends
that. So the most redundant component is merged into the others, and started anew from random columns, at the size of
the residual. The restart's own state waits in reserve, and stays its result unless the trial reaches a lower objective.
This is the split-and-merge move of Ueda, Nakano, Ghahramani and Hinton (2000), for a CP model.

core/control/exchange.hpp decides when to begin and end a trial. A restart's trials depend on no other restart.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.transfer import to_device, to_host, upload
from .._base.types import Array
from .._solvers.control import field
from .._solvers.problem import Problem
from .._solvers.redundancy import Merger, cheapest_merger, iterations_of_a_hard_fit, iterations_of_a_trial
from .._solvers.solver import Solver
from .._solvers.state import State

_MOST_NEW_SHARE = 0.3  # of an average component, for the new one
# A component is worth a trial if merging it costs a small share of the objective. It may cost more if that is still
# next to nothing beside a typical component's cost, since the merger's cost is then mostly made good at once.
_MOST_COST, _MOST_COST_IF_NEGLIGIBLE, _NEGLIGIBLE = 0.3, 10, 1e-3
# A component that costs this share of a typical one, and of the objective, is likely to be redundant.
_CONSPICUOUS = 0.15
# A conspicuous component gets trials that are twice as long, and a further one for every so many components.
_COMPONENTS_PER_TRIAL, _MOST_TRIALS = 10, 3
_SPLIT_OFF = 0.25  # the share of a component that a split gives to the new one


class Exchanged(NamedTuple):
    state: State
    reserves: State | None  # of the restarts that are on trial
    gains: Array  # the change in each restart's loss, where it has won a trial


def exchange(solver: Solver, state: State, reserves: State | None) -> Exchanged:
    """End the trials that are decided, and begin those that are due."""
    gains = np.zeros(len(state))
    is_over = (field(state.control, "is_on_trial") > 0) & solver.control.has_ended(state.control)
    if (over := np.flatnonzero(is_over)).size:
        assert reserves is not None
        own, reserves = reserves.split_off(state.ids[over])
        ended, gains[over] = _ended(solver, state.take(over), own)
        state = state.replacing(over, ended)
    if (due := np.flatnonzero(solver.control.wants_exchange(state.control))).size:
        state, added = _with_trials(solver, state, due)
        if added:
            reserves = reserves.joined_with(added) if reserves else added
    return Exchanged(state, reserves, gains)


def _ended(solver: Solver, trials: State, reserves: State) -> tuple[State, Array]:
    """A trial's running objective may have drifted, so one that seems to have won is compared from the cells."""
    objectives, gains = np.full((len(trials), 2), np.inf), np.zeros(len(trials))
    if (ahead := np.flatnonzero(field(trials.control, "objective") < field(trials.control, "trial_goal"))).size:
        (new, new_loss), (old, old_loss) = (_measured(solver.problem, each.take(ahead)) for each in (trials, reserves))
        objectives[ahead], gains[ahead] = np.column_stack([new, old]), new_loss - old_loss
    control = trials.control.clone()
    has_won = solver.control.end_trial(control, reserves.control, objectives)
    restored = reserves.updated(random_columns=trials.random_columns)
    winners = np.flatnonzero(has_won)
    return restored.replacing(winners, trials.take(winners)).updated(control=control), np.where(has_won, gains, 0.0)


def _measured(problem: Problem, state: State) -> tuple[Array, Array]:
    """The objective, and the loss."""
    problem.operand.select(state.ids)
    objective, penalty = problem.operand.agree(
        to_host([problem.objective(state.factors), problem.penalty(state.factors)])
    )
    return objective, objective - penalty


def _with_trials(solver: Solver, state: State, due: Array) -> tuple[State, State | None]:
    """Put on trial the due restarts that have a component to spare. Returns their reserves too."""
    problem, factors = solver.problem, _on_host(state.factors, due)
    with np.errstate(all="ignore"):
        merger = cheapest_merger(factors, max(len(cone.rays) for cone in problem.cones), problem.avoids_zero)
        unexplained = 2 * abs(field(state.control, "objective")[due]) / problem.magnitude  # a share, like the costs
        iterations, is_last = problem.operand.agree(
            list(_allowance(merger, unexplained, state.control[due], problem.rank))
        )
    state, gives_up = state.updated(control=state.control.clone()), np.zeros(len(state), bool)
    gives_up[due] = is_last
    solver.control.give_up_exchanges(state.control, gives_up)
    if not (own := np.flatnonzero(iterations)).size:
        return state, None

    trials = state.take(due[own])
    merged = [factor[own] for factor in merger.applied_to(factors)]
    columns = _new_columns(merged, merger.component[own], trials, np.sqrt(unexplained[own]))
    for factor, column in zip(merged, columns, strict=True):
        factor[np.arange(len(own)), merger.component[own]] = column
    feasible = [
        problem.backend.into_cone(cone, to_device(torch.from_numpy(factor), like), None)
        for cone, factor, like in zip(problem.cones, merged, trials.factors, strict=True)
    ]
    problem.operand.select(trials.ids)
    objective, control = problem.objective(feasible), trials.control.clone()
    (agreed,) = problem.operand.agree(to_host([objective]))
    solver.control.begin_trial(control, agreed, iterations[own])
    reserves = trials.updated(control=trials.control.clone(), random_columns=[])
    trials = trials.updated(control=control, factors=feasible, own=solver.begin(feasible, objective))
    return state.replacing(due[own], trials), reserves


def _on_host(factors: list[Tensor], positions: Array) -> list[Array]:
    if factors[0].device.type == "cpu":
        return [factor.numpy()[positions].astype(np.float64, copy=False) for factor in factors]
    index = upload(torch.from_numpy(positions), factors[0].device)
    return [each.astype(np.float64) for each in to_host([factor.index_select(0, index) for factor in factors])]


def _allowance(merger: Merger, unexplained: Array, control: Tensor, rank: int) -> tuple[Array, Array]:
    """The iterations that each trial may take, which are zero if none is to be made; and whether it is the last."""
    is_negligible = merger.cost < _NEGLIGIBLE * merger.typical_cost
    is_cheap = merger.cost < np.where(is_negligible, _MOST_COST_IF_NEGLIGIBLE, _MOST_COST) * unexplained
    is_conspicuous = merger.cost < _CONSPICUOUS * np.minimum(merger.typical_cost, unexplained)
    is_cheap &= is_conspicuous | is_negligible | (field(control, "n_iter") >= iterations_of_a_hard_fit(rank))
    most_trials = min(rank / _COMPONENTS_PER_TRIAL, _MOST_TRIALS)
    is_last = ~is_conspicuous | (field(control, "lost_trials") + 1 >= most_trials)
    return iterations_of_a_trial(rank) * (is_cheap.astype(np.int64) + is_conspicuous), is_last


def _new_columns(merged: list[Array], component: Array, state: State, residual: Array) -> list[Array]:
    """Random columns, at the share `residual` of the model. After a lost trial, a random part of a heavy component.

    The iteration picks the random columns, so that each trial has others.
    """
    restarts, rank, modes = np.arange(len(component)), merged[0].shape[1], len(merged)
    turn, losses = (field(state.control, name).astype(np.int64) for name in ("n_iter", "lost_trials"))
    levels = np.prod([abs(factor).mean(-1) for factor in merged], 0)
    levels[restarts, component] = 0
    scale = (levels.sum(-1) * np.fmin(residual, _MOST_NEW_SHARE / rank)) ** (1 / modes)
    heavy = np.argsort(-levels, kind="stable")[restarts, (losses - 1).clip(0, rank - 2)]
    columns = []
    for mode, (factor, random) in enumerate(zip(merged, to_host(state.random_columns), strict=True)):
        column = random[restarts, (turn + mode * (turn // rank)) % rank]
        part = _SPLIT_OFF ** (1 / modes) * factor[restarts, heavy] * column
        columns.append(np.where(losses[:, None] > 0, part, scale[:, None] * column))
    return columns
