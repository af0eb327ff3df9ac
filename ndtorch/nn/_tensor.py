"""`NDTensor`: a trainable ND factorization."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._api.factorization import Factorization
from .._base import checks
from .._base.arrays import to_torch
from .._inputs.arguments import Orders
from .._inputs.axes import Axis
from .._inputs.data import dense_array
from .._inputs.factors import axes_of_factors, read_cp
from .._inputs.model import read_modes
from .._inputs.orders import read_orders, read_orders_of_factors
from .._operands.cp import cp_to_tensor
from .._projection import is_transformed
from . import _together
from ._monotone import Monotone

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_REVIVED = 0.25  # the least entry of a revived column; a new one's are near 1


class NDTensor(torch.nn.Module):
    """A trainable tensor of ND rank at most `rank`. It starts at random, with cells near one.

    `module(i, j, k)` looks cells up by one broadcasting index per mode, `module(cells)` by a (..., modes) tensor,
    and `module[...]` by torch's indexing. None of them builds the whole tensor. The columns of `signed` modes may be
    negative.

    Parameters
    ----------
    shape : sequence of int
    rank : int
    orders : sequence with one order per mode, or dict by mode
    device, dtype : optional
    signed : sequence of modes

    Examples
    --------
    >>> table = nd.nn.NDTensor([5, 7], 2, {1: "increasing"})
    >>> bool((table.to_tensor().diff() >= 0).all())
    True
    """

    signed: tuple[int, ...] = ()  # for modules that were pickled without it

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        orders: Orders = None,
        *,
        device: Any = None,
        dtype: Any = None,
        signed: Iterable[int] = (),
    ) -> None:
        super().__init__()
        if not isinstance(shape, Sequence) or not shape:
            raise TypeError(f"shape must be a sequence of one or more sizes, but got {checks.shown(shape)}")
        self.shape = tuple(checks.integer("each size in shape", size, 1) for size in shape)
        self.rank = checks.integer("rank", rank, 1)
        self.orders = tuple(read_orders(orders, self.shape, [Axis()] * len(shape)))
        self.signed = read_modes("signed", signed, [None] * len(shape))
        cones = (Monotone(order, 0, nonnegative=mode not in self.signed) for mode, order in enumerate(self.orders))
        self._cones = torch.nn.ModuleList([Monotone(None, 0), *cones])
        self.raw_weights = torch.nn.Parameter(torch.empty(rank, device=device, dtype=dtype))
        self.raw_factors = torch.nn.ParameterList(torch.empty(size, rank, device=device, dtype=dtype) for size in shape)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.raw_weights.fill_(1 / self.rank)
        for cone, factor in zip(self._cones[1:], self.raw_factors, strict=True):
            factor.copy_(cone(factor.uniform_(0.5, 1.5)))

    def _is_new(self) -> Tensor:
        """Whether the weights are still those of `reset_parameters`."""
        return (self.raw_weights == 1 / self.rank).all()

    @classmethod
    def from_factorization(cls, fit: Any, orders: Orders = None) -> "NDTensor":
        """A copy of a `Factorization`, or of a (weights, factors) pair with its `orders`, in the same dtype."""
        weights, factors = read_cp("fit", fit, None, None)
        shape, is_fit = [len(factor) for factor in factors], isinstance(fit, Factorization)
        resolved = (
            fit.orders if is_fit and orders is None else read_orders_of_factors(orders, shape, axes_of_factors(fit))
        )
        like = to_torch(dense_array("each factor", next(iter(fit[1].values() if isinstance(fit[1], dict) else fit[1]))))
        dtype, signed = like.dtype if like.is_floating_point() else torch.float64, fit.signed_modes if is_fit else ()
        module = cls(shape, len(weights), resolved, device=like.device, dtype=dtype, signed=signed)
        with torch.no_grad():
            for raw, given in zip((module.raw_weights, *module.raw_factors), (weights, *factors), strict=True):
                raw.copy_(torch.from_numpy(given))
        return module

    @property
    def weights(self) -> Tensor:
        """(rank,), nonnegative."""
        return self._cones[0].forward(self.raw_weights)

    @property
    def factors(self) -> list[Tensor]:
        """(size, rank) per mode, with every column in its order cone."""
        return [cone.forward(factor) for cone, factor in zip(list(self._cones)[1:], self.raw_factors, strict=True)]

    def _projected(self) -> tuple[Tensor, list[Tensor]]:
        """`weights` and `factors`, in as few calls as can be."""
        raw, orders = [self.raw_weights, *self.raw_factors], [None, *self.orders]
        if is_transformed() or torch.jit.is_tracing() or any(type(each) is not torch.nn.Parameter for each in raw):
            return self.weights, self.factors
        plain = [place for place in range(len(raw)) if place - 1 not in self.signed]
        free = [place for place in plain if orders[place] is None]
        chains = [place for place in plain if isinstance(orders[place], str) and orders[place] in _DIRECTIONS]
        done = dict(zip(free, _together.nonnegative([raw[place] for place in free]), strict=True))
        if _together.pays([raw[place].shape for place in chains]):
            directions = [_DIRECTIONS[str(orders[place])] for place in chains]
            done |= zip(chains, _together.chains([raw[place] for place in chains], directions), strict=True)
        weights, *factors = (
            done[place] if place in done else self._cones[place].forward(each) for place, each in enumerate(raw)
        )
        return weights, factors

    def _lifted(self) -> tuple[Tensor, list[Tensor], Tensor | None]:
        """Weights and factors for gradients to pass through, and which components must still add nothing.

        A component with two zeros among its weight and columns has no gradient at all, and would stay dead. So those
        zeros stand as ones in its gradient.
        """
        weights, factors = self._projected()
        is_plain = type(weights) is Tensor and not is_transformed()
        zeros = torch.stack([weights, *(factor.detach().abs().amax(0) for factor in factors)]) == 0
        count = zeros.sum(0)
        if is_plain and weights.is_cpu and max(seen := count.tolist()) < 2 and 0 in seen:  # the usual case
            return weights, factors, None
        if is_plain and self._is_learning():
            self._revive(count.all(), factors)
        dead = count > 1
        lifts = (zeros & dead).to(weights.dtype)
        return weights + lifts[0], [factor + lifts[mode + 1] for mode, factor in enumerate(factors)], dead

    def _is_learning(self) -> bool:
        raw = [self.raw_weights, *self.raw_factors]
        are_trained = all(isinstance(each, torch.nn.Parameter) and each.requires_grad for each in raw)
        return are_trained and self.training and torch.is_grad_enabled()

    @torch.no_grad()
    def _revive(self, is_zero: Tensor, factors: list[Tensor]) -> None:
        """If the whole model is zero, write that zero as no weight on columns of a fair size.

        Otherwise all the parts would have to grow from next to nothing, where each has next to no gradient.
        """
        self.raw_weights.data.masked_fill_(is_zero, 0)
        for raw, factor in zip(self.raw_factors, factors, strict=True):
            raw.data.copy_(torch.where(is_zero, factor.clamp_min(_REVIVED), raw))

    def _combine(self, lookup: Callable[[list[Tensor]], Iterable[Tensor]]) -> Tensor:
        """The model, from a function that takes (..., rank) rows from each of the factors."""
        terms, factors, dead = self._lifted()
        for rows in lookup(factors):
            terms = terms * rows
        return (terms if dead is None else terms - terms.detach() * dead).sum(-1)

    def to_tensor(self) -> Tensor:
        weights, factors, dead = self._lifted()
        if dead is None:
            return cp_to_tensor(weights, factors)
        lifted = cp_to_tensor(weights * dead, factors)
        return cp_to_tensor(weights * ~dead, factors) + (lifted - lifted.detach())

    def forward(self, *indices: Any) -> Tensor:
        modes = len(self.shape)
        cells = [torch.as_tensor(index, device=self.raw_weights.device) for index in indices]
        if len(cells) == 1 and modes > 1 and cells[0].shape[-1:] == (modes,):
            cells = list(cells[0].unbind(-1))
        if len(cells) != modes:
            found = [tuple(index.shape) for index in cells]
            raise ValueError(f"give {modes} indices or one (..., {modes}) tensor, but got the shapes {found}")
        if any(index.is_floating_point() or index.dtype == torch.bool for index in cells):
            raise TypeError(f"indices must be integers, but have {[index.dtype for index in cells]}; see Lattice")
        return self._combine(
            lambda factors: [_rows(index.long(), factor) for index, factor in zip(cells, factors, strict=True)]
        )

    def __getitem__(self, key: Any) -> Tensor:
        ranges = [torch.arange(size, device=self.raw_weights.device) for size in self.shape]
        return self(*(grid[key] for grid in torch.meshgrid(ranges, indexing="ij")))  # the grids are views

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}"


def _rows(index: Tensor, factor: Tensor) -> Tensor:
    """Indexing by a tensor of no dimensions would read it on the host, which `vmap` cannot."""
    return factor[index.unsqueeze(0)][0]


def require_tensor(name: str, value: Any) -> None:
    if not isinstance(value, Tensor | torch.fx.Proxy):
        raise TypeError(
            f"{name} must be a torch tensor, but got {checks.shown(value)}; convert it with torch.as_tensor"
        )
