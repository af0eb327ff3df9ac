"""`Encoder`: slices to their scores."""

import torch
from torch import Tensor

from .._base import checks
from .._base.precision import widest
from .._operands.base import without
from .._orders.plan import plan_of
from .._projection import define_operator
from .._solvers.nnls import find_support, solve_on
from ._tensor import NDTensor


def _support(gram: Tensor, products: Tensor) -> Tensor:
    """One Gram matrix serves all the rows of `products`."""
    return find_support(gram.unsqueeze(-3), products)


def _booleans_like(_: Tensor, products: Tensor) -> Tensor:
    return products.new_empty(products.shape, dtype=torch.bool)


define_operator("support", "(Tensor gram, Tensor products) -> Tensor", _support, _booleans_like, 2)


class Encoder(torch.nn.Module):
    """Maps a batch of slices to their nonnegative least-squares scores, as (batch, rank).

    The input has the tensor's shape without `mode`, after any leading batch dimensions. Scores are on the scale of
    `tensor.factors[mode]`, like those of `Factorization.transform`. Given which scores are zero, the others solve a
    linear system, so their derivatives in the input and in the tensor's parameters are exact.

    Parameters
    ----------
    tensor : NDTensor
    mode : int
        An unordered mode.
    """

    def __init__(self, tensor: NDTensor, mode: int = 0) -> None:
        super().__init__()
        if not isinstance(tensor, NDTensor):
            raise TypeError(
                f"tensor must be an NDTensor, as from NDTensor.from_factorization, but got {type(tensor).__name__}"
            )
        self.tensor, self.mode = tensor, checks.mode_index("mode", mode, [None] * len(tensor.shape))
        if len(tensor.shape) < 2:
            raise ValueError("an Encoder needs a tensor with at least two modes, but this one has one")
        if plan_of(tensor.orders[self.mode], tensor.shape[self.mode]).kind != "free":
            raise ValueError(
                f"mode {self.mode} is ordered, so new slices have no place in it; choose an unordered mode"
            )
        if self.mode in tensor.signed:
            raise ValueError(f"mode {self.mode} is signed, but an Encoder's scores are nonnegative")

    def forward(self, slices: Tensor) -> Tensor:
        shape = tuple(without(self.tensor.shape, self.mode))
        if tuple(slices.shape[-len(shape) :]) != shape:
            raise ValueError(
                f"slices must have shape (..., {', '.join(map(str, shape))}), but has {tuple(slices.shape)}"
            )
        weights, wide = self.tensor.weights, widest(slices.device)
        factors = [factor.to(wide) for factor in without(self.tensor.factors, self.mode)]
        first = factors[0] * weights.to(wide)
        *leading, last = first, *factors[1:]
        gram = torch.stack([factor.T @ factor for factor in (*leading, last)]).prod(0)
        products = slices.to(wide).reshape(-1, *shape) @ last
        for factor in reversed(leading):
            products = (products * factor).sum(-2)
        support = torch.ops.ndtorch.support(gram.detach(), products.detach())
        scores = solve_on(support, gram, products).clamp_min(0)
        scores = torch.where(products.isfinite().all(-1, keepdim=True), scores, torch.nan)
        return scores.reshape(*slices.shape[: -len(shape)], len(weights)).to(weights.dtype)

    def extra_repr(self) -> str:
        return f"mode={self.mode}"
