"""From the solver's state to the caller's units: unit-norm columns, heaviest first, and their true loss."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.portable import packed
from .._base.precision import widest
from .._base.transfer import to_device
from .._base.types import Array
from .._inputs.factors import CP
from .._inputs.model import Model
from .._losses import POISSON, argument_of
from .._results.restarts import Description, Restarts
from .._solvers.problem import Problem
from .quality import explained, relative_errors
from .run import Finished, Run

_TIE = 1e-4  # restarts whose objectives differ by less than this share have one loss
_EXACT = 1e-6  # a relative error at which no noise is left to estimate


def finish(
    problem: Problem, model: Model, description: Description, run: Run, exact: bool, ranks: bool = True
) -> Restarts | None:
    """`exact` measures the fits from the cells. Otherwise the loss is the solver's own, and no data are read."""
    operand, begun = problem.operand, run.begun()
    if begun is None:
        return None
    operand.select(begun.ids)
    weights, factors, norms, order = _normalised(problem, model, begun)
    penalty = problem.penalty(begun.factors)
    total = torch.ones_like(penalty)
    if problem.loss.sums_to_one:
        weights, total = _as_probabilities(problem, weights, factors, exact)
    weights = weights.to(operand.dtype)
    expected = _in_solver_units(problem, weights * total[:, None], factors)
    tracked = to_device(begun.objective, penalty)
    running_loss = tracked - penalty if problem.pooled is None else begun.learned[0]
    loss = operand.loss(problem.loss, expected) if exact else running_loss
    objective = loss + penalty if problem.pooled is None else tracked

    losses, objectives, totals = torch.stack([loss, objective, total]).cpu().numpy().astype(np.float64)
    ids, n_iter, converged = (each.numpy() for each in (begun.ids, begun.n_iter, begun.converged))
    restarts = Restarts(
        description=description,
        weights=weights,
        factors=[factor.mT.contiguous() for factor in factors],
        loss=losses,
        objective=objectives,
        total=totals,
        converged=converged,
        n_iter=n_iter,
        history=_histories(run.changes_of(ids, n_iter), n_iter, losses, problem.loss_unit),
        relative_error=relative_errors(problem, expected, losses) if exact or problem.loss.is_gaussian else None,
        explained=explained(problem, losses) if exact or problem.loss.is_gaussian else None,
        column_norms=norms.cpu().numpy().astype(np.float64) if problem.penalties else None,
        **_pooled_statistics(problem, model, begun, order),
    )
    restarts = restarts.ranked() if ranks else restarts.take(ids.argsort())  # before the caller's units can overflow
    return _in_callers_units(restarts, problem.loss_unit)


def _normalised(problem: Problem, model: Model, begun: Finished) -> tuple[Tensor, list[Tensor], Tensor, Tensor]:
    """Weights; factors with the caller's own fixed and known columns; their norms before; and their old numbers."""
    operand, wide, restarts = problem.operand, widest(problem.operand.device), len(begun.ids)

    def given(array: Array) -> Tensor:
        return torch.from_numpy(array).to(operand.dtype).to(operand.device)

    weights, factors, all_norms = torch.ones((restarts, problem.rank), dtype=wide, device=operand.device), [], []
    for mode, (factor, known) in enumerate(zip(begun.factors, model.known, strict=True)):
        norms = torch.linalg.vector_norm(factor, dim=-1, keepdim=True, dtype=wide)
        scale = norms[..., 0] * problem.factor_units[mode]
        all_norms.append(scale.clone())
        if model.start and mode in model.fixed_modes:
            factors.append(given(model.start.factors[mode]).T.expand(restarts, -1, -1))
            continue
        factors.append(torch.where(norms > 0, factor / norms, factor.shape[-1] ** -0.5).to(operand.dtype))
        if known is not None:
            columns = given(known).T
            factors[mode][:, : len(columns)] = columns
            scale[:, : len(columns)] /= torch.linalg.vector_norm(columns, dim=-1, dtype=wide)
        weights *= scale
    if model.start and not problem.free_modes:
        weights *= given(model.start.weights)
    stacked_norms = torch.stack(all_norms, 1)
    keys, most_known = weights.clone(), max(0 if known is None else known.shape[1] for known in model.known)
    keys[:, : problem.rank if model.fixed_modes else most_known] = torch.inf
    order = keys.argsort(dim=1, descending=True, stable=True)
    factors = [factor.take_along_dim(order[..., None], 1) for factor in factors]
    return weights.take_along_dim(order, 1), factors, stacked_norms.take_along_dim(order[:, None], 2), order


def _pooled_statistics(problem: Problem, model: Model, begun: Finished, order: Tensor) -> dict[str, Any]:
    """On the scale of the pooled factor's columns of unit norm, and in their new sequence."""
    if problem.pooled is None:
        return {}
    _, variance, prior, posterior = (each.cpu().double() for each in begun.learned)
    norms = begun.factors[problem.pooled].cpu().double().norm(dim=-1)
    change = torch.diag_embed(1 / torch.where(norms > 0, norms, 1.0)).take_along_dim(order.cpu()[..., None], 1)
    root, rows = change @ prior[:, -problem.rank :], posterior.mT[:, :, packed.indices(problem.rank, posterior.device)]
    coefficients = (prior[:, : -problem.rank] @ change.mT).numpy()
    return {
        "prior_mean": coefficients[:, 0],
        "prior_coefficients": model.covariates.orthonormal()[1] @ coefficients if model.covariates else None,
        "prior_covariance": (root @ root.mT).numpy(),
        "noise": (variance * problem.loss_unit).sqrt().numpy(),
        "posterior": (change[:, None] @ rows @ change.mT[:, None]).numpy(),
    }


def _in_solver_units(problem: Problem, weights: Tensor, factors: list[Tensor]) -> list[Tensor]:
    wide = widest(problem.operand.device)
    first = factors[0].to(wide) * (weights.to(wide) / problem.operand.unit)[..., None]
    return [first.contiguous(), *(factor.to(wide).contiguous() for factor in factors[1:])]


def _as_probabilities(problem: Problem, weights: Tensor, factors: list[Tensor], exact: bool) -> tuple[Tensor, Tensor]:
    """Weights with which the model sums to one, and the total that turns it into expected counts."""
    operand, survey = problem.operand, problem.operand.survey
    sums = torch.stack([factor.sum(-1, dtype=weights.dtype) for factor in factors]).prod(0)
    total = (weights * sums).sum(1)
    if not exact:
        return weights / total[:, None], total
    scaled = [each.to(operand.dtype) for each in _in_solver_units(problem, weights, factors)]
    model_sum = (operand.majorant(POISSON, scaled, 0)[1] * scaled[0]).sum((1, 2), dtype=weights.dtype)
    data_sum = survey.mass / survey.heaviest * survey.mean_size / operand.unit
    return weights / total[:, None], total * data_sum / model_sum


def _histories(changes: Array, n_iter: Array, losses: Array, unit: float) -> list[Array]:
    """The loss per iteration in the caller's units, summed backwards from the last so that small ones stay accurate."""
    is_run = np.arange(n_iter.max()) < n_iter[:, None]
    table = np.zeros((len(losses), is_run.shape[1] + 1))
    table[:, :-1][is_run], table[:, -1] = -changes, losses
    histories = _times(table[:, :0:-1].cumsum(1)[:, ::-1], unit)
    return [row[:count] for row, count in zip(histories, n_iter.tolist(), strict=True)]


def _times(losses: Array, unit: float) -> Array:
    with np.errstate(over="ignore"):
        return np.multiply(losses, unit, out=losses.copy(), where=losses != 0)


def _in_callers_units(restarts: Restarts, unit: float) -> Restarts:
    return dataclasses.replace(restarts, loss=_times(restarts.loss, unit), objective=_times(restarts.objective, unit))


def describe(model: Model, absent: str | None, solver: str, seed: int) -> Description:
    axes, loss = model.layout.axes, model.loss
    return Description(
        orders=tuple(model.orders),
        mode_names=tuple(axis.name for axis in axes),
        labels=tuple(axis.labels for axis in axes),
        loss=argument_of(loss),
        fixed_modes=model.fixed_modes,
        seed=seed,
        solver=solver,
        absent=absent,
        signed_modes=model.signed_modes,
        known=tuple(0 if known is None else known.shape[1] for known in model.known),
        levels=tuple(axis.levels for axis in axes),
        penalties=tuple((penalty.l1, penalty.l2) for penalty in model.penalties),
        components=model.components,
        pooled=model.pooled,
        covariates=model.covariates,
    )


def with_leverage(restarts: Restarts, model: Model) -> Restarts:
    """For a pooled fit. Its noise is a maximum-likelihood estimate, which does not allow for the shared factors.

    At a fixed point of EM, 2 loss / noise**2 is the number of cells less the effective parameters of the pooled rows.
    A fit that leaves no noise has converged, though its bound is then all rounding.
    """
    if restarts.noise is None:
        return restarts
    arrays = restarts.on(None)
    shared = np.array([model.degrees_of_freedom(CP(*arrays.cp(index))) for index in range(len(restarts))])
    with np.errstate(all="ignore"):
        residual = np.nan_to_num(2 * restarts.loss / restarts.noise**2)
    is_exact = restarts.relative_error is not None and restarts.relative_error < _EXACT
    leverage = np.where(is_exact, 0.0, shared / np.maximum(residual, 1.0))
    return dataclasses.replace(restarts, leverage=leverage, converged=restarts.converged | is_exact)


def least_model_first(restarts: Restarts, problem: Problem) -> Restarts:
    """With missing cells, restarts of one loss can differ without bound where there are no data.

    The smallest of those models claims least. It takes the lead if it is clearly smaller.
    """
    if (
        problem.operand.survey.observed == problem.operand.survey.cells
        or problem.pooled is not None
        or len(restarts) == 1
    ):
        return restarts
    best = restarts.objective[0]
    tied = restarts.objective <= best + _TIE * abs(best) + problem.exact_fit * problem.loss_unit
    if tied.sum() < 2:
        return restarts
    norms = np.where(tied, restarts.model_norms(), np.inf)
    least = int(np.argmin(norms))
    if not norms[least] < 0.99 * norms[0]:
        return restarts
    return restarts.take(np.array([least, *np.delete(np.arange(len(restarts)), least)]))
