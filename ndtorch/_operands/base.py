"""What every operand offers. Factors are lists of (restarts, rank, size) tensors, in the operand's units."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from .._backends import Quadratic, Second
from .._backends.interface import KernelLost, Resident
from .._base.types import Array
from .._losses import POISSON, Loss
from .cache import Cached
from .placement import Placement
from .survey import Survey
from .tiling import balanced_split

Factors = Sequence[Tensor]
_COLUMNS_AT_ONCE = 64


Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def cut_anew_if_a_kernel_fails(method: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """The portable code that takes over needs far smaller tiles."""

    @functools.wraps(method)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        try:
            return method(*arguments, **options)
        except KernelLost:
            return method(*arguments, **options)

    return call


class Operand(ABC):
    """Data divided by `unit`, with weights divided by the heaviest, so that everything is of order one.

    `unit` is a power of two, so dividing by it is exact.
    """

    is_one_tensor = True  # for all restarts
    is_sparse = False  # whether a pass visits only the stored cells
    is_streamed = False  # whether each pass reads dense data anew
    takes_float32_factors = False  # as well as those of its own dtype

    def __init__(self, shape: tuple[int, ...], survey: Survey, unit: float, placement: Placement) -> None:
        self.shape, self.survey, self.unit, self.placement = shape, survey, unit, placement
        self.backend, self.device, self.dtype, self.budget = placement
        self.split = balanced_split(shape)  # the modes before and after it share a partial contraction
        self.complete = survey.complete  # so that all rows of a factor have one Gram matrix
        self._grams = [Cached[Tensor]() for _ in shape]

    @abstractmethod
    def loss(self, loss: Loss, factors: Factors) -> Tensor:
        """Each restart's loss, computed in at least the precision of `factors`."""

    def approximate_loss(self, loss: Loss, factors: Factors) -> Tensor:
        """With each cell's term computed in the precision of `factors`, and no more."""
        return self.loss(loss, factors)

    @abstractmethod
    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """For nearly complete data, with any value in the missing cells. It is not yet divided by `unit`."""

    @abstractmethod
    def contract_terms(self, loss: Loss, factors: Factors, mode: int, kind: Second) -> tuple[Tensor, Tensor]:
        """For each row of one factor: the loss's gradient, and its `Second`."""

    def select(self, ids: Tensor) -> None:  # noqa: B027
        """Take note of which restarts the factors will belong to. Most operands treat all alike."""

    def agree(self, readings: list[Array]) -> list[Array]:
        """Numbers that decide which contractions come next, made the same for all processes that share this operand."""
        return readings

    def with_local(self, local: "Operand") -> "Operand":
        """The same whole tensor, with another operand for this process's part."""
        return local

    def resident(self) -> Resident | None:
        """All the cells, if they are held in memory."""
        return None

    def precise_quadratic(self, loss: Loss, factors: Factors, mode: int) -> Quadratic:
        """`quadratic`, for float64 factors, with a gradient that is summed from the residuals if that is affordable."""
        return self.quadratic(loss, factors, mode)

    def quadratic(self, loss: Loss, factors: Factors, mode: int) -> Quadratic:
        """The loss's quadratic model in one factor. For the Gaussian loss it is exact."""
        if not (loss.is_gaussian and self.complete):
            return Quadratic(*self.contract_terms(loss, factors, mode, Second.HESSIAN), per_row=True)
        gram = self.gram(factors, mode)
        return Quadratic(self.mttkrp(factors, mode).baddbmm_(gram, factors[mode], beta=-1 / self.unit), gram, False)

    def majorant(self, loss: Loss, factors: Factors, mode: int) -> tuple[Tensor, Tensor]:
        """The numerator and denominator of a multiplicative update."""
        if not (loss.is_gaussian and self.complete):
            return self.contract_terms(loss, factors, mode, Second.MAJORANT)
        return self.mttkrp(factors, mode) / self.unit, torch.bmm(self.gram(factors, mode), factors[mode])

    def mttkrp_of_weights(self, factors: Factors, mode: int) -> Tensor:
        """Of the tensor that has each observed cell's weight, and zeros elsewhere."""
        if self.complete:
            return column_sums(factors, mode).expand_as(factors[mode])
        return self.contract_terms(POISSON, factors, mode, Second.MAJORANT)[
            1
        ]  # the denominator of its multiplicative update

    def gram(self, factors: Factors, skip: int) -> Tensor:
        """The elementwise product of the other modes' Gram matrices."""
        grams = [
            cached.get([factor], functools.partial(torch.bmm, factor, factor.mT))
            for mode, (cached, factor) in enumerate(zip(self._grams, factors, strict=True))
            if mode != skip
        ]
        if not grams:
            restarts, rank, _ = factors[0].shape
            return factors[0].new_ones((restarts, rank, rank))
        return functools.reduce(torch.mul, grams)

    def reduce(self, bases: Sequence[Tensor], mode: int) -> Tensor:
        """The data of `mttkrp` times a (directions, size) basis in every other mode, as (their product, size)."""
        counts = [1 if other == mode else len(basis) for other, basis in enumerate(bases)]
        parts = []
        for columns in torch.arange(math.prod(counts), device=self.device).split(_COLUMNS_AT_ONCE):
            chosen = torch.unravel_index(columns, counts)
            parts.append(self.mttkrp([basis[index][None] for basis, index in zip(bases, chosen, strict=True)], mode)[0])
        return torch.cat(parts)

    def tile_limits(self, loss: Loss) -> tuple[int, int]:
        """Elements that a tile's temporaries may hold, and how many of them each cell of a restart needs."""
        per_cell = 0 if self.backend.fuses(loss) else 16
        # On the CPU, a tile that stays in cache is faster than a larger one.
        return min(self.budget // 3 // 8, 1 << (23 if self.device.type == "cpu" else 30)), per_cell


def khatri_rao(factors: Factors, like: Tensor, out: Tensor | None = None) -> Tensor:
    """(restarts, width, product of sizes), row-major. `like` gives the leading shape if there are no factors."""
    if not factors:
        return like.new_ones((*like.shape[:2], 1))
    if len(factors) == 1:
        return factors[0]
    leading, last = khatri_rao(factors[:-1], like), factors[-1]
    shape = (*leading.shape, last.shape[-1])
    out = None if out is None else out[: math.prod(shape)].view(shape)
    return torch.mul(leading.unsqueeze(-1), last.unsqueeze(-2), out=out).flatten(2)


def column_sums(factors: Factors, skip: int) -> Tensor:
    """(restarts, rank, 1): the MTTKRP of a tensor of ones."""
    sums = [factor.sum(-1, keepdim=True) for mode, factor in enumerate(factors) if mode != skip]
    return functools.reduce(torch.mul, sums, factors[0].new_ones((*factors[0].shape[:2], 1)))


def groups_of(restarts: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(first, first + size) for first in range(0, restarts, size)]


def without(items: Sequence, position: int) -> list:
    return [*items[:position], *items[position + 1 :]]
