"""The losses. Each is one class, which answers every question that the rest of the package has about it."""

import math
from typing import Any

from .._base import checks
from .base import Draw, Formula, Loss, Moments, Sample
from .beta import GAUSSIAN, POISSON, BetaDivergence, Multinomial
from .custom import CallableLoss
from .negative_binomial import NegativeBinomialLoss
from .public import PUBLIC, Binomial, LossParameters, argument_of

__all__ = [
    "GAUSSIAN",
    "POISSON",
    "PUBLIC",
    "CallableLoss",
    "Draw",
    "Formula",
    "Loss",
    "LossParameters",
    "Moments",
    "Sample",
    "argument_of",
    "read_loss",
    "restored_loss",
]

_BY_BETA: dict[float, Loss] = {2: GAUSSIAN, 1: POISSON, 0: BetaDivergence(0.0)}
NAMED: dict[str, Loss] = {
    **{str(loss.name): loss for loss in (*_BY_BETA.values(), Multinomial(), NegativeBinomialLoss())},
    "binomial": Binomial()._implementation(),
    "frobenius": GAUSSIAN,
    "kullback-leibler": POISSON,
    "itakura-saito": _BY_BETA[0],
}


def read_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, LossParameters):
        return loss._implementation()
    if isinstance(loss, type) and issubclass(loss, LossParameters):
        raise TypeError(f"loss must be an instance, such as nd.losses.{loss.__name__}(...), and not the class")
    if isinstance(loss, str):
        return NAMED[checks.choice("loss", loss, list(NAMED))]
    if checks.is_real(loss):
        if not math.isfinite(loss):
            raise ValueError(f"loss must be a finite beta, but got {loss}")
        return _BY_BETA.get(loss) or BetaDivergence(float(loss))
    if callable(loss):
        return CallableLoss(loss)
    raise TypeError(f"loss must be a name, a real beta or a callable (data, model), but got {checks.shown(loss)}")


def restored_loss(saved: Any) -> Loss:
    """The inverse of `Loss.saved`, but for a callable."""
    if not isinstance(saved, dict):
        return read_loss(saved)
    return read_loss(PUBLIC[saved["title"]](**{name: value for name, value in saved.items() if name != "title"}))
