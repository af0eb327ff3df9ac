"""Running a request for a caller: its callback, Ctrl-C, and warnings."""

import functools
import sys
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
import torch

from .._engine.processes import Processes
from .._engine.run import Stop
from .._engine.solve import Outcome, solve
from .._inputs.request import Request
from .._results.restarts import Restarts
from .diagnosis import warn_about

Fit = TypeVar("Fit")
Parameters = ParamSpec("Parameters")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `fit` is the `Factorization` of every restart begun, as far as it had come."""

    __module__ = "ndtorch"  # where pickles look for it

    def __init__(self, fit: Any) -> None:
        super().__init__("the work so far is in this exception's `fit`")
        self.fit = fit


class Progress(Generic[Fit]):
    """What a callback is told after an iteration. It is valid during the call only.

    Attributes
    ----------
    iteration : int
        Counts from 1.
    """

    def __init__(self, iteration: int, snapshot: Callable[[], Fit]) -> None:
        self.iteration, self._snapshot = iteration, snapshot

    @functools.cached_property
    def fit(self) -> Fit:
        """The restarts as they stand, with the solver's running value of the loss."""
        return self._snapshot()

    @property
    def loss(self) -> float:
        """Of the best restart."""
        best: Any = self.fit
        return best.loss


def outside_the_compiler(function: Callable[Parameters, Fit]) -> Callable[Parameters, Fit]:
    """`torch.compiler.disable`, without importing the compiler for a caller who does not use it."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Fit:
        return (torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function)(*arguments, **options)

    return call


@outside_the_compiler
def outcome_of(
    request: Request,
    wrap: Callable[[Restarts], Any],
    processes: Processes | None = None,
    save: Callable[[Outcome], None] | None = None,
) -> Outcome:
    """`wrap` makes what the caller sees of restarts, in a callback and on Ctrl-C."""
    callback = request.options.callback

    def asks_to_stop(iteration: int, snapshot: Callable[[], Restarts]) -> bool:
        assert callback
        answer = callback(Progress(iteration, lambda: wrap(snapshot())))
        return isinstance(answer, bool | np.bool_ | torch.Tensor) and bool(answer)

    outcome = solve(request, processes, asks_to_stop if callback else None, save)
    if outcome.stop == Stop.INTERRUPTED:
        raise Interrupted(wrap(outcome.restarts))
    return outcome


@outside_the_compiler
def run_request(
    request: Request,
    wrap: Callable[[Restarts], Fit],
    processes: Processes | None = None,
    save: Callable[[Outcome], None] | None = None,
    *,
    warn_of_convergence: bool = True,
    warn_of_model: bool = True,
) -> Fit:
    outcome = outcome_of(request, wrap, processes, save)
    warn_about(outcome, warn_of_convergence, warn_of_model)
    return wrap(outcome.restarts)
