"""`Encoder`: slices to their scores."""

import torch
from torch import Tensor

from .._backends import Move, Quadratic, host_backend
from .._base import checks
from .._base.precision import widest
from .._operands.base import without
from .._orders.cone import Cone
from .._orders.constraints import plan_of
from .._projection import define_operator
from ._tensor import NDTensor, require_tensor

_REFINEMENTS = 2  # from the residuals; the Gram matrix alone loses twice the digits where columns are nearly collinear


def _support(gram: Tensor, products: Tensor) -> Tensor:
    """Where the nonnegative least-squares solution is positive. One Gram matrix serves all the rows of `products`."""
    rows, rank = products.shape[-2:]
    if not products.numel():
        return products > 0
    derivatives, grams = (
        each.cpu().double().nan_to_num(0.0, 0.0, 0.0) for each in (-products.reshape(-1, rows, rank).mT, gram)
    )
    model = Quadratic(derivatives, grams.reshape(-1, rank, rank), per_row=False)
    move = Move(0, derivatives.new_ones(len(derivatives)), is_exact=True)
    scores = (
        host_backend().update(Cone(plan_of(None, rows)), derivatives.new_zeros(derivatives.shape), model, move).factor
    )
    return (scores.mT > 0).reshape(products.shape).contiguous().to(products.device)


def _solve_on(support: Tensor, gram: Tensor, products: Tensor) -> Tensor:
    """The minimiser among vectors that are zero off the support. It is differentiable."""
    pairs = support.unsqueeze(-1) & support.unsqueeze(-2)
    identity = torch.eye(support.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.inv_ex(torch.where(pairs, gram, identity)).inverse
    return (inverse * torch.where(support, products, 0.0).unsqueeze(-2)).sum(-1)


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

    Examples
    --------
    >>> encoder = nd.nn.Encoder(nd.nn.NDTensor([100, 5, 7], 3, {2: "increasing"}), mode=0)
    >>> encoder(torch.rand(32, 5, 7)).shape
    torch.Size([32, 3])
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
        if not plan_of(tensor.orders[self.mode], tensor.shape[self.mode]).is_free:
            raise ValueError(
                f"mode {self.mode} is ordered, so new slices have no place in it; choose an unordered mode"
            )
        if self.mode in tensor.signed:
            raise ValueError(f"mode {self.mode} is signed, but an Encoder's scores are nonnegative")

    def forward(self, slices: Tensor) -> Tensor:
        shape = tuple(without(self.tensor.shape, self.mode))
        require_tensor("slices", slices)
        if tuple(slices.shape[-len(shape) :]) != shape:
            raise ValueError(
                f"slices must have shape (..., {', '.join(map(str, shape))}), but has {tuple(slices.shape)}"
            )
        weights, wide = self.tensor.weights, widest(slices.device)
        factors = [factor.to(wide) for factor in without(self.tensor.factors, self.mode)]
        first = factors[0] * weights.to(wide)
        *leading, last = first, *factors[1:]
        gram = torch.stack([factor.T @ factor for factor in (*leading, last)]).prod(0)

        def products_with(cells: Tensor) -> Tensor:
            products = cells @ last
            for factor in reversed(leading):
                products = (products * factor).sum(-2)
            return products

        cells = slices.to(wide).reshape(-1, *shape)
        products = products_with(cells)
        support = torch.ops.ndtorch.support(gram.detach(), products.detach())
        scores = _solve_on(support, gram, products)
        for _ in range(_REFINEMENTS):
            lines = scores
            for factor in leading:
                lines = lines.unsqueeze(-2) * factor
            scores = scores + _solve_on(support, gram, products_with(cells - lines @ last.T)).detach()
        scores = scores.clamp_min(0)
        scores = torch.where(products.isfinite().all(-1, keepdim=True), scores, torch.nan)
        return scores.reshape(*slices.shape[: -len(shape)], len(weights)).to(weights.dtype)

    def extra_repr(self) -> str:
        return f"mode={self.mode}"
