"""Running a fit: begin or resume it, drive the loop, and hand the result back."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ._base.checks import ConvergenceWarning
from ._base.precision import plain_arithmetic
from ._factorization import Factorization
from ._inputs.options import Options, fresh_seed
from ._results.finish import finish
from ._setup import Job, identity, prepare, read_arguments
from ._solvers.checkpoint import Checkpoint, restore
from ._solvers.loop import ASKED, FAILED, INTERRUPTED, Loop
from ._solvers.state import Run
from ._team import Team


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


def fit(team: Team, arguments: dict[str, Any], warn: bool = True) -> Factorization:
    """`arguments` are those of `factorize`, all present."""
    with team.together():
        table, options = read_arguments(arguments)
    with plain_arithmetic(options.device):
        job = prepare(team, table, options, arguments)
        run, checkpoint = _begin(team, job, options)
        problem, setting = job.starts.problem, dataclasses.replace(job.setting, seed=run.seed)

        def snapshot() -> Factorization:
            return Factorization(finish(problem, setting, run, job.given, exact=False).on(table.device))

        watch = partial(_asks_to_stop, options.callback, snapshot) if options.callback else None
        bar = team.leads and options.progress
        loop = Loop(
            job.starts, options.solver, options.max_iter, options.tol, job.wave, bar, checkpoint, watch, team.agree
        )
        with team.together():
            stop = loop.drive(run)
            has_results = stop != FAILED and (run.batch or run.ended)
            own = finish(problem, setting, run, job.given, exact=True) if has_results else None
            if error := loop.error or problem.operand.error:
                raise error
        fits, stop = team.collect(own, stop)
    result = Factorization(dataclasses.replace(fits, setting=setting).on(table.device))
    if stop == INTERRUPTED:
        raise Interrupted(result)
    if warn and options.tol and not result.converged and stop != ASKED:
        warnings.warn(
            f"the best restart had not converged to tol={options.tol:g} after max_iter={options.max_iter} "
            "iterations; raise max_iter or tol",
            ConvergenceWarning,
            stacklevel=3,
        )
    return result


def _asks_to_stop(callback: Callable[[Progress], Any], snapshot: Callable[[], Factorization], run: Run) -> bool:
    answer = callback(Progress(run.iteration, snapshot))
    return isinstance(answer, bool | np.bool_ | torch.Tensor) and bool(answer)


def _begin(team: Team, job: Job, options: Options) -> tuple[Run, Checkpoint | None]:
    checkpoint = saved = None
    if options.checkpoint:
        operand, path = job.starts.problem.operand, team.checkpoint_path(options.checkpoint)
        data = team.gather([*operand.checksum(), operand.unit, operand.survey.heaviest])
        with team.together():
            if path:
                checkpoint = Checkpoint(path, identity(job, options) | {"data": data, "processes": len(data)})
                saved = checkpoint.read(options.seed)
        saved = team.resume(saved)
    run = restore(saved, options.device) if saved else None
    offers = [*team.gather(run and run.seed), options.seed, team.gather(fresh_seed())[0]]
    seed = next(offer for offer in offers if offer is not None)
    return run or Run(seed, team.restart_ids(options.restarts)), checkpoint
