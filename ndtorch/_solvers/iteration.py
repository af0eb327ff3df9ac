"""One iteration of a batch of restarts, in the Python loop. core/solvers/iteration.hpp does the same for one restart.

Step control makes every decision, on the host. This file only carries them out, and waits for a device once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _core
from .._base.precision import widest
from .._base.transfer import to_host, upload
from .._base.types import Array
from .control import field
from .rebalancing import peaks_of, rebalanced
from .solver import Solver
from .state import Candidate, PerRestart, Plan, State


@dataclass(frozen=True)
class _Attempt(PerRestart):
    candidate: Candidate
    current: Tensor  # the state's own objective in the candidate's precision, where step control asked for it
    control: Tensor  # Levenberg-Marquardt steps write to it


class Changes(NamedTuple):
    counts: Array  # (restarts,): of the iterations that each has just had
    values: Array  # the change in loss in each of those, restart after restart


def iterate_last(solver: Solver, state: State) -> tuple[State, Changes]:
    """One iteration of the restarts that have had the fewest. That is all, unless the compiled loop began them."""
    is_last = field(state.control, "n_iter") == state.iteration
    positions = np.flatnonzero(is_last)
    stepped, values = iterate(solver, state.take(positions))
    return state.replacing(positions, stepped), Changes(is_last.astype(np.int64), values)


def iterate(solver: Solver, state: State) -> tuple[State, Array]:
    """The next state of restarts that have not ended, and each one's change in loss."""
    problem, step_control = solver.problem, solver.control
    state = state.updated(control=state.control.clone())
    step_control.plan(state.control)
    attempt = _attempt(solver, state)
    candidate = attempt.candidate

    readings = [candidate.value, attempt.current, solver.loss_terms(state, candidate)]
    if may_rebalance := ((field(state.control, "n_iter") + 1) % _core.REBALANCING_PERIOD == 0).any():
        readings += [peaks_of(problem, candidate.factors), peaks_of(problem, state.factors)]
    table, value, current, loss_terms, *peaks = problem.operand.agree([attempt.control.numpy(), *to_host(readings)])
    control = torch.from_numpy(table)
    is_accepted, change = step_control.judge(control, np.column_stack([value, current]))

    state = _kept(solver, state, candidate, is_accepted).updated(control=control)
    if may_rebalance:
        scales = step_control.rebalance(control, np.where(is_accepted[:, None, None], peaks[0], peaks[1]))
        state = rebalanced(problem, state, scales)
    if step_control.has_drifted(control).any():
        step_control.correct(control, *problem.operand.agree(to_host([problem.objective(state.factors)])))
    return state, np.where(is_accepted, solver.loss_change(change, loss_terms), 0.0)


def _attempt(solver: Solver, state: State) -> _Attempt:
    """Restarts whose plans agree in kind and precision take their step together."""
    flags = np.array([field(state.control, name) for name in ("is_lm", "contracts_in_float32", "uses_kronecker")])
    kinds = 2 ** np.arange(len(flags)) @ flags
    if (kinds == kinds[0]).all():
        return _attempt_alike(solver, state)
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    first, *others = (_attempt_alike(solver, state.updated(random_columns=[]).take(group)) for group in groups)
    solver.problem.operand.select(state.ids)
    return first.joined_with(*others).take(np.concatenate(groups).argsort())


def _attempt_alike(solver: Solver, state: State) -> _Attempt:
    plan = _plan_of(solver, state.control)
    plan.problem.operand.select(state.ids)
    needs_current = field(state.control, "needs_current_objective").any()
    current = plan.problem.objective(state.factors) if needs_current else plan.length
    is_narrowed = plan.problem is not solver.problem and solver.problem.steps_in_float32
    return _Attempt(
        (_step_in_float32 if is_narrowed else type(solver).step)(solver, state, plan), current, state.control
    )


def _step_in_float32(solver: Solver, state: State, plan: Plan) -> Candidate:
    """Whatever the rule passes on unchanged keeps all its digits."""
    dtype, originals = state.factors[0].dtype, {}

    def narrow(tensor: Tensor) -> Tensor:
        narrowed = tensor.float()
        originals[id(narrowed)] = tensor
        return narrowed

    def widen(tensor: Tensor) -> Tensor:
        return originals[id(tensor)] if id(tensor) in originals else tensor.to(dtype)

    own = state.own.mapped(narrow) if plan.is_lm else state.own.updated(previous=list(map(narrow, state.own.previous)))
    narrowed = state.updated(factors=list(map(narrow, state.factors)), own=own)
    candidate = solver.step(narrowed, plan)
    return Candidate(list(map(widen, candidate.factors)), candidate.own.mapped(widen), candidate.value)


def _plan_of(solver: Solver, control: Tensor) -> Plan:
    device, in_float32 = solver.problem.operand.device, field(control, "contracts_in_float32")[0]
    columns = np.array([field(control, name) for name in ("length", "extrapolation", "uses_majorizer", "stalls")])
    length, momentum, uses_majorizer, stalls = upload(torch.from_numpy(columns).to(widest(device)), device)
    return Plan(
        problem=solver.problem.in_float32 if in_float32 else solver.problem,
        is_lm=bool(field(control, "is_lm")[0]),
        uses_kronecker=bool(field(control, "uses_kronecker")[0]),
        length=length,
        momentum=momentum,
        uses_majorizer=uses_majorizer > 0 if columns[2].any() else None,
        stalls=stalls,
    )


def _kept(solver: Solver, state: State, candidate: Candidate, is_accepted: Array) -> State:
    if is_accepted.all():  # then the contractions that are cached for the candidate stay valid
        return state.updated(factors=candidate.factors, own=candidate.own)
    chosen = upload(torch.from_numpy(is_accepted), solver.problem.operand.device)
    both = zip(candidate.factors, state.factors, strict=True)
    factors = [new if new is old else torch.where(chosen[:, None, None], new, old) for new, old in both]
    return state.updated(factors=factors, own=solver.kept_state(state, candidate, chosen))
