"""What a caller must be told about a fit: that it stopped short, or that the data do not determine it."""

import numpy as np

from .._base.checks import ConvergenceWarning, ModelWarning, warn
from .._engine.run import Stop
from .._engine.solve import Outcome
from .._inputs.request import Request
from .._operands.survey import Survey
from .._results.restarts import Restarts

_FAR_OUTSIDE = 10  # times the greatest observed magnitude
_CANCELLING = 3  # times the norm of the whole model, for that of one component


def warn_about(outcome: Outcome, request: Request, convergence: bool, model: bool) -> None:
    """At most one warning. A model that is not determined is the cause if it also fails to converge."""
    options, restarts = request.options, outcome.restarts
    if outcome.stop != Stop.NO or not (options.max_iter and request.model.free_modes):
        model = False
    if model and (doubt := _doubt(restarts, outcome.survey)):
        warn(doubt, ModelWarning)
    elif convergence and options.tol and not restarts.converged[0] and outcome.stop == Stop.NO:
        warn(
            f"the best restart had not converged to tol={options.tol:g} after max_iter={options.max_iter} "
            "iterations; raise max_iter or tol",
            ConvergenceWarning,
        )


def _doubt(restarts: Restarts, survey: Survey) -> str | None:
    signed = restarts.description.signed_modes
    if not signed and survey.low < 0 and (survey.high == 0 or not restarts.weights[0].any()):
        return (
            f"the data are {'all' if survey.high == 0 else 'mostly'} negative or zero, and the model cannot be, so it "
            "is zero; pass signed=[mode] for a mode whose columns may be negative, or fit the data's negative"
        )
    if not signed and survey.observed == survey.cells:
        return None
    best = restarts.take(np.zeros(1, int)).on(None)
    weights = best.weights[0].astype(np.float64) * best.total[0]
    if len(signed) > 1:
        sizes = weights * np.prod([np.linalg.norm(factor[0], axis=0) for factor in best.factors], 0)
        if (diverging := np.flatnonzero(sizes > _CANCELLING * best.model_norms()[0])).size:
            return (
                f"components {diverging.tolist()} diverge: they are up to {sizes.max() / best.model_norms()[0]:.3g} "
                "times the size of the model, and cancel. With two or more signed modes a best fit may not exist; "
                "lower the rank, add an l2 penalty, or sign fewer modes"
            )
    peak, greatest = _peak(weights, [factor[0] for factor in best.factors]), max(survey.high, -survey.low)
    if survey.observed < survey.cells and peak > _FAR_OUTSIDE * greatest > 0:
        return (
            f"the model reaches {peak:.3g} in a missing cell, though no observed value passes {greatest:.3g}: the "
            "observed cells do not determine it there; lower the rank, or add an l2 penalty"
        )
    return None


def _peak(weights: np.ndarray, factors: list[np.ndarray]) -> float:
    """The model's greatest magnitude among the cells at which one of its components peaks."""
    rows = [factor[abs(factor).argmax(0)].astype(np.float64) for factor in factors]
    return float(abs(np.prod(rows, 0) @ weights).max())
