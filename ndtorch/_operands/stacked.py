"""A small tensor of its own for each restart, as the bootstrap has. One batch then fits them all."""

from torch import Tensor

from .._backends import Block, Second
from .._backends.interface import Resident
from .._backends.portable import contractions
from .._base.transfer import upload
from .._losses import GAUSSIAN, Loss
from .base import Factors, Operand
from .cells import StackedCells
from .dense import as_block, block_factors
from .placement import Placement
from .survey import Survey


class StackedOperand(Operand):
    is_one_tensor = False

    def __init__(self, cells: StackedCells, survey: Survey, unit: float, placement: Placement) -> None:
        super().__init__(cells.shape, survey, unit, placement)
        self.complete = False
        self._all = self._values = cells.values.to(self.device, self.dtype)
        self._weights = (cells.weights / survey.heaviest).to(self.device, self.dtype)

    def select(self, ids: Tensor) -> None:
        self._values = self._all.index_select(0, upload(ids, self.device))

    def resident(self) -> Resident:
        return Resident(
            self.shape, Block(self._all, None if self.survey.complete else self._weights, 1 / self.unit), []
        )

    def _block(self, mode: int) -> Block:
        return Block(as_block(self._values, mode, batched=True), as_block(self._weights, mode), 1 / self.unit)

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        return contractions.dense_loss(loss, self._block(0), block_factors(factors, 0))

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self.contract_terms(GAUSSIAN, factors, mode, Second.MAJORANT)[0] * self.unit

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, kind: Second) -> tuple[Tensor, Tensor]:
        return contractions.dense_terms(loss, self._block(mode), block_factors(factors, mode), kind)
