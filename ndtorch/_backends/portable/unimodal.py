"""Unimodal regression on a fixed schedule, from the isotonic errors of all prefixes and suffixes."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import chain

Chains = Callable[[Tensor, Tensor | None], Tensor]


def regress(chains: Chains, path: Tensor, rows: Tensor, weights: Tensor | None, nonnegative: bool) -> Tensor:
    values = rows.index_select(1, path)
    weights = torch.ones_like(values) if weights is None else weights.index_select(1, path)
    scaled = (values / values.abs().amax(-1, keepdim=True)).nan_to_num(0.0)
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
    """(count, size + 1): the error of a rising fit to each prefix, less a sum over its elements.

    The last block of the prefix that ends at k starts wherever mean(start..k) is greatest. At each level of
    a merge tree, the elements of a right half search the fitted left half for a better start. The errors
    then add up along the chains of blocks, by pointer jumping.
    """
    count, size = rows.shape
    width = 1 << (size - 1).bit_length()
    centre = (rows * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    values, weights = chain.padded(rows, weights, width)
    fitted, mean, mass = values, values.clone(), weights.clone()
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
        for known, new in ((mean, new_mean), (mass, new_mass), (start, middles.view(-1, 2, run)[:, 1, :1] - whole)):
            right = known.view(-1, 2, run)[:, 1]
            right.copy_(torch.where(better, new, right))
        fitted = chain.merge(halves, half_weights)

    clipped = mean.clamp_max(0) if clip else torch.zeros_like(mean)
    errors, before = pad(mass * (clipped**2 - (mean - centre) ** 2), (1, 0)), pad(start, (1, 0))
    for _ in range(width.bit_length()):
        errors, before = errors + errors.gather(-1, before), before.gather(-1, before)
    return errors[:, : size + 1]
