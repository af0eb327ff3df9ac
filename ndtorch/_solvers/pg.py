"""Projected gradient, scaled by curvature: ND-HALS on each row's quadratic model of the loss."""

import torch
from torch import Tensor

from . import hals
from .problem import Problem
from .state import Batch


def lower_bound(problem: Problem, factor: Tensor) -> Tensor | None:
    """How far one step may take each entry down.

    A quadratic does not see that the loss may be infinite at a model of zero. So an entry falls at most
    tenfold per step, until it is negligible in its row, and only then to zero.
    """
    if problem.loss.beta is not None and problem.loss.beta >= 2:
        return None
    negligible = (1e-6 * factor.amax(1, keepdim=True)).clamp_min(1e-15 if factor.dtype == torch.float32 else 1e-50)
    return 0.1 * factor * (factor > negligible)


def update(problem: Problem, batch: Batch, factors: list[Tensor], mode: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """As `hals.update`, but the change must be measured. The loop backtracks by `batch.step`."""
    new, solved, _ = hals.update(problem, batch, factors, mode, lower_bound(problem, factors[mode]))
    return new, solved, None
