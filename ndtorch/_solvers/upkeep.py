"""Between iterations: revive dead components, and even out scale between modes. Neither changes the model."""

import torch

from .acceptance import has_ended
from .solver import Solver
from .state import State

PERIOD = 5  # iterations
_MOST_REVIVALS = 10
_MOST_IMBALANCE = 8  # powers of two


def revive_and_balance(solver: Solver, state: State, turn: int) -> State:
    """A component with a zero column gives its other columns no gradient. They are replaced by random ones, from
    which the next update of the zero column can grow again. `turn` varies them. With penalties, nothing is done.
    """
    problem, modes = solver.problem, solver.problem.free_modes
    if problem.penalties or not solver.allows_upkeep or len(modes) < 2:
        return state
    sizes = (state.factors[mode].abs() if problem.cones[mode].signed else state.factors[mode] for mode in modes)
    peaks = torch.stack([size.amax(-1, keepdim=True) for size in sizes])  # (modes, restarts, rank, 1)
    exponents = peaks.log2()
    shifts = (exponents.mean(0) - exponents).round()
    if not problem.backend.may_hold(~(shifts.abs() <= _MOST_IMBALANCE)):  # a zero peak gives NaN
        return state
    running, alive = ~has_ended(state, solver.tolerance.relative)[:, None, None], peaks.amin(0) > 0
    dead = ~alive & running & (state.revivals < _MOST_REVIVALS)[:, None, None]
    shifts = torch.where((shifts.abs().amax(0) > _MOST_IMBALANCE) & alive & running, shifts, 0.0)
    shifts[0] -= shifts.sum(0)
    factors, own = list(state.factors), state.own
    for position, (mode, scale) in enumerate(zip(modes, shifts.exp2(), strict=True)):
        shift = 0 if len(problem.cones[mode].rays) else turn * position  # a known column must keep its place
        fresh = state.spare[mode].roll(shift, 1) if position else 0.0
        factors[mode] = torch.where(dead, fresh, factors[mode] * scale)
        own = own.repaired(mode, scale, dead, fresh)
    revived = dead.flatten(1).any(1)
    stalls = torch.where(revived, 0, state.stalls)
    return state.updated(factors=factors, own=own, stalls=stalls, revivals=state.revivals + revived)
