"""Estimating a loss's dispersion by maximum likelihood, before the fit proper.

All restarts then share one dispersion, so their losses rank them as their whole likelihoods do.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch

from .._base.files import read_archive
from .._inputs.factors import CP
from .._inputs.options import fresh_seed
from .._inputs.request import Request
from .._losses import POISSON, Loss, restored_loss
from .._operands.cells import DenseCells, SparseCells
from .._operands.listing import Parts
from .._operands.routes import visited_cells
from .._results.restarts import Restarts
from .checkpoint import VERSION
from .memory import default_limit
from .processes import Processes

_PILOT_TOL = 1e-5
_SETTLED = 1e-4  # a change in the dispersion's logarithm
_MOST_ROUNDS = 30
_SPAN = 20  # of the search, in that logarithm, on either side of where the excess variance equals the mean


def with_estimated_dispersion(request: Request, processes: Processes, fit: Callable[[Request], Restarts]) -> Request:
    """Fit and estimate by turns: from all the starts for two rounds, and then onward from the best."""
    options, loss = request.options, request.model.loss
    if saved := processes.broadcast(_saved_loss(request)):
        return _with(request, loss=saved)
    seed = processes.broadcast(fresh_seed()) if options.seed is None else options.seed
    request = dataclasses.replace(request, options=dataclasses.replace(options, seed=seed))
    quiet = dataclasses.replace(request.options, checkpoint=None, callback=None, progress=False)
    pilot = dataclasses.replace(request, options=dataclasses.replace(quiet, tol=max(options.tol, _PILOT_TOL)))
    cells, limit = visited_cells(request.data.cells, loss), options.memory_limit or default_limit(torch.device("cpu"))
    assert isinstance(cells, DenseCells | SparseCells)
    estimate, current = _Estimate(Parts(cells, limit // 2), loss, processes), math.inf
    best = CP(*fit(_with(pilot, loss=POISSON)).on(None).cp())
    for turn in range(_MOST_ROUNDS):
        before, current = current, estimate.of(best)
        if abs(current - before) < _SETTLED:
            break
        pilot = _with(pilot, loss=loss.with_dispersion(math.exp(current)))
        if turn:
            pilot = dataclasses.replace(_with(pilot, start=best), options=dataclasses.replace(quiet, restarts=1))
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


@dataclasses.dataclass(frozen=True)
class _Estimate:
    parts: Parts
    loss: Loss
    processes: Processes

    def _total(self, own: float) -> float:
        return sum(self.processes.gather(own)) if self.processes.in_lockstep else own

    def of(self, cp: CP) -> float:
        """The logarithm of the most likely dispersion about this model."""
        from scipy.optimize import minimize_scalar

        corner = self.processes.cell_in_whole([0] * len(cp.factors))
        factors = [factor[first:] for factor, first in zip(cp.factors, corner, strict=True)]
        kept = self.parts.whole and self.parts.whole.model(cp.weights, factors)

        def unlikelihood(logarithm: float) -> float:
            loss, total = self.loss.with_dispersion(math.exp(logarithm)), 0.0
            for part in self.parts:
                model = part.model(cp.weights, factors) if kept is None else kept
                total += float(loss.values(part.values, torch.from_numpy(model)[None])[0] @ part.weights)
                total += loss.loss_of_a_perfect_fit(part.values.numpy(), part.weights.numpy())
            return self._total(total)

        mean = cp.weights @ np.prod([factor.mean(0) for factor in cp.factors], 0)
        centre = -math.log(mean) if mean > 0 else 0.0
        return minimize_scalar(unlikelihood, bounds=(centre - _SPAN, centre + _SPAN), options={"xatol": _SETTLED / 4}).x
