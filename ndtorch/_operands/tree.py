"""The MTTKRP of dense data, by a dimension tree of two branches, each one wide matrix product."""

import contextlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import threads
from .._base.reproducible import times_transposed
from . import tiling
from .base import Factors, khatri_rao
from .cache import Cached
from .cells import Box
from .placement import Placement
from .store import Store


def cut(factors: Factors, box: Box) -> list[Tensor]:
    """The factors' rows in a box."""
    sides = zip(factors, box, strict=True)
    return [factor if side.stop - side.start == factor.shape[-1] else factor[:, :, side] for factor, side in sides]


class DimensionTree:
    """A third of the budget goes to a partial contraction, and a third to tiles."""

    def __init__(self, store: Store, split: int, placement: Placement) -> None:
        self._store, self._split, self._placement = store, split, placement
        self._limit = placement.budget // 3 // placement.dtype.itemsize
        self._partial = Cached[Tensor]()
        self._buffers: dict[str, Tensor] = {}

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        left, (restarts, rank, _) = mode < self._split, factors[0].shape
        side = slice(0, self._split) if left else slice(self._split, None)
        position = mode - side.start
        if restarts * rank * math.prod(self._store.shape[side]) <= self._limit:
            contracted = self._ttv(self._whole_partial(factors, side), factors[side], position)
            return contracted.view(factors[mode].shape).contiguous()
        result = torch.zeros_like(factors[mode])  # no room to share a partial result between modes
        for box, values, _ in self._store.tiles(lambda sides: self._cost(sides, restarts * rank), self._limit):
            own = cut(factors, box)
            contracted = self._ttv(self._contract_branch(values, own, left, False), own[side], position)
            result[:, :, box[mode]] += contracted.view(restarts, rank, -1)
        return result

    def _cost(self, sides: Sequence[int], columns: int) -> int:
        copied = 0 if self._store.resident and tuple(sides) == self._store.shape else math.prod(sides)
        return copied + 2 * columns * tiling.unfolded_sides(sides, self._split)

    def _whole_partial(self, factors: Factors, side: slice) -> Tensor:
        """(restarts * rank, cells of the side): the data contracted over the other side, kept for this one's modes."""
        if len(factors[side]) == 1:
            return self._contract_all(factors, side, keep=False)
        others = factors[self._split :] if side.start == 0 else factors[: self._split]
        return self._partial.get(others, lambda: self._contract_all(factors, side, keep=True))

    def _contract_all(self, factors: Factors, side: slice, keep: bool) -> Tensor:
        store, left, columns = self._store, side.start == 0, math.prod(factors[0].shape[:2])
        if store.resident and self._cost(store.shape, columns) <= self._limit:
            return self._contract_branch(store.resident.values, factors, left, keep)
        count = columns * math.prod(store.shape[side])
        partial = (self._buffer("partial", count) if keep else factors[0].new_empty(count)).zero_()
        for box, values, _ in store.tiles(lambda sides: self._cost(sides, columns), self._limit):
            part = self._contract_branch(values, cut(factors, box), left, False)
            partial.view(columns, *store.shape[side])[:, *box[side]] += part.unflatten(1, values.shape[side])
        return partial.view(columns, -1)

    def _buffer(self, name: str, elements: int) -> Tensor:
        """Memory that outlives the iteration: a fresh allocation of this size costs page faults."""
        if name not in self._buffers or len(self._buffers[name]) < elements:
            self._buffers.pop(name, None)
            self._buffers[name] = torch.empty(elements, dtype=self._placement.dtype, device=self._placement.device)
        return self._buffers[name][:elements]

    def _contract_branch(self, values: Tensor, factors: Factors, left: bool, keep: bool) -> Tensor:
        """(restarts * rank, cells of the left or right modes): `values` contracted over the other modes."""
        others = factors[self._split :] if left else factors[: self._split]
        matrix = values.reshape(math.prod(values.shape[: self._split]), -1)
        kept, summed = matrix.shape if left else matrix.shape[::-1]
        columns = math.prod(factors[0].shape[:2])
        space = self._buffer("product", columns * summed) if len(others) > 1 else None
        product = khatri_rao(others, factors[0], space).flatten(0, 1)
        out = self._buffer("partial", columns * kept) if keep else None
        multiply = times_transposed if left else torch.mm
        with threads.for_blas(1) if columns == 1 else contextlib.nullcontext():  # BLAS would cut up a vector's sums
            return multiply(product, matrix, out=out if out is None else out.view(columns, -1))

    def _ttv(self, partial: Tensor, side: Factors, position: int) -> Tensor:
        """Finish a contraction that still spans the modes of `side`, keeping the mode at `position`."""
        if len(side) == 1:
            return partial
        before, after = khatri_rao(side[:position], side[0]), khatri_rao(side[position + 1 :], side[0])
        before, after = (each.reshape(len(partial), -1) for each in (before, after))
        return self._placement.backend.ttv(partial, before, after)
