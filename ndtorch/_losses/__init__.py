"""The losses. Each is one class, which answers every question that the rest of the package has about it."""

import math
from typing import Any

from .._base import checks
from .base import Draw, Formula, Loss, Moments, Sample
from .beta import GAUSSIAN, POISSON, BetaDivergence, Multinomial
from .custom import CallableLoss

__all__ = ["GAUSSIAN", "POISSON", "Draw", "Formula", "Loss", "Moments", "Sample", "read_loss"]

_BY_BETA: dict[float, Loss] = {2: GAUSSIAN, 1: POISSON, 0: BetaDivergence(0.0)}
NAMED: dict[str, Loss] = {
    **{str(loss.name): loss for loss in (*_BY_BETA.values(), Multinomial())},
    "frobenius": GAUSSIAN,
    "kullback-leibler": POISSON,
    "itakura-saito": _BY_BETA[0],
}


def read_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str):
        return NAMED[checks.choice("loss", loss, list(NAMED))]
    if checks.is_real(loss):
        if not math.isfinite(loss):
            raise ValueError(f"loss must be a finite beta, but got {loss}")
        return _BY_BETA.get(loss) or BetaDivergence(float(loss))
    if callable(loss):
        return CallableLoss(loss)
    raise TypeError(f"loss must be a name, a real beta or a callable (data, model), but got {checks.shown(loss)}")
