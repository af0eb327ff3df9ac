"""What a caller must be told about a fit: that it stopped short, or that the data do not determine it."""

import numpy as np

from .._base import checks
from .._base.checks import ConvergenceWarning, ModelWarning, warn
from .._base.types import Array
from .._engine.run import Stop
from .._engine.solve import Outcome
from .._inputs.model import Model
from .._operands.survey import Survey
from .._results.restarts import Restarts
from .pooled import overfitted_pooling

_FAR_OUTSIDE = 10  # times the greatest observed magnitude
_CANCELLING = 3  # times the norm of the whole model, for that of one component
_NEARLY_THERE = 0.01  # how near a slice's fit has come to a value that no finite model gives
_FEW_CELLS_PER_ELEMENT = 4  # of a mode whose elements are mostly those of single subjects
_SATURATED = 1e-9  # the same, for a single cell


def warn_about(outcome: Outcome, convergence: bool, model: bool) -> None:
    """At most one warning. A model that is not determined is the cause if it also fails to converge."""
    request, options, restarts = outcome.request, outcome.request.options, outcome.restarts
    if outcome.stop != Stop.NO:
        return
    if model and options.max_iter and request.model.free_modes and (problem := problem_with(outcome, request.model)):
        warn(problem, ModelWarning)
    elif convergence and options.tol and not restarts.converged[0] and restarts.n_iter[0] < options.max_iter:
        warn(
            f"the best restart had not converged to tol={options.tol:g} when no step could lower its loss any more; "
            "the loss may not be smooth, or the weights may span too many powers of ten",
            ConvergenceWarning,
        )
    elif convergence and options.tol and not restarts.converged[0]:
        warn(
            f"the best restart had not converged to tol={options.tol:g} after max_iter={options.max_iter} "
            "iterations; raise max_iter or tol",
            ConvergenceWarning,
        )


def problem_with(outcome: Outcome, model: Model) -> str | None:
    survey = outcome.survey
    is_plain = not (model.signed_modes or model.loss.unreachable) and survey.observed == survey.cells
    if is_plain and survey.low >= 0 and model.pooled is None:
        return None
    best = outcome.restarts.take(np.zeros(1, int)).on(None)
    return (
        _wrong_sign(best, survey, model)
        or _no_finite_model(best, outcome.slice_means, model)
        or _diverging(best, survey, model)
        or _runaway(best, survey, model)
        or (overfitted_pooling(best) if _has_irregular_times(survey, model) else None)
    )


def _has_irregular_times(survey: Survey, model: Model) -> bool:
    sizes = (size for mode, size in enumerate(model.layout.shape) if mode != model.pooled)
    return survey.observed < min(_FEW_CELLS_PER_ELEMENT * max(sizes, default=0), survey.cells / 2)


def _wrong_sign(best: Restarts, survey: Survey, model: Model) -> str | None:
    if model.signed_modes:
        return None
    remedy = "pass signed=[mode] for a mode whose columns may be negative"
    if model.loss.unreachable and survey.mean < (least := float(model.loss.expected(np.zeros(1))[0])):
        return (
            f"under loss={model.loss.name!r} a nonnegative model expects at least {least:g}, but the data's mean is "
            f"{survey.mean:.3g}; {remedy}"
        )
    if survey.low < 0 and (survey.high == 0 or not best.weights.any()):
        return (
            f"the data are {'all' if survey.high == 0 else 'mostly'} negative or zero, and the model cannot be, so it "
            f"is zero; {remedy}, or fit the data's negative"
        )
    return None


def _no_finite_model(best: Restarts, slice_means: list[Array], model: Model) -> str | None:
    loss, (weights, factors) = model.loss, best.cp()
    if any(any(penalty) for penalty in model.penalties):
        return None
    remedy = "so no best fit exists, and the factors grow until the fit stops; add an l2 penalty"
    averages = np.array([factor.mean(0) for factor in factors])
    for value in loss.unreachable:
        for mode, means in enumerate(slice_means):
            fitted = loss.expected(factors[mode] @ (weights * np.delete(averages, mode, 0).prod(0)))
            reach = _NEARLY_THERE * min(1.0, np.nanmax(abs(means - value)) or 1.0)
            if (stuck := np.flatnonzero((abs(means - value) < 1e-12) & (abs(fitted - value) < reach))).size:
                labels = model.layout.axes[mode].labels
                slices = checks.listing([labels[i] if labels else i for i in stuck.tolist()])
                return (
                    f"every cell is {value:g} in slices {slices} of mode {mode}, which no finite model gives, "
                    f"{remedy}, or drop them"
                )
        if abs(loss.expected(_peaks(weights, factors)) - value).min() < _SATURATED * min(
            1.0, np.nanmax(slice_means[0])
        ):
            return f"the model separates cells that are all {value:g} from the others, {remedy}, or lower the rank"
    return None


def _diverging(best: Restarts, survey: Survey, model: Model) -> str | None:
    """A complete matrix with no order has a best fit, by the singular value decomposition."""
    is_plain_matrix = len(best.factors) == 2 and survey.complete and all(plan.is_free for plan in model.plans)
    if len(model.signed_modes) < 2 or (is_plain_matrix and model.loss.is_gaussian):
        return None
    (weights, factors), whole = best.cp(), best.model_norms()[0]
    sizes = weights * np.prod([np.linalg.norm(factor, axis=0) for factor in factors], 0)
    is_penalised = all(model.penalties[mode].l2 for mode in model.free_modes)
    if is_penalised or not (diverging := np.flatnonzero(sizes > _CANCELLING * whole)).size:
        return None
    if len(factors) == 2 and survey.complete and best.converged[0]:  # they cancel, but have stopped growing
        return None
    return (
        f"components {diverging.tolist()} diverge: they are up to {sizes.max() / whole:.3g} times the size of the "
        "model, and cancel. With two or more signed modes a best fit may not exist; lower the rank, "
        f"{'add an l2 penalty, ' * (model.pooled is None)}or sign fewer modes"
    )


def _runaway(best: Restarts, survey: Survey, model: Model) -> str | None:
    if survey.observed == survey.cells or model.loss.formula is None:  # a callable's model may be on any scale
        return None
    peak, greatest = float(abs(model.loss.expected(_peaks(*best.cp()))).max()), max(survey.high, -survey.low)
    if not peak > _FAR_OUTSIDE * greatest > 0:
        return None
    remedy = "lower the rank, or add an l2 penalty"
    if model.pooled is not None:
        remedy = "lower the rank, or give the other modes an order or a Curve(df=...)"
    elif model.loss.is_gaussian and not any(map(any, model.penalties)):
        remedy = f"pass pooled=mode for a mode of subjects or samples, {remedy}"
    return (
        f"the model reaches {peak:.3g} in a missing cell, though no observed value passes {greatest:.3g}: the "
        f"observed cells do not determine it there; {remedy}"
    )


def _peaks(weights: Array, factors: list[Array]) -> Array:
    """The model at the cell where each of its components peaks."""
    return np.prod([factor[abs(factor).argmax(0)] for factor in factors], 0) @ weights
