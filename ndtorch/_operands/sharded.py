"""Data split along one mode among processes. Each holds all the factors, and contractions are summed."""

from collections.abc import Callable
from typing import Any

import torch.distributed
from torch import Tensor

from .._backends.portable import pairs
from .._base.precision import widest
from .base import Factors, NameCell, Operand
from .losses import Loss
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

    def _summed(
        self, compute: Callable[[], Tensor], shape: tuple[int, ...], dtype: torch.dtype, mode: int | None
    ) -> Tensor:
        """A process that fails still takes part, with NaN, which makes every process reject the step."""
        try:
            part = compute()
            if mode == self.mode:
                part = torch.nn.functional.pad(part, (self.rows.start, self.shape[self.mode] - self.rows.stop))
        except Exception as error:
            self.error, part = self.error or error, torch.full(shape, torch.nan, dtype=dtype, device=self.device)
        torch.distributed.all_reduce(part, group=self.group)
        return part

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        return self._summed(
            lambda: self.local.loss(loss, self._own(factors)), (len(factors[0]),), widest(self.device), None
        )

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._summed(lambda: self.local.mttkrp(self._own(factors), mode), factors[mode].shape, self.dtype, mode)

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, majorant: bool) -> tuple[Tensor, Tensor]:
        def stacked() -> Tensor:
            return torch.cat(self.local.contract_terms(loss, self._own(factors), mode, majorant), 1)

        restarts, rank, size = factors[mode].shape
        both = self._summed(
            stacked, (restarts, rank + (rank if majorant else pairs.count(rank)), size), self.dtype, mode
        )
        return both[:, :rank], both[:, rank:]
