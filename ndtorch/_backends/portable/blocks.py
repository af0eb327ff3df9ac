"""The blocks of a projection: the connected components of its tied edges."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._orders.plan import Plan


def of_ties(plan: Plan, fitted: Tensor) -> Tensor:
    positions = torch.arange(plan.size, device=fitted.device).expand(fitted.shape)
    if plan.is_free:
        return positions.contiguous()
    if plan.direction:
        return (positions * pad(fitted[:, 1:] != fitted[:, :-1], (1, 0))).cummax(-1).values
    edges = plan.edges_on(fitted.device)
    return components(plan.size, edges, fitted[:, edges[0]] == fitted[:, edges[1]])


def components(size: int, edges: Tensor, joined: Tensor) -> Tensor:
    """The least element connected to each element by its row's `joined` edges, by hooking and jumping."""
    label = torch.arange(size, device=edges.device).repeat(len(joined), 1)
    while True:
        lower, upper = label[:, edges[0]], label[:, edges[1]]
        if not (joined & (lower != upper)).any():
            return label
        hook = torch.where(joined, torch.minimum(lower, upper), size)
        label = label.int().scatter_reduce(1, torch.maximum(lower, upper), hook.int(), "amin").long()  # MPS: no int64
        for _ in range(size.bit_length()):
            label = label.gather(1, label)


def add_at(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sums along the last dimension, by an index that broadcasts against `values`. They repeat bit for bit.

    `scatter_add` is deterministic on the CPU alone. Elsewhere `index_put` is, as it sorts the index.
    """
    index = index.expand(values.shape)
    if values.device.type == "cpu":
        return values.new_zeros((*values.shape[:-1], size)).scatter_add(-1, index, values)
    return add_by_sorting(values, index, size)


def add_by_sorting(values: Tensor, index: Tensor, size: int) -> Tensor:
    flat = values.reshape(-1, values.shape[-1])
    rows = torch.arange(len(flat), device=values.device)[:, None]
    sums = flat.new_zeros((len(flat), size)).index_put((rows, index.reshape(flat.shape)), flat, accumulate=True)
    return sums.view(*values.shape[:-1], size)


def block_sums(values: Tensor, label: Tensor) -> Tensor:
    """For each element, the sum of `values` over its block."""
    return add_at(values, label, values.shape[-1]).gather(-1, label)
