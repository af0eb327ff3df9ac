"""Isotonic regression on chains, on a fixed schedule: short runs by formula, then merges in pairs.

Merging two nondecreasing runs only clamps them at one level, which `bridge` finds without iterating. Time is
O(n log^2 n) and memory is linear.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_RUN = 8


def padded(rows: Tensor, weights: Tensor | None, width: int) -> tuple[Tensor, Tensor]:
    """Rows extended by their maximum, which pools with nothing."""
    extra = width - rows.shape[-1]
    weights = torch.ones_like(rows) if weights is None else weights
    return torch.cat([rows, rows.amax(-1, keepdim=True).expand(-1, extra)], -1), pad(weights, (0, extra), value=1.0)


def isotonic(rows: Tensor, weights: Tensor | None) -> Tensor:
    count, size = rows.shape
    width = size if size <= _RUN else 1 << (size - 1).bit_length()
    fitted, weights = padded(rows, weights, width)
    run = min(width, _RUN)
    fitted = _min_max(fitted.reshape(-1, run), weights.reshape(-1, run))
    while run < width:
        fitted = merge(fitted.reshape(-1, 2, run), weights.reshape(-1, 2, run))
        run *= 2
    in_order = (rows[:, 1:] >= rows[:, :-1]).all(-1, keepdim=True)  # these stay bit for bit
    return torch.where(in_order, rows, fitted.reshape(count, width)[:, :size])


def _min_max(runs: Tensor, weights: Tensor) -> Tensor:
    """fitted[i] is the greatest over j <= i of the least over k >= i of mean(j..k)."""
    spans = torch.ones(runs.shape[-1], runs.shape[-1], dtype=torch.bool, device=runs.device).triu()
    weights = weights.unsqueeze(1) * spans  # (runs, j, k)
    means = (weights * runs.unsqueeze(1)).cumsum(-1) / weights.cumsum(-1)
    least = torch.where(spans, means, torch.inf).flip(-1).cummin(-1).values.flip(-1)
    return torch.where(spans, least, -torch.inf).amax(1)


def merge(halves: Tensor, weights: Tensor) -> Tensor:
    """The regression of (count, 2, run), each of whose halves is nondecreasing already."""
    left, right = halves.unbind(1)
    level = bridge(left.flip(-1), weights[:, 0].flip(-1), right.contiguous(), weights[:, 1])
    return torch.stack([torch.minimum(left, level), torch.maximum(right, level)], 1)


def running_sums(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted sum and the weight of the first 0, 1, ..., n values."""
    return pad((values * weights).cumsum(-1), (1, 0)), pad(weights.cumsum(-1), (1, 0))


def bridge(lower: Tensor, lower_weights: Tensor, upper: Tensor, upper_weights: Tensor) -> Tensor:
    """The level c at which sum w (lower - c)+ equals sum w (c - upper)+, as (count, 1).

    `lower` is sorted downward and `upper` upward, so each sum starts at the junction and takes in only
    elements that pool: the rest of a row cannot cost it precision.
    """
    lower_sums, lower_mass = running_sums(lower, lower_weights)
    upper_sums, upper_mass = running_sums(upper, upper_weights)

    def pull(levels: Tensor, inclusive: bool) -> tuple[Tensor, Tensor]:
        above = torch.searchsorted(-lower, -levels)
        below = torch.searchsorted(upper, levels, right=inclusive)
        mass = lower_mass.gather(-1, above) + upper_mass.gather(-1, below)
        return lower_sums.gather(-1, above) + upper_sums.gather(-1, below) - levels * mass, mass

    levels = torch.cat([lower, upper], -1)
    upward = pull(levels, False)[0]
    not_above = (upward >= 0) | (levels == levels.amin(-1, keepdim=True))
    floor, where = torch.where(not_above, levels, -torch.inf).max(-1, keepdim=True)
    ceiling = torch.where(levels > floor, levels, torch.inf).amin(-1, keepdim=True)
    force = upward.gather(-1, where)
    return torch.minimum(floor + torch.where(force > 0, force / pull(floor, True)[1], 0.0), ceiling)
