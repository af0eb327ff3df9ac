"""Rescaling and reinitializing components, as core/control/reinitialization.hpp decides. Neither changes the model."""

import numpy as np
import torch
from torch import Tensor

from .. import _core
from .._base.transfer import to_device, upload
from .._base.types import Array
from .control import field
from .problem import Problem
from .state import State


def peaks_of(problem: Problem, factors: list[Tensor]) -> Tensor:
    """(restarts, free modes, rank): each column's greatest magnitude."""
    sizes = (factors[mode].abs() if problem.cones[mode].signed else factors[mode] for mode in problem.free_modes)
    return torch.stack([size.amax(-1) for size in sizes], 1)


def rebalanced(problem: Problem, state: State, scales: Array) -> State:
    """With each free column times its scale. Where that is zero, the first free mode gets zeros, and the others random
    columns, which the iteration's number varies.
    """
    if (scales == 1).all():
        return state
    factors, own, rank = list(state.factors), state.own, problem.rank
    turns = field(state.control, "n_iter").astype(np.int64) // _core.REBALANCING_PERIOD
    on_device = to_device(torch.from_numpy(scales), factors[0])
    for position, mode in enumerate(problem.free_modes):
        scale = on_device[:, position, :, None]
        shifts = turns * position * (not len(problem.cones[mode].rays))  # a known column must keep its place
        sources = upload(torch.from_numpy((np.arange(rank) - shifts[:, None]) % rank), scale.device)
        new = state.random_columns[mode].take_along_dim(sources[..., None], 1) if position else 0.0
        factors[mode] = torch.where(scale == 0, new, factors[mode] * scale)
        own = own.rebalanced(mode, scale, scale == 0, new)
    return state.updated(factors=factors, own=own)
