"""Unimodal regression on a fixed schedule, from the isotonic errors of all prefixes and suffixes."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import chain

Chains = Callable[[Tensor, Tensor | None], Tensor]


def regress(chains: Chains, edges: Tensor, rows: Tensor, weights: Tensor | None, nonnegative: bool) -> Tensor:
    """`edges` join neighbours, from one end to the other."""
    path = torch.cat([edges[0], edges[1, -1:]])
    values = rows.index_select(1, path)
    weights = torch.ones_like(values) if weights is None else weights.index_select(1, path)
    largest = (values.clamp_min(0) if nonnegative else values.abs()).amax(-1, keepdim=True)
    scaled = (values / largest).nan_to_num(0.0).clamp_min(-(torch.finfo(values.dtype).max ** 0.9))
    both = _prefix_errors(torch.cat([scaled, scaled.flip(-1)]), torch.cat([weights, weights.flip(-1)]), nonnegative)
    turn = (both[: len(rows)] + both[len(rows) :].flip(-1)).argmin(-1, keepdim=True)
    rising = torch.arange(len(path), device=rows.device) < turn
    top = values.amax(-1, keepdim=True)  # stands in for the other side, and pools with nothing
    up = chains(torch.where(rising, values, top), weights)
    down = -chains(-torch.where(rising, top, values), weights)
    steps = values.diff(dim=-1)
    feasible = ~(((steps < 0).cumsum(-1) > 0) & (steps > 0)).any(-1, keepdim=True)
    fitted = torch.where(feasible, values, torch.where(rising, up, down))
    return torch.empty_like(fitted).index_copy_(1, path, fitted)


def _prefix_errors(rows: Tensor, weights: Tensor, clip: bool) -> Tensor:
    """(count, size + 1): the error of a rising fit to each prefix, less the squares of what clipping cuts.

    The last block of the prefix that ends at k starts wherever mean(start..k) is greatest. At each level of
    a merge tree, the elements of a right half search the fitted left half for a better start. The errors
    then add up along the chains of blocks, by pointer jumping. Each is summed within its own block, so that a huge
    value elsewhere hides none.
    """
    count, size = rows.shape
    width = 1 << (size - 1).bit_length()
    values, weights = chain.padded(rows, weights, width)
    kept = values.clamp_min(0) if clip else values
    fitted, mean, error = values, values.clone(), torch.zeros_like(values)
    start = torch.arange(width, device=rows.device).repeat(count, 1)
    middles = start.clone()
    for run in (1 << level for level in range(width.bit_length() - 1)):
        halves, half_weights = fitted.reshape(-1, 2, run), weights.reshape(-1, 2, run)
        left = halves[:, 0].flip(-1)
        left_sums, left_mass = chain.running_sums(left, half_weights[:, 0].flip(-1))
        own_sums = (values.reshape(-1, 2, run)[:, 1] * half_weights[:, 1]).cumsum(-1)
        own_mass = half_weights[:, 1].cumsum(-1)
        taken = torch.zeros_like(left, dtype=torch.int64)
        for stride in (run >> shift for shift in range(run.bit_length())):
            last = (taken + stride).clamp_max(run) - 1
            so_far = (own_sums + left_sums.gather(-1, last)) / (own_mass + left_mass.gather(-1, last))
            taken = torch.where(left.gather(-1, last) > so_far, last + 1, taken)
        whole = torch.searchsorted(-left, -left.gather(-1, (taken - 1).clamp_min(0)), right=True)
        new_mass = own_mass + left_mass.gather(-1, whole)
        new_mean = (own_sums + left_sums.gather(-1, whole)) / new_mass
        better = (taken > 0) & (new_mean > mean.view(-1, 2, run)[:, 1])
        level = new_mean.clamp_min(0) if clip else new_mean
        new_error = _block_errors(kept.reshape(-1, 2, run), values.reshape(-1, 2, run), half_weights, whole, level)
        for known, new in ((mean, new_mean), (error, new_error), (start, middles.view(-1, 2, run)[:, 1, :1] - whole)):
            right = known.view(-1, 2, run)[:, 1]
            right.copy_(torch.where(better, new, right))
        fitted = chain.merge(halves, half_weights)

    errors, before = pad(error, (1, 0)), pad(start, (1, 0))
    for _ in range(width.bit_length()):
        errors, before = errors + errors.gather(-1, before), before.gather(-1, before)
    return errors[:, : size + 1]


def _block_errors(kept: Tensor, values: Tensor, weights: Tensor, reach: Tensor, level: Tensor) -> Tensor:
    """Of the blocks that end at each element of a right half, and take in `reach` elements of the left one."""

    def block_sums(terms: Tensor) -> Tensor:
        left = pad((weights * terms)[:, 0].flip(-1).cumsum(-1), (1, 0))
        return left.gather(-1, reach) + (weights * terms)[:, 1].cumsum(-1)

    pivot = kept[:, 1, :1]  # it lies in every such block
    about, offset = kept - pivot.unsqueeze(1), level - pivot
    squares = block_sums(about * about) - 2 * offset * block_sums(about) + offset * offset * block_sums(1 + 0 * about)
    return squares - 2 * level * block_sums(values - kept)
