"""Data split along one mode among processes. Each holds all the factors, and contractions are summed."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .base import Factors, Operand
from .losses import Loss


class ShardedOperand(Operand):
    """`local` holds the slices of `mode` from `first` on, and `add_up` sums a tensor over the processes."""

    def __init__(
        self, local: Operand, shape: tuple[int, ...], mode: int, first: int, add_up: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(shape, local.survey, local.unit, local.placement)
        self._local, self._mode, self._add_up = local, mode, add_up
        self._rows = slice(first, first + local.shape[mode])
        self._last_cut: tuple[Tensor, Tensor] | None = None

    def _own(self, factors: Factors) -> list[Tensor]:
        whole = factors[self._mode]
        if self._last_cut is None or self._last_cut[0] is not whole:  # the same object keeps local caches valid
            self._last_cut = whole, whole[..., self._rows].contiguous()
        return [self._last_cut[1] if mode == self._mode else factor for mode, factor in enumerate(factors)]

    def _summed(self, part: Tensor, mode: int) -> Tensor:
        if mode == self._mode:
            part = torch.nn.functional.pad(part, (self._rows.start, self.shape[mode] - self._rows.stop))
        return self._add_up(part.contiguous())

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        return self._add_up(self._local.loss(loss, self._own(factors)))

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._summed(self._local.mttkrp(self._own(factors), mode), mode)

    def reduce(self, bases: Sequence[Tensor], mode: int) -> Tensor:
        return self._summed(self._local.reduce(self._own(bases), mode), mode)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, majorant: bool) -> tuple[Tensor, Tensor]:
        parts = self._local.contract_terms(loss, self._own(factors), mode, majorant)
        both, rank = self._summed(torch.cat(parts, 1), mode), factors[0].shape[1]
        return both[:, :rank], both[:, rank:]
