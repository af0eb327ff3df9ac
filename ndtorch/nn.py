"""Trainable ND tensors, for PyTorch models.

Parameters are unconstrained and are projected on use, so every optimizer keeps them feasible.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._backends.portable.blocks import block_sums
from ._base import checks
from ._base.arrays import real_array, to_torch
from ._base.precision import widest
from ._factorization import Factorization
from ._inputs.labelled import Axis
from ._inputs.orders import per_mode, read_orders
from ._operands.cp import cp_to_tensor
from ._orders.plan import ResolvedOrder, UnimodalAlong, check_order
from ._projection import operator_order, project

__all__ = ["Lattice", "Monotone", "NDTensor"]


class _ProjectAndRelease(torch.autograd.Function):
    """The projection along the last dimension, with the steepest feasible descent in place of its gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, order: Any, nonnegative: bool) -> Tensor:
        return project(x, order, nonnegative=nonnegative)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.order, ctx.nonnegative = inputs
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        """Project the descent direction onto the tangent cone.

        Distinct values are spread further apart than the scaled gradient can move them. Projecting the moved
        values then pools or clips just those ties and zeros that descent presses on.
        """
        fitted, slope = ctx.saved_tensors[0].detach().contiguous(), gradient.to(widest(gradient.device))
        levels = torch.searchsorted(fitted.sort(-1).values, fitted) + (fitted > 0)
        scaled = (slope / slope.abs().amax(-1, keepdim=True)).detach().nan_to_num(0.0)
        probe = project(3 * levels - scaled, ctx.order, nonnegative=ctx.nonnegative)
        label = torch.ops.ndtorch.blocks(probe, *operator_order(ctx.order), "auto")
        means = block_sums(slope, label) / block_sums(torch.ones_like(slope), label)
        return (torch.where(probe == 0, 0.0, means) if ctx.nonnegative else means).to(gradient.dtype), None, None


class Monotone(torch.nn.Module):
    """A parametrization that keeps a weight in an order cone along `dim`.

    Use it with `torch.nn.utils.parametrize.register_parametrization(module, "weight", Monotone(...))`.

    The value is that of `project`. Its true gradient would keep ties tied and zeros at zero for ever, so the
    backward pass gives the gradient's projection onto the feasible directions instead. That is the true gradient
    unless descent would part a tie or lift a zero, and it vanishes just at constrained stationary points.
    """

    def __init__(self, order: ResolvedOrder = "increasing", dim: int = -1, *, nonnegative: bool = True) -> None:
        super().__init__()
        if not isinstance(order, UnimodalAlong):
            check_order("order", order)
        self.order, self.dim, self.nonnegative = order, dim, nonnegative

    def forward(self, x: Tensor) -> Tensor:
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(f"dim is {self.dim}, but the weight has {x.ndim} dimensions")
        rows = x.movedim(self.dim, -1)
        if isinstance(self.order, UnimodalAlong):
            path = torch.tensor(self.order.path, device=x.device)
            rows = _ProjectAndRelease.apply(rows[..., path], "unimodal", self.nonnegative)[..., path.argsort()]
        else:
            rows = _ProjectAndRelease.apply(rows, self.order, self.nonnegative)
        return rows.movedim(-1, self.dim)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """What is stored when a weight is assigned: its projection."""
        return self(weight).contiguous()

    def extra_repr(self) -> str:
        return f"{self.order!r}, dim={self.dim}, nonnegative={self.nonnegative}"


class NDTensor(torch.nn.Module):
    """A trainable tensor of ND rank at most `rank`. It starts at random, with cells near one.

    `module(i, j, k)` looks cells up by one broadcasting index per mode, `module(cells)` by a (..., modes) tensor,
    and `module[...]` by torch's indexing. None of them builds the whole tensor.
    """

    def __init__(
        self, shape: Sequence[int], rank: int, orders: Any = None, *, device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__()
        if not isinstance(shape, Sequence) or not shape:
            raise TypeError(f"shape must be a sequence of one or more sizes, but got {shape!r}")
        self.shape = tuple(checks.integer("each size in shape", size, 1) for size in shape)
        self.rank = checks.integer("rank", rank, 1)
        self.orders = tuple(read_orders(orders, self.shape, [Axis()] * len(shape)))
        self._cones = torch.nn.ModuleList(Monotone(order, 0) for order in (None, *self.orders))
        self.raw_weights = torch.nn.Parameter(torch.empty(rank, device=device, dtype=dtype))
        self.raw_factors = torch.nn.ParameterList(torch.empty(size, rank, device=device, dtype=dtype) for size in shape)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.raw_weights.fill_(1 / self.rank)
        for cone, factor in zip(self._cones[1:], self.raw_factors, strict=True):
            factor.copy_(cone(factor.uniform_(0.5, 1.5)))

    @classmethod
    def from_factorization(cls, fit: Any, orders: Any = None) -> "NDTensor":
        """A copy of a `Factorization`, or of a (weights, factors) pair with its `orders`, in the same dtype."""
        if orders is None and isinstance(fit, Factorization):
            orders = fit.orders
        weights, factors = fit
        factors = [to_torch(real_array("each factor", factor)).detach() for factor in factors]
        if not factors or any(factor.ndim != 2 or factor.shape[1] != factors[0].shape[1] for factor in factors):
            raise ValueError(f"factors must be (size, rank) matrices, but have {[tuple(f.shape) for f in factors]}")
        first = factors[0] if factors[0].is_floating_point() else factors[0].double()
        module = cls(
            [len(factor) for factor in factors], first.shape[1], orders, device=first.device, dtype=first.dtype
        )
        with torch.no_grad():
            module.raw_weights.copy_(to_torch(real_array("weights", 1 if weights is None else weights)))
            for raw, factor in zip(module.raw_factors, factors, strict=True):
                raw.copy_(factor)
        return module

    @property
    def weights(self) -> Tensor:
        """(rank,), nonnegative."""
        return self._cones[0](self.raw_weights)

    @property
    def factors(self) -> list[Tensor]:
        """(size, rank) per mode, with every column in its order cone."""
        return [self._cones[mode + 1](factor) for mode, factor in enumerate(self.raw_factors)]

    def to_tensor(self) -> Tensor:
        return cp_to_tensor(self.weights, self.factors)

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
        terms = self.weights
        for factor, index in zip(self.factors, cells, strict=True):
            terms = terms * factor[index.long()]
        return terms.sum(-1)

    def __getitem__(self, key: Any) -> Tensor:
        ranges = [torch.arange(size, device=self.raw_weights.device) for size in self.shape]
        return self(*(grid[key] for grid in torch.meshgrid(ranges, indexing="ij")))  # the grids are views

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}"


class Lattice(torch.nn.Module):
    """An `NDTensor`, interpolated multilinearly: it maps (..., modes) inputs to (...) outputs.

    It is monotone in every input whose mode is a chain along its knots, and constant beyond the outer knots.

    Parameters
    ----------
    tensor : NDTensor
    knots : sequence or dict by mode, optional
        The distinct input values at which a mode's elements stand. By default they are spread evenly over [0, 1].
    """

    def __init__(self, tensor: NDTensor, knots: Any = None) -> None:
        super().__init__()
        if not isinstance(tensor, NDTensor):
            raise TypeError(
                f"tensor must be an NDTensor, as in Lattice(NDTensor(shape, rank, orders)), but got {tensor!r}"
            )
        self.tensor = tensor
        entries = per_mode("knots", {} if knots is None else knots, [None] * len(tensor.shape), None)
        for mode, ((cited, given), size) in enumerate(zip(entries, tensor.shape, strict=True)):
            values = (
                torch.linspace(0, 1, size, dtype=torch.float64) if given is None else to_torch(real_array(cited, given))
            )
            values = values.detach().to(tensor.raw_weights.dtype).to(tensor.raw_weights.device, copy=True)
            if values.shape != (size,) or not values.isfinite().all() or len(values.unique()) < size:
                raise ValueError(
                    f"{cited} must be {size} distinct, finite numbers in {values.dtype}, but got {given!r}"
                )
            self.register_buffer(f"knots_{mode}", values)

    @classmethod
    def from_factorization(cls, fit: Factorization, knots: Any = None) -> "Lattice":
        """`knots` may go by mode name. A mode whose labels are numbers has those as its default knots."""
        entries = per_mode("knots", {} if knots is None else knots, fit.mode_names, None)
        numeric = [labels if labels and all(map(checks.is_real, labels)) else None for labels in fit.labels]
        chosen = [own if given is None else given for (_, given), own in zip(entries, numeric, strict=True)]
        return cls(NDTensor.from_factorization(fit), chosen)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != (len(self.tensor.shape),):
            raise ValueError(f"x must have shape (..., {len(self.tensor.shape)}), but has {tuple(x.shape)}")
        terms = self.tensor.weights
        for mode, factor in enumerate(self.tensor.factors):
            knots, rows = getattr(self, f"knots_{mode}").sort()
            position = x[..., mode].to(knots.dtype).clamp(knots[0], knots[-1])
            high = torch.searchsorted(knots, position.detach().contiguous(), right=True).clamp_max(len(knots) - 1)
            low = (high - 1).clamp_min(0)
            share = (position - knots[low]) / torch.where(high > low, knots[high] - knots[low], 1.0)
            below, above = factor[rows[low]], factor[rows[high]]
            between = below + share[..., None] * (above - below)
            # Rounding may carry a value past the next knot's, which would break monotonicity by one ulp.
            exact = between.clamp(torch.minimum(below, above), torch.maximum(below, above))
            terms = terms * (exact.detach() + (between - between.detach()))
        return terms.sum(-1)
