"""Estimating a loss's dispersion, before the fit proper.

Maximum likelihood would make it too small, since the fit has absorbed some of the scatter. So it maximises the adjusted
profile likelihood of Cox and Reid (1987), log L - log det I / 2, where I is the information about the fit's p
parameters. I is taken to change with the dispersion as the cells' total information W does, so that the adjustment is
-(p / 2) log W. For large counts, this divides the scatter by the cells less the parameters.

All restarts then share one dispersion, so their losses rank them as their whole likelihoods do.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch

from .._base.files import read_archive
from .._base.types import Array
from .._inputs.factors import CP
from .._inputs.options import fresh_seed
from .._inputs.request import Request
from .._losses import POISSON, Loss, restored_loss
from .._operands.cells import DenseCells, SparseCells
from .._operands.observed import Parts
from .._operands.routes import visited_cells
from .._results.restarts import Restarts
from .checkpoint import VERSION
from .memory import default_limit
from .processes import Processes

_PILOT_TOL = 1e-5
_PILOT_LENGTH = 1000  # whatever `max_iter` is, so that a run which is resumed with more has the same dispersion
_SETTLED = 1e-4  # a change in the dispersion's logarithm
_MOST_ROUNDS = 30
_ROUNDS_OF_COUNTING = 3  # after these the count of parameters is held, or a tie that comes and goes would never settle
_SPAN = 20  # of the search, in that logarithm, on either side of where the excess variance equals the mean


def with_estimated_dispersion(request: Request, processes: Processes, fit: Callable[[Request], Restarts]) -> Request:
    """Fit and estimate by turns: from all the starts for two rounds, and then onward from the best."""
    options, loss = request.options, request.model.loss
    if saved := processes.broadcast(_saved_loss(request)):
        return _with(request, loss=saved)
    seed = processes.broadcast(fresh_seed()) if options.seed is None else options.seed
    request = dataclasses.replace(request, options=dataclasses.replace(options, seed=seed))
    quiet = dataclasses.replace(request.options, checkpoint=None, callback=None, progress=False, max_iter=_PILOT_LENGTH)
    pilot = dataclasses.replace(request, options=dataclasses.replace(quiet, tol=max(options.tol, _PILOT_TOL)))
    cells, limit = visited_cells(request.data.cells, loss), options.memory_limit or default_limit(torch.device("cpu"))
    assert isinstance(cells, DenseCells | SparseCells)
    tol = options.tol or _PILOT_TOL
    parts, current, parameters = Parts(cells, limit // 2), math.inf, 0
    best = CP(*fit(_with(pilot, loss=POISSON)).on(None).cp())
    for turn in range(_MOST_ROUNDS):
        if turn < _ROUNDS_OF_COUNTING:
            parameters = request.model.degrees_of_freedom(best)
        before, current = current, math.log(_estimate_about(best, parts, loss, parameters, processes))
        if abs(current - before) < _SETTLED:
            break
        pilot = _with(pilot, loss=loss.with_dispersion(math.exp(current)))
        if turn:
            pilot = dataclasses.replace(
                _with(pilot, start=best), options=dataclasses.replace(quiet, restarts=1, tol=tol)
            )
        best = CP(*fit(pilot).on(None).cp())
    return _with(request, loss=loss.with_dispersion(math.exp(current)))


def _with(request: Request, **changes: Loss | CP) -> Request:
    return dataclasses.replace(request, model=dataclasses.replace(request.model, **changes))  # type: ignore[arg-type]


def _saved_loss(request: Request) -> Loss | None:
    """The estimate that a checkpoint was made with. If the file is another problem's, resuming will say so."""
    path, wanted = request.options.checkpoint, request.model.loss
    if path is None or not path.exists():
        return None
    saved = read_archive(path, "checkpoint", VERSION)[0].get("problem", {}).get("loss")
    found = restored_loss(saved) if isinstance(saved, dict) else wanted
    return wanted.with_dispersion(found.dispersion or 1.0)


class Fitted(NamedTuple):
    """Some observed cells, beside a fit."""

    data: Array
    expected: Array
    weights: Array


def fitted_cells(parts: Parts, cp: CP) -> Callable[[], Iterable[Fitted]]:
    """For many passes over the cells. If they are in memory, their model is computed once."""

    def fitted() -> Iterable[Fitted]:
        return (Fitted(part.values.numpy(), part.model(*cp), part.weights.numpy()) for part in parts)

    return list(fitted()).copy if parts.whole else fitted


def _estimate_about(cp: CP, parts: Parts, loss: Loss, parameters: int, processes: Processes) -> float:
    corner = processes.cell_in_whole([0] * len(cp.factors))
    factors = [factor[first:] for factor, first in zip(cp.factors, corner, strict=True)]

    def add_up(own: Array) -> Array:
        return np.sum(processes.gather(own), 0) if processes.in_lockstep else own

    return estimate_dispersion(loss, fitted_cells(parts, CP(cp.weights, factors)), parameters, add_up)


def estimate_dispersion(
    loss: Loss, cells: Callable[[], Iterable[Fitted]], parameters: int, add_up: Callable[[Array], Array] = np.asarray
) -> float:
    """`add_up` sums an array over the processes that share the cells."""
    from scipy.optimize import minimize_scalar

    def summed(terms: Callable[[Fitted], list[float]]) -> Array:
        return add_up(np.sum([terms(part) for part in cells()], 0))

    count, nonzero, total = summed(lambda part: [len(part.data), int(np.count_nonzero(part.data)), part.expected.sum()])
    parameters = min(parameters, max(nonzero - 1, 0))  # with more, the adjustment would outgrow the likelihood

    def adjusted(logarithm: float) -> float:
        tried = loss.with_dispersion(math.exp(logarithm))
        unlikelihood, information = summed(
            lambda part: [tried.negative_log_likelihood(*part), tried.information(part.expected, part.weights)]
        )
        return unlikelihood + parameters / 2 * math.log(information or 1.0)

    centre = -math.log(total / count) if total > 0 else 0.0
    bounds = centre - _SPAN, centre + _SPAN
    return math.exp(minimize_scalar(adjusted, bounds=bounds, options={"xatol": _SETTLED / 4}).x)
