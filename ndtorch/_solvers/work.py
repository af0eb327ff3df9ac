"""The work of an iteration of each kind, counted by the cost model of `_base/costs.py`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .. import _core
from .._backends.interface import Work
from .._backends.portable import packed
from .._base import costs
from .._losses import Loss
from .._operands.compression import has_residual
from .._orders.plan import Plan
from .problem import FEWEST_SWEEPS, MOST_SWEEPS, SWEEPS_SHARE, Problem

# From a random start, Levenberg-Marquardt steps tend to split a baseline among the components. Block descent does not.
_LEAST_WARM_UP = 6
_RESTARTS_TO_SHARE = 8  # the compression. Their true number must not matter, or they would not be independent


class _Outlook(NamedTuple):
    """How much to expect of Levenberg-Marquardt steps, before they have been tried."""

    patience: float  # block descent first gets so many times the work of their first trial
    most_warm_up: int  # iterations
    charge: float  # the share of a step's work on the Tucker core that counts against its gain


# Without a monotone mode they often fail. Their trial then costs little, and an easy fit is never compressed.
_DOUBTFUL = _Outlook(4, 250, 1.0)
# Monotone columns make a valley. Along it the steps gather momentum, which a short trial does not show.
_PROMISING = _Outlook(2, 48, 0.4)
_ASKED_FOR = _Outlook(0.2, 48, 0.4)  # by the name "gn"

# What a Levenberg-Marquardt iteration does, beside one of block descent.
_CALLS_PER_MODE, _SWEEPS_PER_ADMM_ITERATION = 10, 1.5
_LEAST_SQUARES_PASSES, _OTHER_PASSES, _TUCKER_PASSES = 2.5, 1.5, 2
_SWEEPS_ON_THE_CORE, _PASSES_BESIDE_THE_CORE = 2, 1.5


USUAL_SWEEPS = FEWEST_SWEEPS + 1  # in an iteration, with the projection after an extrapolation
_MOST_UNKNOWNS_ON_A_DEVICE = 1024  # free modes x rank**2. Each restart holds a few square matrices of that side


class Passes(NamedTuple):
    """One iteration's passes over the data."""

    cells: int
    stored: int  # that a sparse pass would visit
    modes: int
    rank: int

    def work(self, loss: Loss, is_least_squares: bool) -> float:
        """In the cheaper of dense and sparse storage."""
        rank = self.rank
        if is_least_squares:
            dense, sparse = costs.DENSE_LEAST_SQUARES.at(rank), self.modes * costs.SPARSE_LEAST_SQUARES.at(rank)
        else:
            per_cell = costs.DENSE_WEIGHTED if loss.is_gaussian else costs.DENSE_OTHER_LOSS
            dense = per_cell.at(3 * rank + packed.size(rank))
            sparse = (self.modes + 1) * costs.SPARSE_OTHER_LOSS.at(rank * max(rank, costs.SPARSE_LEAST_WIDTH))
        return min(self.cells * dense, self.stored * sparse)


def pass_work(problem: Problem) -> float:
    survey = problem.operand.survey
    stored = survey.nonzero if survey.complete and problem.loss.power_at_zero else survey.observed
    return Passes(survey.cells, stored, len(problem.cones), problem.rank).work(problem.loss, problem.is_least_squares)


def sweep_work(plan: Plan, rank: int) -> float:
    per_element = costs.SWEEP_PER_COMPONENT * rank + costs.WARM_PROJECTION * plan.cost
    return rank * (costs.CALL + plan.size * per_element)


def _sweep_work(problem: Problem, mode: int) -> float:
    return sweep_work(problem.cones[mode].plan, problem.rank)


def economical_sweeps(problem: Problem) -> list[int]:
    """As many sweeps over the columns as cost about what the passes do (Gillis and Glineur 2012)."""
    if problem.given_sweeps:
        return problem.sweeps
    allowance, modes = SWEEPS_SHARE * pass_work(problem) / len(problem.cones), range(len(problem.cones))
    return [int(min(FEWEST_SWEEPS + allowance / _sweep_work(problem, mode), MOST_SWEEPS)) for mode in modes]


def lm_step_work(rank: int, free_modes: int, one_sweep: float) -> float:
    unknowns = (free_modes - 1) * rank**2
    factoring = costs.CHOLESKY * unknowns**3 + costs.SCHUR_COMPLEMENT * rank * unknowns**2
    solving = costs.TRIANGULAR_SOLVES * unknowns**2 + _CALLS_PER_MODE * costs.CALL * free_modes
    return factoring + _core.ADMM_ITERATIONS * (solving + _SWEEPS_PER_ADMM_ITERATION * one_sweep)


def _lm_step_work(problem: Problem) -> float:
    free = problem.free_modes
    return lm_step_work(problem.rank, len(free), sum(_sweep_work(problem, mode) for mode in free))


def _lm_step_work_on_device(problem: Problem) -> float:
    return costs.LM_STEP_LAUNCHES / problem.restarts + _lm_step_work(problem) / costs.DEVICE_SPEED


def steps_on_the_device(problem: Problem) -> bool:
    """Whether Levenberg-Marquardt steps are to be taken there, which needs many restarts to share the launches."""
    free = problem.free_modes
    if problem.operand.device.type != "cuda" or not all(problem.cones[mode].is_chain_or_free for mode in free):
        return False
    round_trip = costs.ROUND_TRIP * problem.rank * sum(problem.operand.shape)
    is_quicker = _lm_step_work_on_device(problem) < round_trip + _lm_step_work(problem) / costs.HOST_CORES
    return is_quicker and len(free) * problem.rank**2 <= _MOST_UNKNOWNS_ON_A_DEVICE


def iteration_work(problem: Problem, sweeps: Sequence[int], tucker_core: Sequence[int] | None) -> Work:
    """`tucker_core` is the shape of the compressed data, if Levenberg-Marquardt steps are taken on those."""
    rank, free, passes = problem.rank, problem.free_modes, pass_work(problem)
    updates = sum((sweeps[mode] + 1) * _sweep_work(problem, mode) for mode in free)
    if problem.operand.device.type != "cpu":
        passes = passes / costs.DEVICE_SPEED + costs.ITERATION_LAUNCHES / problem.restarts
        updates /= costs.DEVICE_SPEED
    if tucker_core and problem.operand.is_streamed:
        passes *= costs.FILE_PASS
    one_sweep = sum(_sweep_work(problem, mode) for mode in free)
    block_descent = passes + updates
    step = _lm_step_work_on_device(problem) if steps_on_the_device(problem) else _lm_step_work(problem)
    outlook = _outlook(problem)
    if not tucker_core:
        iteration = (_LEAST_SQUARES_PASSES if problem.is_least_squares else _OTHER_PASSES) * passes + updates
        first_trial = _core.LM_TRIAL_ITERATIONS * (iteration + step) / block_descent
        return Work(block_descent, iteration, step, max(_warm_up(outlook, first_trial / 2), math.ceil(first_trial)))

    beside = _PASSES_BESIDE_THE_CORE * _numbers_beside(problem.operand.shape, tucker_core)
    step += costs.TUCKER_PASS * rank * (len(free) * math.prod(tucker_core) + beside) + _SWEEPS_ON_THE_CORE * one_sweep
    iteration = _TUCKER_PASSES * passes + one_sweep
    first_trial = iteration + _core.FIRST_INNER_STEPS * step + costs.COMPRESSION / _RESTARTS_TO_SHARE
    return Work(block_descent, iteration, outlook.charge * step, _warm_up(outlook, first_trial / block_descent))


def _outlook(problem: Problem) -> _Outlook:
    if not problem.is_patient:
        return _ASKED_FOR
    plans = (problem.cones[mode].plan for mode in problem.free_modes)
    return _PROMISING if any(plan.is_convex and not plan.is_free for plan in plans) else _DOUBTFUL


def _warm_up(outlook: _Outlook, first_trial: float) -> int:
    """From the work of the first trial, in iterations of block descent."""
    return min(max(_LEAST_WARM_UP, math.ceil(outlook.patience * first_trial)), outlook.most_warm_up)


def _numbers_beside(shape: Sequence[int], tucker_core: Sequence[int]) -> int:
    """In the bases, and in the residuals outside them."""
    return sum(
        size * (kept + has_residual(tucker_core, mode) * math.prod(tucker_core) // kept)
        for mode, (size, kept) in enumerate(zip(shape, tucker_core, strict=True))
        if kept < size
    )
