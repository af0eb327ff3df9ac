"""Compression: a small Tucker core that stands in for a large tensor (Bro and Andersson 1998; Cohen, Farias and Comon
2015).

Each long mode j gets a basis U_j with orthonormal rows, by higher-order orthogonal iteration (De Lathauwer, De Moor and
Vandewalle 2000). With x_j for the product of a tensor with a matrix in mode j, the data T are then nearly

    G x_1 U_1' x_2 U_2' ...  +  sum_j R_j x_(k != j) U_k',

where G = T x_1 U_1 x_2 U_2 ... is the core, and R_j = T x_(k != j) U_k x_j (I - U_j' U_j) is the residual outside mode
j's subspace. Only what lies outside two subspaces at once is lost. core/solvers/compressed.hpp corrects for that.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backends.interface import Compressed
from .._base import threads
from .._base.reproducible import times_transposed, total
from .._base.types import Array
from .base import Operand

_SHORT_MODE = 32  # a mode no longer than this is kept whole, if the core has room
_MOST_CORE_CELLS = 1 << 15  # which then stay in the second-level cache
_MOST_EXACT_CELLS = 1 << 12  # a tensor this small is its own core
_EXTRA_DIRECTIONS = 6  # beyond the rank, since a constrained fit need not lie in the leading subspace
_ALWAYS_AFFORDABLE = 1 << 20  # bytes
_SWEEPS = 2  # of orthogonal iteration; each reads the data once per mode
_LEAST_SHARE_HELD = 0.8  # of the data's sum of squares
_LEAST_DENSITY = 0.25  # sparser data seldom compress, and are cheap to read


def tucker_core_shape(shape: Sequence[int], rank: int) -> list[int] | None:
    """A few more directions than components, or None if the core would have too few or be too large."""
    if math.prod(shape) <= _MOST_EXACT_CELLS:
        return list(shape)
    exact = [min(size, math.prod(shape) // size) for size in shape]  # no unfolding has a higher rank
    if math.prod(exact) <= _MOST_EXACT_CELLS:
        return exact
    for directions in range(rank + _EXTRA_DIRECTIONS, rank, -1):
        for short in (_SHORT_MODE, 0):
            sizes = [size if size <= short else min(size, directions) for size in shape]
            sizes = [min(size, math.prod(sizes) // size) for size in sizes]
            if math.prod(sizes) <= _MOST_CORE_CELLS:
                return sizes
    return None


def planned_tucker_core(operand: Operand, rank: int) -> list[int] | None:
    """The shape of the core, if nothing that is known before reading the data rules one out."""
    survey, shape, sizes = operand.survey, operand.shape, tucker_core_shape(operand.shape, rank)
    is_scattered = survey.cells > _MOST_CORE_CELLS and survey.nonzero < _LEAST_DENSITY * survey.cells
    if sizes is None or is_scattered or not survey.rms or not operand.is_one_tensor:
        return None
    residual_heights = [math.prod(sizes) // kept for kept, size in zip(sizes, shape, strict=True) if kept < size]
    residual_bytes = 8 * sum(shape) * max(residual_heights, default=0)
    return sizes if 2 * residual_bytes <= max(operand.budget // 3, _ALWAYS_AFFORDABLE) else None


def has_residual(sizes: Sequence[int], mode: int) -> bool:
    """For a long mode. Otherwise its basis holds it all."""
    return sizes[mode] ** 2 < math.prod(sizes)


def compress(operand: Operand, sizes: Sequence[int]) -> Compressed | None:
    """A Tucker approximation of nearly complete data by orthogonal iteration, or None if they do not compress.

    It depends on the data alone, and not on the seed or the storage.
    """
    survey, shape = operand.survey, operand.shape
    long_modes = [mode for mode, size in enumerate(shape) if sizes[mode] < size]

    def reduce(mode: int) -> Tensor:
        on_device = [basis.to(operand.dtype).to(operand.device) for basis in bases]
        return operand.reduce(on_device, mode).cpu().double() / operand.unit

    generator = np.random.default_rng(0)
    bases = [torch.eye(count, dtype=torch.float64, device="cpu") for count in sizes]
    for mode in long_modes:
        bases[mode] = torch.from_numpy(generator.standard_normal((sizes[mode], shape[mode])) / math.sqrt(shape[mode]))
    for mode in long_modes * (_SWEEPS if len(long_modes) > 1 else 1) or [0]:
        reduced = reduce(mode)
        if long_modes:
            bases[mode] = _leading_directions(reduced, sizes[mode])
    core = times_transposed(reduced, bases[mode]).view(*sizes[:mode], *sizes[mode + 1 :], sizes[mode]).movedim(-1, mode)
    share_held = total(core.square().flatten()) / (survey.mass * (survey.rms / operand.unit) ** 2)
    if not _LEAST_SHARE_HELD <= share_held < math.inf:
        return None
    kept: list[Array | None] = [None] * len(shape)
    residuals: list[Array | None] = [None] * len(shape)
    for other in long_modes:
        kept[other] = bases[other].numpy()
        if has_residual(sizes, other):
            residual = reduced if other == mode else reduce(other)
            residuals[other] = (residual - times_transposed(residual, bases[other]) @ bases[other]).contiguous().numpy()
    return Compressed(core.contiguous().numpy(), kept, residuals)


@threads.for_blas(1)
def _leading_directions(matrix: Tensor, count: int) -> Tensor:
    """(count, size): the leading right singular vectors, from the smaller Gram matrix."""
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
    width = 3 * count
    if min(matrix.shape) > 4 * width:  # first narrow it, by subspace iteration
        left = torch.from_numpy(np.random.default_rng(0).standard_normal((len(matrix), width)))
        for _ in range(_SWEEPS):
            left = torch.linalg.qr(matrix @ torch.linalg.qr(matrix.T @ left).Q).Q
        matrix = left.T @ matrix
    if len(matrix) >= matrix.shape[1]:
        return torch.linalg.eigh(matrix.T @ matrix).eigenvectors[:, -count:].T.contiguous()
    left = torch.linalg.eigh(matrix @ matrix.T).eigenvectors[:, -count:].flip(1)
    return torch.linalg.qr(matrix.T @ left).Q.T.contiguous()
