"""How good a fit is, on scales that do not depend on the data's units."""

import numpy as np
import torch
from torch import Tensor

from .._base.precision import widest
from .._base.types import Array
from .._losses import GAUSSIAN, POISSON, CallableLoss, Loss
from .._solvers.problem import Problem


def _share(losses: Array, reference: float) -> Array:
    """An exact fit has none of a reference of zero."""
    with np.errstate(all="ignore"):
        return np.where(losses == 0, 0.0, losses / reference)


def _squared_error(loss: Loss) -> Loss:
    """On the data's scale. Only a link has values that it cannot reach."""
    return (
        CallableLoss(lambda data, model: GAUSSIAN.values(data, loss.expected(model))) if loss.unreachable else GAUSSIAN
    )


def slice_means(problem: Problem) -> list[Array]:
    """Per mode, each slice's weighted mean, if the loss has data that no finite model gives. NaN for an empty slice."""
    operand = problem.operand
    if not (problem.loss.unreachable and operand.is_one_tensor):
        return []
    ones = [torch.ones((1, 1, size), dtype=widest(operand.device), device=operand.device) for size in operand.shape]
    sums = (operand.majorant(POISSON, ones, mode) for mode in range(len(ones)))
    return [(data / weights).flatten().cpu().numpy() * operand.unit for data, weights in sums]


def relative_errors(problem: Problem, factors: list[Tensor], losses: Array) -> Array:
    """|data - model| / |data| over the observed cells, weighted."""
    operand, survey = problem.operand, problem.operand.survey
    squares = (
        losses
        if problem.loss.is_gaussian
        else operand.loss(_squared_error(problem.loss), factors).cpu().numpy().astype(np.float64)
    )
    norm = np.sqrt(survey.mass / survey.heaviest) * (survey.rms / operand.unit)
    return _share(np.sqrt(2 * squares.clip(0)), norm)


def explained(problem: Problem, losses: Array) -> Array:
    """1 - loss / (the loss of the best constant model). Where a constant fits exactly, it is NaN."""
    reference = _loss_of_best_constant(problem)
    is_exact = abs(reference) <= 1e-13 * problem.magnitude
    return np.full_like(losses, np.nan) if is_exact else 1 - _share(losses, reference)


def _loss_of_best_constant(problem: Problem) -> float:
    operand, survey = problem.operand, problem.operand.survey
    if problem.loss.is_gaussian:
        return 0.5 * survey.mass / survey.heaviest * (survey.deviation / operand.unit) ** 2
    operand.select(torch.zeros(1, dtype=torch.int64, device="cpu"))

    def losses_at(levels: Array) -> Array:
        ones = [
            torch.ones((len(levels), 1, size), dtype=widest(operand.device), device=operand.device)
            for size in operand.shape
        ]
        ones[0] *= torch.from_numpy(levels / operand.unit).to(ones[0])[:, None, None]
        return np.nan_to_num(operand.loss(problem.loss, ones).cpu().numpy(), nan=np.inf)

    return float(losses_at(np.array([problem.loss.best_constant(survey, problem.is_signed, losses_at)]))[0])
