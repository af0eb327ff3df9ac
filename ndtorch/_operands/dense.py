"""Dense data: least squares by matrix products, and any other loss cell by cell."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import Block, Quadratic, Second
from .._backends.interface import Resident
from .._backends.portable import contractions
from .._base.precision import widest
from .._base.reproducible import times_each, times_transposed
from .._losses import Loss
from .base import Factors, Operand, cut_anew_if_a_kernel_fails, groups_of, khatri_rao, without
from .placement import Placement
from .store import Piece, Store
from .survey import Survey
from .tree import DimensionTree, cut

_LEAST_INNER = 32  # cells along a block's inner axis, for its vectors to be worth filling
_ENOUGH_LINES = 64


def _axes(shape: Sequence[int], mode: int) -> tuple[list[int], list[int]]:
    """The other modes, as those that make a block's outer axis and those that make its inner one.

    What is worked out per inner cell is shared by the lines, which run over `mode` and the outer axis. So beside a
    short mode, the other short ones go outside.
    """
    others = without(range(len(shape)), mode)
    if shape[mode] < _ENOUGH_LINES:
        others.sort(key=lambda other: shape[other])
    sizes = [shape[other] for other in others]
    count = next((count for count in range(len(sizes) - 1, 0, -1) if math.prod(sizes[count:]) >= _LEAST_INNER), 0)
    return others[:count], others[count:]


def as_block(cells: Tensor, mode: int, batched: bool = False) -> Tensor:
    """(size, outer, inner), with `mode` first. If `batched`, a leading axis stays in front."""
    lead = int(batched)
    sizes = cells.shape[lead:]
    outer, inner = _axes(sizes, mode)
    arranged = cells.permute(*range(lead), *(lead + each for each in (mode, *outer, *inner)))
    shape = (*cells.shape[:lead], sizes[mode], math.prod(sizes[each] for each in outer), -1)
    return arranged.reshape(shape).contiguous()


def block_factors(factors: Factors, mode: int) -> list[Tensor]:
    """The three factors that go with `as_block`."""
    axes = _axes([factor.shape[-1] for factor in factors], mode)
    return [factors[mode], *(khatri_rao([factors[each] for each in modes], factors[mode]) for modes in axes)]


class _Task(NamedTuple):
    rows: slice  # of the mode in question
    restarts: slice
    block: Block
    factors: list[Tensor]


class DenseOperand(Operand):
    def __init__(self, store: Store, survey: Survey, unit: float, placement: Placement) -> None:
        super().__init__(store.shape, survey, unit, placement)
        self.complete, self.is_streamed = store.arrays == 1, store.resident is None
        self._store, self._tree = store, DimensionTree(store, self.split, placement)
        self._blocks: dict[int, Block] = {}

    def resident(self) -> Resident | None:
        piece = self._store.resident
        return piece and Resident(self.shape, Block(piece.values, piece.weights, 1 / self.unit), [])

    def precise_quadratic(self, loss: Loss, factors: Factors, mode: int) -> Quadratic:
        if not (loss.is_gaussian and self.complete):
            return self.quadratic(loss, factors, mode)
        gradient = torch.zeros_like(factors[mode])
        for task in self._tasks(factors, mode, gradient.shape[1], (self.tile_limits(loss)[0], 4)):
            gradient[task.restarts, :, task.rows] += contractions.dense_gradient(loss, task.block, task.factors)
        return Quadratic(gradient, self.gram(factors, mode), per_row=False)

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._tree.mttkrp(factors, mode)

    def reduce(self, bases: Sequence[Tensor], mode: int) -> Tensor:
        directions = [len(basis) for basis in without(bases, mode)]
        result = bases[0].new_zeros((*directions, self.shape[mode]))
        for box, values, _ in self._store.tiles(math.prod, min(self.budget // 6 // self.dtype.itemsize, 1 << 24)):
            others = without(range(len(bases)), mode)
            for other in sorted(others, key=lambda other: len(bases[other]) / values.shape[other]):
                values = _times_matrix(values, other, bases[other][:, box[other]])
            result[..., box[mode]] += values.movedim(mode, -1)
        return result.view(-1, self.shape[mode])

    def _block(self, piece: Piece, mode: int) -> Block:
        """A block is mostly a copy. Those of resident data are kept if there is room."""
        keep = piece is self._store.resident and self._store.nbytes * len(self.shape) <= self.budget // 6
        if keep and mode in self._blocks:
            return self._blocks[mode]
        weights = None if piece.weights is None else as_block(piece.weights, mode)
        block = Block(as_block(piece.values, mode), weights, 1 / self.unit)
        if keep:
            self._blocks[mode] = block
        return block

    def _tasks(self, factors: Factors, mode: int, width: int, limits: tuple[int, int]) -> Iterator[_Task]:
        """Tiles of cells, and groups of restarts within each, for limits such as `tile_limits` gives."""
        limit, per_cell = limits

        def per_restart(sides: Sequence[int]) -> int:
            outer, inner = (math.prod(sides[each] for each in modes) for modes in _axes(sides, mode))
            lines = outer * (sides[mode] if per_cell else 1)
            return per_cell * math.prod(sides) + 2 * width * (sides[mode] + lines + inner)

        def copied(sides: Sequence[int]) -> int:
            return 2 * self._store.arrays * math.prod(sides)  # a block, and a kernel's own layout of it

        for piece in self._store.tiles(lambda sides: copied(sides) + per_restart(sides), limit):
            block, own, sides = self._block(piece, mode), cut(factors, piece.box), piece.values.shape
            groups = groups_of(len(own[0]), (limit - copied(sides)) // per_restart(sides))
            for group in groups:
                chosen = own if len(groups) == 1 else [factor[group] for factor in own]
                yield _Task(piece.box[mode], group, block, block_factors(chosen, mode))

    @cut_anew_if_a_kernel_fails
    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        total = factors[0].new_zeros(len(factors[0]), dtype=widest(self.device))
        for task in self._tasks(factors, 0, factors[0].shape[1], self.tile_limits(loss)):
            total[task.restarts] += self.backend.dense_loss(loss, task.block, task.factors)
        return total

    @cut_anew_if_a_kernel_fails
    def contract_terms(self, loss: Loss, factors: Factors, mode: int, kind: Second) -> tuple[Tensor, Tensor]:
        restarts, rank, size = factors[mode].shape
        width = kind.height(rank)
        totals: list[Tensor] = []
        for task in self._tasks(factors, mode, width, self.tile_limits(loss)):
            parts = self.backend.dense_terms(loss, task.block, task.factors, kind)
            if not totals and parts[0].shape == factors[mode].shape:
                totals = list(parts)
                continue
            totals = totals or [factors[mode].new_zeros((restarts, each, size)) for each in (rank, width)]
            for total, part in zip(totals, parts, strict=True):
                total[task.restarts, :, task.rows] += part
        return totals[0], totals[1]


def _times_matrix(tensor: Tensor, mode: int, matrix: Tensor) -> Tensor:
    """The mode product, without a transposed copy of the tensor."""
    if mode == tensor.ndim - 1:
        return times_transposed(tensor.reshape(-1, tensor.shape[-1]), matrix).view(*tensor.shape[:-1], -1)
    stacked = tensor.reshape(math.prod(tensor.shape[:mode]), tensor.shape[mode], -1)
    product = times_each(matrix, stacked)
    return product.view(*tensor.shape[:mode], len(matrix), *tensor.shape[mode + 1 :])
