"""From the arguments of `factorize` to a checked problem in the solver's units."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ._backends import select_backend
from ._base import checks
from ._inputs.options import Given, Options, read_init, read_options
from ._inputs.orders import read_orders
from ._inputs.table import Table, name_cell, read_table
from ._operands import Operand, make_operand
from ._operands.losses import CallableLoss
from ._operands.survey import Survey
from ._orders.plan import Plan, plan_of
from ._orders.poset import Poset
from ._results.fits import Setting
from ._solvers import memory
from ._solvers.problem import Problem
from ._solvers.starts import Starts
from ._team import Team


@dataclass(frozen=True)
class Job:
    starts: Starts
    setting: Setting
    given: Given
    wave: int  # restarts that fit in memory at once


def read_arguments(arguments: dict[str, Any]) -> tuple[Table, Options]:
    absent = checks.choice("absent", arguments["absent"], ("zero", "missing"))
    table = read_table(arguments["tensor"], arguments["mask"], arguments["cell_weights"], absent)
    return table, read_options(table, arguments)


def prepare(team: Team, table: Table, options: Options, arguments: dict[str, Any]) -> Job:
    shape, axes = team.whole(table)
    loss, device, dtype = options.loss, options.device, options.dtype
    with team.together():
        backend = select_backend(arguments["backend"], device)
        orders = read_orders(arguments["orders"], shape, axes)
        plans = [plan_of(order, size) for order, size in zip(orders, shape, strict=True)]
        method, given = read_init(arguments["init"], options, plans)
        limit = memory.default_limit(device) if options.memory_limit is None else options.memory_limit
        room = memory.Room(limit, plans, options.rank, options.restarts, backend, device, dtype)
        room.wave(per_row=loss.beta != 2 and options.solver == "pg")  # refuse before reading any data
        own = make_operand(table.cells, loss, backend, device, dtype, limit // 2)
        survey = own.inspect(loss, lambda index: name_cell(axes, team.cell_in_whole(list(index))))
    survey = team.survey(survey)
    with team.together():
        shared_curvature = (loss.beta == 2 and survey.complete) or (options.solver == "mu" and method != "als")
        wave = room.wave(per_row=not shared_curvature)
        starts = _starts(team.share(own), survey, options, plans, method, given)

    posets = (order._labels if isinstance(order, Poset) else None for order in orders)
    labels = tuple(axis.labels or fallback for axis, fallback in zip(axes, posets, strict=True))
    names, named_loss = (
        tuple(axis.name for axis in axes),
        loss.function if isinstance(loss, CallableLoss) else loss.name,
    )
    job = Job(
        starts, Setting(tuple(orders), names, labels, named_loss, options.fixed_modes), given, min(team.gather(wave))
    )
    course = {"max_iter": options.max_iter, "seed": options.seed, "storage": type(own).__name__}
    course |= {"callback": options.callback is None, "checkpoint": options.checkpoint is None}
    team.same(lambda: identity(job, options) | course)
    return job


def identity(job: Job, options: Options) -> dict[str, Any]:
    """What makes two runs follow the same path, apart from their data and seed."""
    problem, given = job.starts.problem, job.given
    return {
        "shape": [plan.size for plan in problem.plans],
        "orders": [[plan.kind, zlib.crc32(plan.edges.tobytes())] for plan in problem.plans],
        "init": [zlib.crc32(each.tobytes()) for each in (given[0], *given[1])] if given else job.starts.method,
        "loss": options.loss.name,
        "dtype": str(options.dtype),
        "fixed_modes": list(options.fixed_modes),
        "backend": problem.backend.name,
    } | {name: getattr(options, name) for name in ("rank", "solver", "restarts", "l1", "l2", "tol", "absent")}


def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, min(round(math.log2(value)), 1023)) if value > 0 else 1.0


def _starts(operand: Operand, survey: Survey, options: Options, plans: list[Plan], method: str, given: Given) -> Starts:
    """Choose the solver's units, and put the problem and the caller's start in them."""
    if not survey.mass:
        raise ValueError("tensor has no observed cell: each is NaN, masked or of weight zero")
    if options.loss.name == "multinomial" and not survey.mean:
        raise ValueError("loss='multinomial' needs a positive count, but every observed cell is zero")
    scalable = options.loss.beta is not None and survey.mean > 0
    operand.adopt(survey, _power_of_two(max(survey.mean, torch.finfo(options.dtype).tiny)) if scalable else 1.0)

    modes = range(len(plans))
    free = [mode for mode in modes if mode not in options.fixed_modes]
    sharing = free or [0]  # the modes that take the weights, and the rest of the data's unit
    held = {mode: _power_of_two(given[1][mode].max()) for mode in modes if given and mode not in sharing}
    share = (operand.unit / math.prod(held.values())) ** (1 / len(sharing))
    units = [held.get(mode, share) for mode in modes]
    problem = Problem(operand, options.loss, plans, options.rank, free, units, options.l1, options.l2)
    if given is None:
        return Starts(problem, method, None)

    spread = given[0] ** (1 / len(sharing))
    factors = [given[1][mode] * (1 if mode in held else spread) / units[mode] for mode in modes]
    if free and not problem.penalties:  # however the caller placed the scale, even it out, so that float32 can hold it
        peaks = np.array([abs(factors[mode]).max(0) for mode in free])
        exponents = np.log2(np.where(peaks.all(0), peaks, 1.0))
        for mode, exponent in zip(free, exponents, strict=True):
            factors[mode] = factors[mode] * np.exp2(exponents.mean(0) - exponent)
    tensors = [torch.from_numpy(factor.T[None].copy()).to(options.dtype).to(options.device) for factor in factors]
    return Starts(problem, method, tensors)
