"""The steps of a fit: check the input, build the problem, drive the loop, and hand the result back."""

import dataclasses
import math
import warnings
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from . import _checks
from ._backends import select_backend
from ._factorization import Factorization
from ._inputs.options import Options, fresh_seed, read_init, read_options
from ._inputs.orders import read_orders
from ._inputs.table import name_cell, read_table
from ._losses import CallableLoss
from ._operands import Operand, make_operand
from ._operands.survey import Survey
from ._orders.graph import Array
from ._orders.plan import Plan, plan_of
from ._orders.poset import Poset
from ._results.finish import finish
from ._results.fits import Fits, Setting
from ._solvers import memory
from ._solvers.checkpoint import Checkpoint
from ._solvers.loop import ASKED, FAILED, INTERRUPTED, Loop
from ._solvers.problem import Problem
from ._solvers.starts import Starts
from ._solvers.state import Run
from ._solvers.surroundings import plain_arithmetic
from ._team import Team

Given = tuple[Array, list[Array]] | None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `fit` is the `Factorization` of every restart begun, as far as it had come."""

    def __init__(self, fit: Factorization) -> None:
        super().__init__("the work so far is in this exception's `fit`")
        self.fit = fit


class Progress:
    """What a callback is told after an iteration. It is valid during the call only.

    Attributes
    ----------
    iteration : int
        Counts from 1.
    """

    def __init__(self, iteration: int, snapshot: Callable[[], Factorization]) -> None:
        self.iteration, self._snapshot = iteration, snapshot

    @cached_property
    def fit(self) -> Factorization:
        """The restarts as they stand, with the solver's running value of the loss."""
        return self._snapshot()

    @property
    def loss(self) -> float:
        """Of the best restart."""
        return self.fit.loss


def fit(team: Team, arguments: dict[str, Any]) -> Factorization:
    """`arguments` are those of `factorize`, all present."""
    with team.together():
        absent = _checks.choice("absent", arguments["absent"], ("zero", "missing"))
        table = read_table(arguments["tensor"], arguments["mask"], arguments["cell_weights"], absent)
        options = read_options(table, arguments)
        backend = select_backend(arguments["backend"], options.device)
    shape, axes = team.whole(table)
    with plain_arithmetic(options.device):
        with team.together():
            orders = read_orders(arguments["orders"], shape, axes)
            plans = [plan_of(order, size) for order, size in zip(orders, shape, strict=True)]
            method, given = read_init(arguments["init"], options, plans)
            limit = memory.default_limit(options.device) if options.memory_limit is None else options.memory_limit
            room = memory.Room(limit, plans, options.rank, options.restarts, backend, options.device, options.dtype)
            room.wave(per_row=options.loss.beta != 2 and options.solver == "pg")  # refuse before reading any data
            operand = team.share(
                make_operand(table.cells, options.loss, backend, options.device, options.dtype, limit // 2)
            )
            survey = operand.inspect(options.loss, lambda index: name_cell(axes, team.cell_in_whole(list(index))))

        def identity() -> dict[str, Any]:
            return _identity(options, plans, method, given) | {"backend": backend.name, "absent": absent}

        team.same(
            lambda: (
                identity()
                | {
                    "max_iter": options.max_iter,
                    "seed": options.seed,
                    "callback": bool(options.callback),
                    "checkpoint": bool(options.checkpoint),
                }
            )
        )
        survey = team.survey(survey)
        seed, ids = (
            team.leaders(fresh_seed()) if options.seed is None else options.seed,
            team.restart_ids(options.restarts),
        )
        with team.together():
            wave = room.wave(
                per_row=not (options.loss.beta == 2 and survey.complete) and (options.solver != "mu" or method == "als")
            )
            starts = _starts(operand, survey, options, plans, method, given)
            checkpoint = saved = None
            if options.checkpoint:
                whose = {
                    "data": [*operand.checksum(), float(f"{survey.mean:.3g}"), survey.heaviest],
                    "process": [ids.start, ids.stop],
                }
                checkpoint = Checkpoint(team.checkpoint_path(options.checkpoint), identity() | whose)
                saved = checkpoint.read(options.seed, options.device)
        run = team.resume(saved) or Run(seed, ids)
        names = tuple(axis.name for axis in axes)
        labels = tuple(
            axis.labels or (order._labels if isinstance(order, Poset) else None)
            for axis, order in zip(axes, orders, strict=True)
        )
        loss = options.loss.function if isinstance(options.loss, CallableLoss) else options.loss.name
        setting = Setting(tuple(orders), names, labels, loss, options.fixed_modes, run.seed)

        def watch(run: Run) -> bool:
            def snapshot() -> Factorization:
                return Factorization(finish(starts.problem, setting, run, given, exact=False).on(table.device))

            assert options.callback
            answer = options.callback(Progress(run.iteration, snapshot))
            return isinstance(answer, bool | np.bool_ | torch.Tensor) and bool(answer)

        bar = team.leads and options.progress
        loop = Loop(
            starts,
            options.solver,
            options.max_iter,
            options.tol,
            team.wave(wave),
            bar,
            checkpoint,
            options.callback and watch,
            team.agree,
        )

        def work() -> tuple[Fits | None, int]:
            stop = loop.drive(run)
            if stop == FAILED:
                raise loop.error or RuntimeError("the callback raised an error on another process")
            return finish(starts.problem, setting, run, given, exact=True) if ids else None, stop

        fits, stop = team.solve(work)
    result = Factorization(dataclasses.replace(fits, setting=setting).on(table.device))
    if stop == INTERRUPTED:
        raise Interrupted(result)
    if options.tol and not result.converged and stop != ASKED:
        message = f"the best restart had not converged to tol={options.tol:g} after max_iter={options.max_iter} iterations; raise max_iter or tol"
        warnings.warn(message, _checks.ConvergenceWarning, stacklevel=3)
    return result


def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, min(round(math.log2(value)), 1023)) if value > 0 else 1.0


def _starts(operand: Operand, survey: Survey, options: Options, plans: list[Plan], method: str, given: Given) -> Starts:
    """Choose the solver's units, and put the problem and the caller's start in them."""
    if not survey.mass:
        raise ValueError("tensor has no observed cell: each is NaN, masked or of weight zero")
    if options.loss.name == "multinomial" and not survey.mean:
        raise ValueError("loss='multinomial' needs a positive count, but every observed cell is zero")
    least = torch.finfo(options.dtype).tiny
    operand.adopt(
        survey, 1.0 if options.loss.beta is None or not survey.mean else _power_of_two(max(survey.mean, least))
    )
    free = [mode for mode in range(len(plans)) if mode not in options.fixed_modes]
    units = {mode: _power_of_two(given[1][mode].max()) for mode in options.fixed_modes if given}
    sharing = free or [0]  # the modes that take the weights, and the rest of the data's unit
    share = (operand.unit / math.prod(unit for mode, unit in units.items() if mode not in sharing)) ** (
        1 / len(sharing)
    )
    factor_units = [share if mode in sharing else units[mode] for mode in range(len(plans))]
    problem = Problem(operand, options.loss, plans, options.rank, free, factor_units, options.l1, options.l2)
    if given is None:
        return Starts(problem, method, None)
    weights, factors = given
    factors = [
        factor * (weights ** (1 / len(sharing)) if mode in sharing else 1) / factor_units[mode]
        for mode, factor in enumerate(factors)
    ]
    if free and not problem.penalties:  # however the caller placed the scale, spread it, so that float32 can hold it
        peaks = np.array([abs(factors[mode]).max(0) for mode in free])
        exponents = np.log2(np.where(peaks.all(0), peaks, 1.0))
        for mode, exponent in zip(free, exponents, strict=True):
            factors[mode] = factors[mode] * np.exp2(exponents.mean(0) - exponent)
    return Starts(
        problem,
        method,
        [torch.from_numpy(factor.T[None].copy()).to(options.dtype).to(options.device) for factor in factors],
    )


def _identity(options: Options, plans: list[Plan], method: str, given: Given) -> dict[str, Any]:
    """What makes two runs follow the same path, apart from their data and seed."""
    return {
        "shape": [plan.size for plan in plans],
        "orders": [[plan.kind, zlib.crc32(plan.edges.tobytes())] for plan in plans],
        "init": [zlib.crc32(each.tobytes()) for each in (given[0], *given[1])] if given else method,
        "loss": options.loss.name,
        "dtype": str(options.dtype),
        "fixed_modes": list(options.fixed_modes),
    } | {name: getattr(options, name) for name in ("rank", "solver", "restarts", "l1", "l2", "tol")}
