"""Counted work, in nanoseconds of a typical core. No clock enters, so that a seed repeats a fit."""

import math
from collections.abc import Sequence

from .._backends.interface import Work
from .._backends.portable import pairs
from .._operands.compression import has_arm
from .problem import Problem

# From a random start, joint steps tend to split a baseline among the components. Block descent does not.
_LEAST_WARM_UP = 6
_JOINT_TRIAL = 3  # iterations, as in core/schedule.cpp
# Steps on a core pay only after about so many. An easy fit ends by block descent for less, and is never compressed.
_STEPS_TO_PAY, _MOST_PATIENT_WARM_UP = 16, 48
_COMPRESSING = 1_000_000  # its calls to torch, however small the data
_ADMM_STEPS = 10
# Steps on a core gain ever faster as they gather momentum, which a short trial does not show.
_CORE_DISCOUNT = 0.4
# On a table that is its own core, block descent on a few components has mostly ended before they could.
_FEW_COMPONENTS, _TINY_SURCHARGE = 4, 1.3
# A guess at a GPU: its speed beside one core, and a restart's share of the launches.
_DEVICE_SPEED, _DEVICE_LAUNCHES = 30, 200_000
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


def iteration_work(problem: Problem, sweeps: Sequence[int], core: Sequence[int] | None) -> Work:
    """`core` is the shape of the compressed data, if joint steps are taken on those."""
    rank, free, passes = problem.rank, problem.free_modes, pass_work(problem)
    updates = sum((sweeps[mode] + 1) * _sweep_work(problem, mode) for mode in free)
    if problem.operand.device.type != "cpu":
        passes, updates = passes / _DEVICE_SPEED + _DEVICE_LAUNCHES, updates / _DEVICE_SPEED
    if core and problem.operand.is_streamed:
        passes *= _READING
    one_sweep = sum(_sweep_work(problem, mode) for mode in free)
    unknowns = (len(free) - 1) * rank**2
    admm_step = 0.3 * unknowns**2 + 10 * _PER_CALL * len(free) + 1.5 * one_sweep
    step = 0.012 * unknowns**3 + rank * unknowns**2 / 20 + _ADMM_STEPS * admm_step
    block = passes + updates
    if not core:
        joint = (2.5 if problem.is_least_squares else 1.5) * passes + updates
        return Work(block, joint, step, _warm_up(block, joint + step))
    step += 0.15 * rank * (len(free) * math.prod(core) + 1.5 * _beside_core(problem.operand.shape, core))
    step += 2 * one_sweep
    is_tiny = tuple(core) == problem.operand.shape and rank <= _FEW_COMPONENTS
    discount = _TINY_SURCHARGE if is_tiny else _CORE_DISCOUNT
    joint = 2 * passes + one_sweep
    outlay = _COMPRESSING + _STEPS_TO_PAY * step
    patient = min(math.ceil(outlay / block), _MOST_PATIENT_WARM_UP) if problem.is_patient else 0
    return Work(block, joint, discount * step, max(patient, _warm_up(block, joint + discount * step)))


def _warm_up(block: float, joint: float) -> int:
    """Block descent gets as much work as the first trial of joint steps will take."""
    return max(_LEAST_WARM_UP, math.ceil(_JOINT_TRIAL * joint / block))


def _beside_core(shape: Sequence[int], core: Sequence[int]) -> int:
    """The numbers in its bases and arms."""
    return sum(
        size * (core[mode] + has_arm(core, mode) * math.prod(core) // core[mode])
        for mode, size in enumerate(shape)
        if core[mode] < size
    )
