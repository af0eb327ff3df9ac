"""Data split along one mode among processes. Each holds all the factors, and contractions are summed."""

from typing import Any

import torch.distributed
from torch import Tensor

from .._losses import Loss
from .base import Factors, NameCell, Operand
from .survey import Survey


class ShardedOperand(Operand):
    def __init__(self, local: Operand, shape: tuple[int, ...], mode: int, first: int, group: Any) -> None:
        super().__init__(shape, local.backend, local.device, local.dtype, local.budget)
        self.local, self.mode, self.group = local, mode, group
        self.rows = slice(first, first + local.shape[mode])
        self._last_cut: tuple[Tensor, Tensor] | None = None

    def inspect(self, loss: Loss, name_cell: NameCell) -> Survey:
        """This process's part of the survey."""
        return self.local.inspect(loss, name_cell)

    def adopt(self, survey: Survey, unit: float) -> None:
        super().adopt(survey, unit)
        self.local.adopt(survey, unit)

    def checksum(self) -> list[int]:
        return [self.rows.start, *self.local.checksum()]

    def _own(self, factors: Factors) -> list[Tensor]:
        whole = factors[self.mode]
        if self._last_cut is None or self._last_cut[0] is not whole:  # the same object keeps local caches valid
            self._last_cut = whole, whole[:, :, self.rows].contiguous()
        return [self._last_cut[1] if mode == self.mode else factor for mode, factor in enumerate(factors)]

    def _summed(self, part: Tensor, mode: int | None = None) -> Tensor:
        if mode == self.mode:
            part = torch.nn.functional.pad(part, (self.rows.start, self.shape[self.mode] - self.rows.stop))
        torch.distributed.all_reduce(part, group=self.group)
        return part

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        return self._summed(self.local.loss(loss, self._own(factors)))

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._summed(self.local.mttkrp(self._own(factors), mode), mode)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, majorant: bool) -> tuple[Tensor, Tensor]:
        first, second = self.local.contract_terms(loss, self._own(factors), mode, majorant)
        both = self._summed(torch.cat([first, second], 1), mode)
        return both[:, : first.shape[1]], both[:, first.shape[1] :]
