"""Mixed precision for the Python loop: float64 factors, whose contractions with the data are made in float32."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from .._backends import Second
from .._backends.native.engine import engine
from .._losses import Loss
from .base import Factors, Operand
from .cache import Cached
from .placement import Placement
from .sparse import csr_bytes

_SAFE_RANGE = 1e-20, 1e20  # of the data's magnitudes and weights, well within float32's


class MixedPrecisionOperand(Operand):
    """The float32 copy of the data is made when it is first needed. Gram matrices have the factors' precision."""

    takes_float32_factors = True

    def __init__(self, exact: Operand, make_single: Callable[[], Operand]) -> None:
        super().__init__(exact.shape, exact.survey, exact.unit, exact.placement)
        self.complete, self.is_sparse = exact.complete, exact.is_sparse
        self._exact, self._make_single = exact, make_single
        self._narrowed = [Cached[Tensor]() for _ in exact.shape]  # one object for one factor keeps other caches valid

    @cached_property
    def _single(self) -> Operand:
        return self._make_single()

    def _narrow(self, factors: Factors) -> list[Tensor]:
        both = zip(self._narrowed, factors, strict=True)
        return [cached.get([factor], partial(factor.to, torch.float32)) for cached, factor in both]

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        if loss.formula and engine().has_float32_value(loss.formula):
            return self._single.approximate_loss(loss, self._narrow(factors))
        return self._exact.loss(loss, [factor.to(self.dtype) for factor in factors])

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._single.mttkrp(self._narrow(factors), mode).to(factors[0].dtype)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, kind: Second) -> tuple[Tensor, Tensor]:
        gradient, other = self._single.contract_terms(loss, self._narrow(factors), mode, kind)
        return gradient.to(factors[0].dtype), other.to(factors[0].dtype)


def in_mixed_precision(exact: Operand, loss: Loss, make: Callable[[Placement], Operand]) -> Operand:
    """`exact` itself, where float32 would gain nothing or has no room. `make` lays the same data out anew."""
    survey, (least, greatest) = exact.survey, _SAFE_RANGE
    is_in_range = least < exact.unit and max(survey.high, -survey.low) < greatest
    is_in_range &= survey.lightest > least * survey.heaviest
    is_on_device = exact.device.type != "cpu"
    if not (loss.formula and exact.is_one_tensor and is_in_range):
        return exact
    # The kernels of all but least squares narrow each cell as they read it, and so can do without a copy.
    uncopied = exact
    if is_on_device and not (loss.is_gaussian and survey.nearly_complete):
        uncopied = MixedPrecisionOperand(exact, lambda: exact)
    if exact.dtype == torch.float32:
        return uncopied
    stored = survey.nonzero if survey.complete else survey.observed
    held = (
        csr_bytes(stored, len(exact.shape), exact.dtype) if exact.is_sparse else 8 * survey.cells * (2 - exact.complete)
    )
    # On the CPU, a pass over a file spends its time on reading. A copy must leave the exact operand half of its third.
    if not (is_on_device if exact.is_streamed else 6 * held <= exact.budget):
        return uncopied
    placement = Placement(exact.backend.in_float32(), exact.device, torch.float32, exact.budget // 2)
    return MixedPrecisionOperand(exact, partial(make, placement))
