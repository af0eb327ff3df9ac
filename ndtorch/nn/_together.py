"""Projecting all of an `NDTensor`'s chains in one call, and all that is only nonnegative in another.

A small module's time goes on calls, and not on work. So its parameters are laid end to end, and each column of a chain
is gathered into a row of one matrix, in the direction in which it rises. Short rows are padded with a greater value.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._release import project_and_release

_MOST_PADDING = 4  # times the elements; beyond it, one call would be more work than several


class _Layout(NamedTuple):
    gathers: Tensor  # (columns, longest chain): positions among the parameters, or the one after them
    scatters: Tensor  # for each parameter, its position in that matrix


def pays(shapes: Sequence[Sequence[int]]) -> bool:
    sizes = [shape[0] for shape in shapes]
    return len(sizes) > 1 and len(sizes) * max(sizes) <= _MOST_PADDING * sum(sizes)


@lru_cache(maxsize=64)
def _layout(shapes: tuple[tuple[int, ...], ...], directions: tuple[int, ...], device: torch.device) -> _Layout:
    total, longest, rows, first = sum(map(math.prod, shapes)), max(shape[0] for shape in shapes), [], 0
    for (size, rank), direction in zip(shapes, directions, strict=True):
        columns = first + np.arange(size * rank).reshape(size, rank).T[:, ::direction]
        rows.append(np.pad(columns, ((0, 0), (0, longest - size)), constant_values=total))
        first += size * rank
    gathers = np.vstack(rows)
    with torch.inference_mode(False):
        return _Layout(*(torch.from_numpy(each).to(device) for each in (gathers, gathers.argsort(None)[:total])))


def chains(raw: Sequence[Tensor], directions: Sequence[int]) -> list[Tensor]:
    """Each (size, rank) tensor, with nonnegative columns that rise or fall."""
    gathers, scatters = _layout(tuple(tuple(each.shape) for each in raw), tuple(directions), raw[0].device)
    flat = torch.cat([each.flatten() for each in raw])
    if gathers.numel() > len(flat):
        flat = torch.cat([flat, 2 * flat.detach().amax(0, keepdim=True).abs() + 1])
    rows = flat.index_select(0, gathers.flatten()).view(gathers.shape)
    return _like(project_and_release(rows, None, None, "increasing", True).flatten().index_select(0, scatters), raw)


def nonnegative(raw: Sequence[Tensor]) -> list[Tensor]:
    if len(raw) == 1:
        return [project_and_release(raw[0], None, None, "free", True)]
    return _like(project_and_release(torch.cat([each.flatten() for each in raw]), None, None, "free", True), raw)


def _like(flat: Tensor, raw: Sequence[Tensor]) -> list[Tensor]:
    return [piece.view(each.shape) for piece, each in zip(flat.split([each.numel() for each in raw]), raw, strict=True)]
