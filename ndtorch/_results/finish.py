"""From the solver's state to the caller's units: unit-norm columns, heaviest first, and their true loss."""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.precision import widest
from .._base.types import Array
from .._operands.losses import BetaLoss
from .._solvers.problem import Problem
from .._solvers.state import Run
from .fits import Fits, Setting


def finish(problem: Problem, setting: Setting, run: Run, given: tuple[Array, list[Array]] | None, exact: bool) -> Fits:
    """`exact` measures the loss from the cells. Otherwise it is the solver's own, and no data are read."""
    operand, ended = problem.operand, run.everything()
    wide, restarts = widest(operand.device), len(ended.ids)
    penalty = problem.penalty(ended.factors)

    def tensor(array: Array) -> Tensor:
        return torch.from_numpy(array).to(operand.dtype).to(operand.device)

    weights, factors = ended.objective.new_ones((restarts, problem.rank)), []
    for mode, factor in enumerate(ended.factors):
        if given and mode in setting.fixed_modes:
            factors.append(tensor(given[1][mode]).T.expand(restarts, -1, -1))
            continue
        norms = torch.linalg.vector_norm(factor, dim=-1, keepdim=True, dtype=wide)
        weights *= norms[..., 0] * problem.factor_units[mode]
        factors.append(torch.where(norms > 0, factor / norms, factor.shape[-1] ** -0.5).to(operand.dtype))
    if given and not problem.free_modes:
        weights *= tensor(given[0])
    if not setting.fixed_modes:
        weights, order = weights.sort(dim=1, descending=True, stable=True)
        factors = [factor.take_along_dim(order[..., None], 1) for factor in factors]

    def in_solver_units(weights: Tensor) -> list[Tensor]:
        first = factors[0].to(wide) * (weights.to(wide) / operand.unit)[..., None]
        return [first.contiguous(), *(factor.to(wide).contiguous() for factor in factors[1:])]

    total = torch.ones_like(penalty)
    if setting.loss == "multinomial":
        sums = torch.stack([factor.sum(-1, dtype=wide) for factor in factors]).prod(0)
        total = (weights * sums).sum(1)
        probabilities = (weights / total[:, None]).to(operand.dtype)
        if exact:
            total = total * _best_poisson_scale(problem, [each.to(operand.dtype) for each in in_solver_units(weights)])
        weights = probabilities
    weights = weights.to(operand.dtype)
    loss = operand.loss(problem.loss, in_solver_units(weights * total[:, None])) if exact else ended.objective - penalty

    losses, objectives, totals = torch.stack([loss, loss + penalty, total]).cpu().numpy().astype(np.float64)
    ids, n_iter, converged = (each.cpu().numpy() for each in (ended.ids, ended.n_iter, ended.done))
    history = _histories(run, ids, n_iter, losses)
    factors = [factor.mT.contiguous() for factor in factors]
    fits = Fits(setting, weights, factors, losses, objectives, totals, converged, n_iter, history)
    return _in_callers_units(fits.ranked(), problem.loss_unit)  # ranked first: the caller's units may overflow


def _best_poisson_scale(problem: Problem, factors: list[Tensor]) -> Tensor:
    """The weighted sum of the data over that of the model."""
    survey = problem.operand.survey
    denominator = problem.operand.majorant(BetaLoss(1.0, "poisson"), factors, 0)[1]
    model_sum = (denominator * factors[0]).sum((1, 2), dtype=widest(denominator.device))
    return survey.mass / survey.heaviest * survey.mean / problem.operand.unit / model_sum


def _histories(run: Run, ids: Array, n_iter: Array, losses: Array) -> list[Array]:
    """Each loss per iteration, summed backwards from the final one so that small losses stay accurate."""
    if not run.changes:
        return [np.empty(0) for _ in ids]
    owners, changes = (each.cpu().numpy() for each in run.all_changes())
    order = np.argsort(owners, kind="stable")
    changes, firsts = -changes[order].astype(np.float64), np.searchsorted(owners[order], ids)
    spans = zip(firsts.tolist(), n_iter.tolist(), losses.tolist(), strict=True)
    return [
        np.cumsum(np.append(loss, changes[first : first + count][:0:-1]))[::-1][:count] for first, count, loss in spans
    ]


def _in_callers_units(fits: Fits, unit: float) -> Fits:
    with np.errstate(over="ignore"):
        for array in (fits.loss, fits.objective, *fits.history):
            np.multiply(array, unit, out=array, where=array != 0 if math.isinf(unit) else True)
    return fits
