"""Data split along one mode among processes. Each holds all the factors, and contractions are summed."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._backends import Quadratic, Second
from .._base.types import Array
from .._losses import Loss
from .base import Factors, Operand
from .cache import Cached


class ShardedOperand(Operand):
    """`local` holds the slices of `mode` from `first` on, and `add_up` sums a tensor over the processes."""

    def __init__(
        self, local: Operand, shape: tuple[int, ...], mode: int, first: int, add_up: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(shape, local.survey, local.unit, local.placement)
        self._local, self._mode, self._add_up = local, mode, add_up
        self.is_sparse, self.takes_float32_factors = local.is_sparse, local.takes_float32_factors
        self._rows = slice(first, first + local.shape[mode])
        self._cut = Cached[Tensor]()  # the same object keeps the local operand's caches valid

    def _own(self, factors: Factors) -> list[Tensor]:
        whole = factors[self._mode]
        own = self._cut.get([whole], lambda: whole[..., self._rows].contiguous())
        return [own if mode == self._mode else factor for mode, factor in enumerate(factors)]

    def agree(self, readings: list[Array]) -> list[Array]:
        """Those of the process that holds the first slices. The others add zeros to them."""
        flat = np.concatenate([each.ravel() for each in readings], dtype=np.float64)
        agreed = self._add_up(torch.from_numpy(flat if self._rows.start == 0 else np.zeros_like(flat))).numpy()
        parts = np.split(agreed, np.cumsum([each.size for each in readings[:-1]]))
        return [part.reshape(each.shape) for part, each in zip(parts, readings, strict=True)]

    def with_local(self, local: Operand) -> Operand:
        return ShardedOperand(local, self.shape, self._mode, self._rows.start, self._add_up)

    def precise_quadratic(self, loss: Loss, factors: Factors, mode: int) -> Quadratic:
        if not (loss.is_gaussian and self.complete):
            return self.quadratic(loss, factors, mode)
        gradient = self._local.precise_quadratic(loss, self._own(factors), mode).gradient
        return Quadratic(self._summed(gradient, mode), self.gram(factors, mode), per_row=False)

    def _summed(self, part: Tensor, mode: int) -> Tensor:
        if mode == self._mode:
            part = torch.nn.functional.pad(part, (self._rows.start, self.shape[mode] - self._rows.stop))
        return self._add_up(part.contiguous())

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        return self._add_up(self._local.loss(loss, self._own(factors)))

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._summed(self._local.mttkrp(self._own(factors), mode), mode)

    def mttkrp_of_weights(self, factors: Factors, mode: int) -> Tensor:
        return self._summed(self._local.mttkrp_of_weights(self._own(factors), mode).clone(), mode)

    def reduce(self, bases: Sequence[Tensor], mode: int) -> Tensor:
        return self._summed(self._local.reduce(self._own(bases), mode), mode)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, kind: Second) -> tuple[Tensor, Tensor]:
        parts = self._local.contract_terms(loss, self._own(factors), mode, kind)
        both, rank = self._summed(torch.cat(parts, 1), mode), factors[0].shape[1]
        return both[:, :rank], both[:, rank:]
