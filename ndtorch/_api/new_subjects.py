"""The posterior of new rows of a pooled mode. With the prior, the noise and the other factors held, it is exact."""

import math
from typing import Any

import numpy as np
import torch

from .._backends import select_backend
from .._base.covariates import Covariates
from .._base.types import Array
from .._engine.memory import default_limit
from .._inputs.axes import name_cell
from .._inputs.request import Request
from .._operands.cells import DenseCells, SparseCells
from .._operands.observed import Parts
from .._operands.placement import Placement
from .._operands.survey import survey_cells
from .._results.restarts import Restarts
from .pooled import Evidence, Rows, prior_means

_HOST = torch.device("cpu")


def posterior_of_new_rows(
    fit: Restarts, request: Request, score_unit: Array, covariates: Covariates | None
) -> tuple[Array, dict[str, Any]]:
    """Their likeliest values, and the statistics of a fit that has them.

    The request's start holds the other factors at the new data's elements. A score of one comes to `score_unit` there.
    """
    model, cells, limit = request.model, request.data.cells, request.options.memory_limit or default_limit(_HOST)
    assert model.start and model.pooled is not None and isinstance(cells, DenseCells | SparseCells)
    assert fit.prior_covariance is not None and fit.noise is not None
    if isinstance(cells, SparseCells) and not cells.absent_missing:
        cells = cells.by_slabs()
    placement = Placement(select_backend("torch", _HOST), _HOST, torch.float64, limit // 2)
    survey = survey_cells(cells, model.loss, placement, lambda index: name_cell(model.layout.axes, index))
    parts, factors, mode = Parts(cells, limit // 2), list(model.start.factors), model.pooled
    evidence = Evidence(*factors[mode].shape)
    for part in parts:
        evidence.add(part, mode, score_unit, factors)
    prior = Rows(prior_means(fit, 0, covariates, len(factors[mode])), fit.prior_covariance[0])
    posterior = evidence.posterior(prior, fit.noise[0])
    factors[mode] = posterior.likeliest(mode in model.signed_modes) * (score_unit > 0)

    loss = sum(
        part.weights.numpy() @ (part.values.numpy() - part.model(score_unit, factors)) ** 2 / 2 for part in parts
    )
    whole, spread = survey.mass * survey.rms**2 / 2, survey.mass * survey.deviation**2 / 2
    statistics = {
        "loss": loss,
        "objective": loss,
        "converged": True,
        "n_iter": 0,
        "relative_error": math.sqrt(loss / whole) if whole else math.nan,
        "explained": 1 - loss / spread if spread else math.nan,
        "posterior": posterior.covariances,
    }
    return factors[mode], {name: np.array(value)[None] for name, value in statistics.items()} | {
        "history": [np.empty(0)]
    }
