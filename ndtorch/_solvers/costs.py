"""Counted work, in nanoseconds of a typical core. No clock enters, so that a seed repeats a fit."""

import math
from collections.abc import Sequence

from .._backends.interface import Compressed, Work
from .._backends.portable import pairs
from .problem import Problem

_ADMM_STEPS = 10
# Steps on a core gain ever faster as they gather momentum, which a short trial does not show.
_CORE_DISCOUNT = 0.4
# On a table that is its own core, block descent on a few components has mostly ended before they could.
_FEW_COMPONENTS, _TINY_SURCHARGE = 4, 1.3
_DEVICE_SPEED, _DEVICE_LAUNCHES = (
    30,
    200_000,
)  # a guess at a GPU: beside one core, and a restart's share of the launches
_READING = 30  # a pass over a file, beside one over memory; it makes steps on a core pay sooner
_PER_CALL = 60  # of a kernel, however little it does


def pass_work(problem: Problem) -> float:
    """Of one iteration's passes over the data, in the cheaper of dense and listed storage."""
    survey, rank, modes = problem.operand.survey, problem.rank, len(problem.cones)
    listed = survey.nonzero if survey.complete and problem.loss.power_at_zero else survey.observed
    if problem.is_least_squares:
        return min(survey.cells * (0.4 + 0.09 * rank), listed * modes * (1.5 + 0.1 * rank))
    dense = (1.5 if problem.loss.is_gaussian else 3.5) + 0.06 * (3 * rank + pairs.count(rank))
    return min(survey.cells * dense, listed * (modes + 1) * (5 + 0.03 * rank * max(rank, 16)))


def _sweep_work(problem: Problem, mode: int) -> float:
    cone = problem.cones[mode]
    return problem.rank * (_PER_CALL + cone.size * (0.08 * problem.rank + 0.6 * cone.plan.cost))


def economical_sweeps(problem: Problem) -> list[int]:
    """As many column sweeps as cost about what the passes do."""
    if problem.given_sweeps:
        return problem.sweeps
    share = pass_work(problem) / len(problem.cones)
    return [int(min(2 + 0.5 * share / _sweep_work(problem, mode), 8)) for mode in range(len(problem.cones))]


def iteration_work(problem: Problem, sweeps: Sequence[int], compressed: Compressed | None) -> Work:
    rank, free, passes = problem.rank, problem.free_modes, pass_work(problem)
    updates = sum((sweeps[mode] + 1) * _sweep_work(problem, mode) for mode in free)
    if problem.operand.device.type != "cpu":
        passes, updates = passes / _DEVICE_SPEED + _DEVICE_LAUNCHES, updates / _DEVICE_SPEED
    if compressed is not None and problem.operand.is_streamed:
        passes *= _READING
    one_sweep = sum(_sweep_work(problem, mode) for mode in free)
    unknowns = (len(free) - 1) * rank**2
    admm_step = 0.3 * unknowns**2 + 10 * _PER_CALL * len(free) + 1.5 * one_sweep
    step = 0.012 * unknowns**3 + rank * unknowns**2 / 20 + _ADMM_STEPS * admm_step
    if compressed is not None:
        arms = sum(math.prod(arm.shape) for arm in (*compressed.arms, *compressed.bases) if arm is not None)
        step += 0.15 * rank * (len(free) * compressed.core.size + 1.5 * arms) + 2 * one_sweep
        is_tiny = compressed.core.shape == problem.operand.shape and rank <= _FEW_COMPONENTS
        discount = _TINY_SURCHARGE if is_tiny else _CORE_DISCOUNT
        return Work(block=passes + updates, joint=2 * passes + one_sweep, joint_step=discount * step)
    more_passes = 2.5 if problem.is_least_squares else 1.5
    return Work(block=passes + updates, joint=more_passes * passes + updates, joint_step=step)
