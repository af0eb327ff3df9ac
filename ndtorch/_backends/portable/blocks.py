"""The blocks of a projection: the connected components of its tied edges."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._orders.plan import Plan


def of_ties(plan: Plan, fitted: Tensor) -> Tensor:
    positions = torch.arange(plan.size, device=fitted.device).expand(fitted.shape)
    if plan.kind == "free":
        return positions.contiguous()
    if plan.kind == "chain":
        return (positions * pad(fitted[:, 1:] != fitted[:, :-1], (1, 0))).cummax(-1).values
    if plan.kind == "unimodal":
        path = plan.path_on(fitted.device)
        edges = torch.stack([path[:-1], path[1:]])
    else:
        edges = torch.cat([stage.edges for stage in plan.cover(fitted.device).stages], 1)
    return components(plan.size, edges, fitted[:, edges[0]] == fitted[:, edges[1]])


def components(size: int, edges: Tensor, joined: Tensor) -> Tensor:
    """The least element connected to each element by its row's `joined` edges, by hooking and jumping."""
    label = torch.arange(size, device=edges.device).repeat(len(joined), 1)
    while True:
        lower, upper = label[:, edges[0]], label[:, edges[1]]
        if not (joined & (lower != upper)).any():
            return label
        hook = torch.where(joined, torch.minimum(lower, upper), size)
        label = label.scatter_reduce(1, torch.maximum(lower, upper), hook, "amin")
        for _ in range(size.bit_length()):
            label = label.gather(1, label)


def block_sums(values: Tensor, label: Tensor) -> Tensor:
    """For each element, the sum of `values` over its block."""
    return torch.zeros_like(values).scatter_add(-1, label, values).gather(-1, label)
