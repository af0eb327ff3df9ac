"""Symmetric rank x rank matrices, packed: the diagonal first, then (1, 0), (2, 0), (2, 1), (3, 0), ..."""

from functools import lru_cache

import torch
from torch import Tensor


def size(rank: int) -> int:
    return rank * (rank + 1) // 2


@lru_cache(maxsize=64)
def ends(rank: int, device: torch.device) -> Tensor:
    """(2, packed): the row and column of each packed entry."""
    diagonal = torch.arange(rank, device="cpu").expand(2, rank)
    return torch.cat([diagonal, torch.tril_indices(rank, rank, -1, device="cpu")], 1).to(device)


@lru_cache(maxsize=64)
def indices(rank: int, device: torch.device) -> Tensor:
    """(rank, rank): where each entry of the matrix is packed."""
    index = torch.arange(rank, device="cpu")
    high, low = torch.maximum(index, index[:, None]), torch.minimum(index, index[:, None])
    return torch.where(high == low, low, rank + high * (high - 1) // 2 + low).to(device)


def pack(matrices: Tensor) -> Tensor:
    """(restarts, rank, rank) to (restarts, packed)."""
    first, second = ends(matrices.shape[1], matrices.device)
    return matrices[:, first, second]


def products(factor: Tensor) -> Tensor:
    """(restarts, rank, size) to (restarts, packed, size): each row's outer product with itself."""
    first, second = ends(factor.shape[1], factor.device)
    return factor.index_select(1, first).mul_(factor.index_select(1, second))
