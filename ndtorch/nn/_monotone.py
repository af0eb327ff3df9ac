"""`Monotone`: any weight, kept in an order cone."""

import torch
from torch import Tensor

from .._orders.constraints import ResolvedOrder, check_order
from .._orders.poset import Poset
from .._projection import Method, along_order
from ._release import project_and_release


class Monotone(torch.nn.Module):
    """A parametrization that keeps a weight in an order cone along `dim`.

    Use it with `torch.nn.utils.parametrize.register_parametrization(module, "weight", Monotone(...))`.

    The value is that of `project`. Its true gradient would keep ties tied and zeros at zero for ever, so the
    backward pass gives the gradient's projection onto the feasible directions instead. That is the true gradient
    unless descent would part a tie or lift a zero, and it vanishes just at constrained stationary points.

    Parameters
    ----------
    order : order
        As in `ndtorch.project`, like the next two.
    dim : int
    nonnegative : bool

    Examples
    --------
    >>> layer = torch.nn.Linear(4, 1)
    >>> layer = torch.nn.utils.parametrize.register_parametrization(layer, "weight", nd.nn.Monotone("increasing"))
    >>> bool((layer.weight.diff() >= 0).all())
    True
    """

    def __init__(self, order: ResolvedOrder = "increasing", dim: int = -1, *, nonnegative: bool = True) -> None:
        super().__init__()
        check_order("order", order)
        self.order, self.dim, self.nonnegative = order, dim, nonnegative

    def forward(self, x: Tensor) -> Tensor:
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(f"dim is {self.dim}, but the weight has {x.ndim} dimensions")
        if isinstance(self.order, Poset) and self.order._size != x.shape[self.dim]:
            raise ValueError(
                f"order has {self.order._size} elements, but dimension {self.dim} of x has {x.shape[self.dim]}"
            )
        is_last = self.dim in (-1, x.ndim - 1)
        rows = x if is_last else x.transpose(self.dim, -1)
        rows = along_order(project_and_release, rows, None, self.order, Method(self.nonnegative))
        return rows if is_last else rows.transpose(self.dim, -1)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """What is stored when a weight is assigned: its projection."""
        return self(weight).contiguous()

    def extra_repr(self) -> str:
        return f"{self.order!r}, dim={self.dim}, nonnegative={self.nonnegative}"
