"""Quick ways to the nearest tensor on simplicial orders. Each gives the rises D y, or None if it does not settle.

A large noisy table has few positive rises at its solution, and a nearly feasible one has few zero rises.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor

from .._base.types import Array
from ._common import Deadline, along

_MOST_DUAL_STEPS = 4000
_MOST_RAYS = 2500
# As shares of the tensor's norm. The rises are summed, so their errors add up.
_SETTLED_RISE, _SETTLED_PULL = 1e-15, 1e-9


def by_few_facets(facets: Any, target: Array, deadline: Deadline) -> Array | None:
    """Accelerated projected gradient on the facets' multipliers, with momentum that restarts when it leads uphill."""
    transposed, settled = facets.T.tocsr(), _SETTLED_RISE * np.linalg.norm(target)
    step = 1 / (abs(facets).sum(0).max() * abs(facets).sum(1).max())
    forces = ahead = np.zeros(len(target))
    age = 0
    for _ in range(_MOST_DUAL_STEPS):
        deadline.check()
        rises = facets @ (target + transposed @ ahead)
        before, forces = forces, np.maximum(ahead - step * rises, 0)
        if abs(forces - ahead).max() <= step * settled:
            return np.where(forces > 0, 0, rises.clip(0))
        age = 0 if ((ahead - forces) * (forces - before)).sum() > 0 else age + 1
        ahead = forces + age / (age + 3) * (forces - before)
    return None


def by_few_rays(rays: Sequence[Array], target: Array, deadline: Deadline) -> Array | None:
    """A working set, which takes in the rays at which the residual's pull peaks. `rays` are rows, by mode."""
    lengths = [np.linalg.norm(each, axis=1) for each in rays]
    units = [each / length[:, None] for each, length in zip(rays, lengths, strict=True)]
    grams, settled = [torch.from_numpy(each @ each.T) for each in units], _SETTLED_PULL * np.linalg.norm(target)
    weights = np.zeros(target.shape)
    while True:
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
