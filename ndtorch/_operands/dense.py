"""Dense data: held on the device if the budget allows, and streamed through in slabs otherwise."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._backends import Backend, Quadratic
from .._backends.base import LeastSquares
from .._backends.portable import pairs
from .._base.arrays import to_torch
from .._base.precision import widest
from . import tiling
from .base import Factors, NameCell, Operand, khatri_rao
from .cells import Box, DenseCells, observed
from .losses import Loss
from .streaming import Parts, stream
from .survey import Survey, checksum, survey_piece

Piece = tuple[Box, Tensor, Tensor | None]  # where, values, weights
_BYTES_PER_SLAB_CELL = 48  # stored and converted values and weights, with the temporaries between them
_SMALL_WORK = 12_000_000  # cells x rank x restarts, beyond which BLAS is quicker than one fused kernel


class DenseOperand(Operand):
    """A third of the budget each goes to the data or a slab of it, to tiles, and to a partial contraction."""

    def __init__(
        self, cells: DenseCells, backend: Backend, device: torch.device, dtype: torch.dtype, budget: int
    ) -> None:
        super().__init__(cells.shape, backend, device, dtype, budget)
        self.cells = cells
        self._whole = tuple(slice(0, size) for size in self.shape)
        self._resident: Piece | None = None
        self._partial: tuple[list[Tensor], bool, Tensor] | None = None
        self._buffers: dict[str, Tensor] = {}
        self._small: LeastSquares | None = None

    def _stored(self, cells_on_cpu: int) -> Iterator[tuple[Box, Parts]]:
        cells = min(self.budget // 3 // _BYTES_PER_SLAB_CELL, cells_on_cpu if self.device.type == "cpu" else 1 << 26)
        return stream(self.cells, tiling.slabs(self.shape, self.cells.strides, cells), self.device)

    def inspect(self, loss: Loss, name_cell: NameCell) -> Survey:
        def cell(box: Box, offset: int) -> str:
            local = np.unravel_index(offset, [side.stop - side.start for side in box])
            return name_cell([side.start + int(index) for side, index in zip(box, local, strict=True)])

        pieces = self._stored(1 << 18)
        return Survey.of_parts(survey_piece(parts, self.dtype, loss, partial(cell, box)) for box, parts in pieces)

    def adopt(self, survey: Survey, unit: float) -> None:
        super().adopt(survey, unit)
        values = self.cells.values
        if self.cells.lazy:
            return
        in_place = values.is_contiguous() if isinstance(values, Tensor) else values.flags.c_contiguous
        sample = to_torch(values[(slice(0, 1),) * len(self.shape)])
        as_stored = sample.data_ptr() == (values.data_ptr() if isinstance(values, Tensor) else values.ctypes.data)
        if survey.complete and in_place and as_stored and (sample.device, sample.dtype) == (self.device, self.dtype):
            self._resident = self._whole, to_torch(values), None
        elif math.prod(self.shape) * self.dtype.itemsize * (1 if survey.complete else 2) <= self.budget // 3:
            copies = torch.empty((1 if survey.complete else 2, *self.shape), dtype=self.dtype, device=self.device)
            for box, *piece in self._slabs():
                for copy, part in zip(copies, piece, strict=False):
                    copy[box] = part
            self._resident = self._whole, copies[0], None if survey.complete else copies[1]

    def _slabs(self) -> Iterator[Piece]:
        if self._resident:
            yield self._resident
            return
        for box, parts in self._stored(1 << 23):
            yield box, *self._clean(parts)

    def _clean(self, parts: Parts) -> tuple[Tensor, Tensor | None]:
        if self.survey.complete:
            assert parts[0] is not None
            return parts[0].to(self.dtype), None
        values, weights = observed(parts, self.dtype, self.survey.heaviest)
        return values, weights.to(self.dtype)

    def checksum(self) -> list[int]:
        sequence = tiling.storage_sequence(self.cells.strides)
        pieces = (self._clean(parts) for _, parts in self._stored(1 << 20))
        return checksum([part.permute(sequence) for part in piece if part is not None] for piece in pieces)

    def _tiles(self, cost: Callable[[Sequence[int]], int], limit: int) -> Iterator[Piece]:
        for slab, values, weights in self._slabs():
            if cost(values.shape) <= limit:
                yield slab, values, weights
                continue
            for box in tiling.boxes(values.shape, tiling.shrink(values.shape, cost, limit)):
                yield tiling.inside(slab, box), values[box], None if weights is None else weights[box]

    def _cut(self, factors: Factors, box: Box) -> list[Tensor]:
        return list(factors) if box is self._whole else [f[:, :, side] for f, side in zip(factors, box, strict=True)]

    def _fold(self, partial: Tensor, side: Factors, position: int) -> Tensor:
        """Finish a contraction that still spans the modes of `side`, keeping the mode at `position`."""
        if len(side) == 1:
            return partial
        before, after = khatri_rao(side[:position], side[0]), khatri_rao(side[position + 1 :], side[0])
        if len(partial) < len(before):  # the data's own contraction treats all restarts as one group
            before, after = (each.reshape(1, partial.shape[1], -1) for each in (before, after))
        return self.backend.fold(partial, before, after).view(side[position].shape)

    # Least squares on complete data: a dimension tree of two branches, each one wide matrix product.

    def quadratic(self, loss: Loss, factors: Factors, mode: int) -> Quadratic:
        make, (restarts, rank, _) = self.backend.small_least_squares, factors[0].shape
        small = restarts * rank * math.prod(self.shape) <= min(_SMALL_WORK, self.budget // 3 // 40)
        if not (small and make and self._resident and loss.beta == 2 and self.survey.complete):
            return super().quadratic(loss, factors, mode)
        self._small = self._small or make(self._resident[1], self.unit, self.split)
        return self._small(factors, mode)

    def _buffer(self, name: str, elements: int, dtype: torch.dtype | None = None) -> Tensor:
        """Memory that outlives the iteration: a fresh allocation of this size costs page faults."""
        dtype = dtype or self.dtype
        if name not in self._buffers or len(self._buffers[name]) < elements or self._buffers[name].dtype != dtype:
            self._buffers.pop(name, None)
            self._buffers[name] = torch.empty(elements, dtype=dtype, device=self.device)
        return self._buffers[name][:elements]

    def _half_contraction(self, values: Tensor, factors: Factors, left: bool, keep: bool) -> Tensor:
        """(1, restarts * rank, cells of the left or right modes): `values` contracted over the other modes."""
        others = factors[self.split :] if left else factors[: self.split]
        matrix = values.reshape(math.prod(values.shape[: self.split]), -1)
        columns = factors[0].shape[0] * factors[0].shape[1]
        space = self._buffer("product", columns * matrix.shape[left]) if len(others) > 1 else None
        product = khatri_rao(others, factors[0], space).flatten(0, 1)
        out = self._buffer("partial", columns * matrix.shape[not left]) if keep else None
        if left:  # BLAS is fastest with the data as the untransposed operand
            return torch.mm(matrix, product.T, out=out if out is None else out.view(-1, columns)).T[None]
        return torch.mm(product, matrix, out=out if out is None else out.view(columns, -1))[None]

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        split, left, (restarts, rank, _) = self.split, mode < self.split, factors[0].shape
        side, position = (slice(0, split), mode) if left else (slice(split, None), mode - split)
        columns, limit = restarts * rank, self.budget // 3 // self.dtype.itemsize

        def cost(sides: Sequence[int]) -> int:
            copied = 0 if self._resident and tuple(sides) == self.shape else math.prod(sides)
            return copied + 2 * columns * tiling.unfolded_sides(sides, split)

        if columns * math.prod(self.shape[side]) > limit:  # no room to share a partial result between modes
            result = torch.zeros_like(factors[mode])
            for box, values, _ in self._tiles(cost, limit):
                cut = self._cut(factors, box)
                folded = self._fold(self._half_contraction(values, cut, left, False), cut[side], position)
                result[:, :, box[mode]] += folded.view(restarts, rank, -1)
            return result

        others, shared = list(factors[split:] if left else factors[:split]), len(self.shape[side]) > 1
        if shared and self._partial and self._partial[1] == left and all(map(operator.is_, others, self._partial[0])):
            partial = self._partial[2]
        elif self._resident and cost(self.shape) <= limit:
            partial = self._half_contraction(self._resident[1], factors, left, shared)
        else:
            self._partial = None
            total = self._buffer("partial", columns * math.prod(self.shape[side])) if shared else None
            total = torch.zeros_like(factors[mode]) if total is None else total.zero_()
            for box, values, _ in self._tiles(cost, limit):
                part = self._half_contraction(values, self._cut(factors, box), left, False)
                total.view(columns, *self.shape[side])[:, *box[side]] += part[0].unflatten(1, values.shape[side])
            partial = total.view(1, columns, -1)
        if shared:
            self._partial = others, left, partial
        return self._fold(partial, factors[side], position).view(factors[mode].shape).contiguous()

    # Any loss, cell by cell: tiles of cells, and groups of restarts within each.

    def _models(
        self, loss: Loss, factors: Factors, width: int
    ) -> Iterator[tuple[Box, slice, list[Tensor], tuple[Tensor, Tensor | None, Tensor]]]:
        """Each tile and group, with its factors and its (data, weights, model)."""
        limit, per_cell = self.tile_limits(loss)
        restarts, dtype = len(factors[0]), factors[0].dtype

        def cost(sides: Sequence[int]) -> int:
            return per_cell * math.prod(sides) + 2 * width * tiling.unfolded_sides(sides, tiling.balanced_split(sides))

        for box, values, weights in self._tiles(cost, limit):
            data = self._buffer("data", values.numel(), dtype).view(values.shape)
            torch.mul(values.to(dtype), 1 / self.unit, out=data)
            flat_weights = None if weights is None else weights.to(dtype).reshape(-1)
            cut, split = self._cut(factors, box), tiling.balanced_split(values.shape)
            size = max(1, limit // cost(values.shape))
            for group in (slice(first, first + size) for first in range(0, restarts, size)):
                own = cut if size >= restarts else [factor[group] for factor in cut]
                left, right = khatri_rao(own[:split], own[0]).mT, khatri_rao(own[split:], own[0])
                model = self._buffer("model", len(left) * values.numel(), dtype).view(*left.shape[:2], -1)
                torch.bmm(left, right, out=model)
                yield box, group, own, (data.view(-1), flat_weights, model.flatten(1))

    def _contract(self, terms: Tensor, factors: Factors, mode: int) -> Tensor:
        """The MTTKRP of each restart's own (restarts, cells) tensor."""
        shape = [factor.shape[-1] for factor in factors]
        split = tiling.balanced_split(shape)
        matrix = terms.reshape(len(terms), math.prod(shape[:split]), -1)
        if mode < split:
            partial = torch.bmm(matrix, khatri_rao(factors[split:], factors[0]).mT).mT
            return self._fold(partial, factors[:split], mode)
        partial = torch.bmm(khatri_rao(factors[:split], factors[0]), matrix)
        return self._fold(partial, factors[split:], mode - split)

    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        total = factors[0].new_zeros(len(factors[0]), dtype=widest(self.device))
        for _, group, _, cells in self._models(loss, factors, factors[0].shape[1]):
            total[group] += loss.total(self.backend, *cells)
        return total

    def contract_terms(self, loss: Loss, factors: Factors, mode: int, majorant: bool) -> tuple[Tensor, Tensor]:
        restarts, rank, size = factors[mode].shape
        width = rank if majorant else pairs.count(rank)
        first, second = torch.zeros_like(factors[mode]), factors[mode].new_zeros((restarts, width, size))
        for box, group, own, cells in self._models(loss, factors, width):
            terms = loss.terms(self.backend, *cells, majorant)
            first[group, :, box[mode]] += self._contract(terms[0], own, mode)
            if not majorant:  # only the shape of this mode's own factor is read
                own = [f[:, :1].expand(-1, width, -1) if j == mode else pairs.products(f) for j, f in enumerate(own)]
            second[group, :, box[mode]] += self._contract(terms[1], own, mode)
        return first, second
