"""A quick way to the nearest tensor on simplicial orders, where it has few positive rises, as a noisy table's has."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor

from .._base.types import Array
from ._common import Deadline, along

# Beyond these, the interior-point method is quicker.
_MOST_RAYS, _MOST_ROUNDS = 700, 60
_SETTLED_PULL = 1e-9  # as a share of the tensor's norm


def by_few_rays(rays: Sequence[Array], target: Array, deadline: Deadline) -> Array | None:
    """The rises D y, or None if they are not few. `rays` are rows, by mode.

    A working set takes in the rays at which the residual's pull peaks.
    """
    lengths = [np.linalg.norm(each, axis=1) for each in rays]
    units = [each / length[:, None] for each, length in zip(rays, lengths, strict=True)]
    grams, settled = [torch.from_numpy(each @ each.T) for each in units], _SETTLED_PULL * np.linalg.norm(target)
    weights = np.zeros(target.shape)
    for _ in range(_MOST_ROUNDS):
        deadline.check()
        pull = along(units, target - along([each.T for each in units], weights))
        outside = np.where(weights > 0, 0, pull)
        if np.where(weights > 0, abs(pull), pull).max() <= settled:
            return weights / math.prod(np.ix_(*lengths))
        peaks = np.flatnonzero((outside > settled) & (outside == maximum_filter(outside, 3)))
        held = np.flatnonzero(weights)
        newcomers = peaks[np.argsort(-outside.flat[peaks])[: 32 + len(held) // 2]]
        chosen = np.unravel_index(np.concatenate([held, newcomers]), target.shape)
        if len(chosen[0]) > _MOST_RAYS:
            return None
        blocks = (gram[index][:, index] for gram, index in zip(grams, map(torch.from_numpy, chosen), strict=True))
        factor, failed = torch.linalg.cholesky_ex(functools.reduce(Tensor.mul_, blocks))
        if failed:
            return None
        weights[chosen] = _descend(factor, torch.from_numpy(pull[chosen]), torch.from_numpy(weights[chosen])).numpy()
    return None


def _descend(factor: Tensor, pull: Tensor, start: Tensor) -> Tensor:
    """The least-squares weights of a subset of the rays, none negative, and no worse than `start`.

    `factor` is the Cholesky factor of their Gram matrix. It serves every subset, as multipliers hold the rest at zero.
    """
    inverse = torch.cholesky_inverse(factor)
    unconstrained = start + torch.cholesky_solve(pull[:, None], factor)[:, 0]
    weights, dropped = start, torch.zeros_like(start, dtype=torch.bool)
    is_bold = True  # drop every ray that comes out negative; otherwise just the first to reach zero, which is safe
    while True:
        rows = inverse[dropped]
        solved = unconstrained - torch.linalg.solve(rows[:, dropped], unconstrained[dropped]) @ rows
        solved[dropped] = 0
        negative, change = solved < 0, solved - start
        if not negative.any():
            if not is_bold or change @ pull > (change @ factor).square().sum() / 2:
                return solved
            is_bold, dropped = False, torch.zeros_like(dropped)
        elif is_bold:
            dropped |= negative
        else:
            reach = torch.where(negative, weights / (weights - solved), torch.inf)
            weights = (weights + reach.min() * (solved - weights)).clamp_min(0)
            dropped |= reach == reach.min()
