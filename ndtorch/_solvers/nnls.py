"""Nonnegative least squares for many right-hand sides, by Lawson and Hanson's active-set method.

Each row minimises x' gram x / 2 - x' products over x >= 0. `gram` is (..., rank, rank), and broadcasts against
the (..., rank) `products`.
"""

import torch
from torch import Tensor

from .._base.precision import widest


def solve_on(support: Tensor, gram: Tensor, products: Tensor) -> Tensor:
    """The minimiser among vectors that are zero off the support. It is differentiable."""
    pairs = support.unsqueeze(-1) & support.unsqueeze(-2)
    identity = torch.eye(support.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.inv_ex(torch.where(pairs, gram, identity)).inverse
    return (inverse * torch.where(support, products, 0.0).unsqueeze(-2)).sum(-1)


def find_support(gram: Tensor, products: Tensor) -> Tensor:
    """Where the solution is positive. The columns there are independent, even if `gram` is singular."""
    wide = widest(gram.device)
    gram, products = gram.to(wide), products.to(wide).nan_to_num(0.0, 0.0, 0.0)
    norms = gram.diagonal(dim1=-2, dim2=-1).sqrt()
    norms = torch.where(norms > 0, norms, 1.0)
    gram, products = gram / norms.unsqueeze(-1) / norms.unsqueeze(-2), products / norms
    rounding = torch.finfo(wide).eps ** 0.75 * products.abs().amax(-1, keepdim=True)
    solution, support = torch.zeros_like(products), torch.zeros_like(products, dtype=torch.bool)
    is_solved = support.new_ones((*support.shape[:-1], 1))  # on its support
    for _ in range(10 * products.shape[-1] + 10):
        descent = products - (gram * solution.unsqueeze(-2)).sum(-1)
        steepest, entering = descent.masked_fill(support, 0.0).max(-1, keepdim=True)
        enters = is_solved & (steepest > rounding)
        if not (enters | ~is_solved).any():
            break
        support |= torch.zeros_like(support).scatter(-1, entering, enters)
        target = solve_on(support, gram, products)
        blocked = support & ~(target > 0)
        shares = torch.where(blocked, (solution / (solution - target)).nan_to_num(0.0), 1.0)
        share = shares.amin(-1, keepdim=True)  # of the way to the target that stays feasible
        support &= ~(blocked & (shares <= share))
        solution = torch.where(support, solution + share * (target - solution).nan_to_num(0.0, 0.0, 0.0), 0.0)
        is_solved = ~blocked.any(-1, keepdim=True)
    return support
