"""`project`: its argument checks, its registration as a torch operator, and its gradient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._backends import BACKENDS, select_backend
from ._backends.base import least_weight
from ._backends.portable.blocks import block_sums
from ._base import checks
from ._base.arrays import real_array, to_torch, working_dtype
from ._orders.plan import Order, Plan, check_order, plan_of, plan_of_edges
from ._orders.poset import Poset

MAX_ROUNDS = 20_000


def project(
    x: Any,
    order: Order = "increasing",
    dim: int = -1,
    *,
    weights: Any = None,
    nonnegative: bool = True,
    method: str = "auto",
    backend: str = "auto",
    max_rounds: int = MAX_ROUNDS,
) -> Any:
    """Project every fibre of `x` along `dim` onto an order cone: weighted isotonic regression.

    The result satisfies every edge exactly, and is differentiable in `x` and `weights`. A fibre that holds
    NaN or infinity comes back as NaN.

    Parameters
    ----------
    x : tensor or array
        Torch in gives torch out; anything else gives NumPy out. Integers are projected in float64.
    order : None, "increasing", "decreasing", "unimodal" or Poset
    dim : int
    weights : tensor or array, optional
        Nonnegative. A vector as long as the fibres runs along `dim`; anything else broadcasts against `x`.
    nonnegative : bool
        Whether the result must also be at least zero.
    method : "auto", "exact" or "dykstra"
        "auto" is exact wherever the backend has an exact kernel for the order.
    backend : "auto", "numba", "triton" or "torch"
    max_rounds : int
        Limit of Dykstra's method. Reaching it gives a `ConvergenceWarning`.
    """
    check_order("order", order)
    checks.choice("method", method, ("auto", "exact", "dykstra"))
    checks.choice("backend", backend, BACKENDS)
    max_rounds = checks.integer("max_rounds", max_rounds, 1)
    if method == "dykstra" and order == "unimodal":
        raise ValueError("method='dykstra' needs a convex cone, which 'unimodal' is not; use method='exact'")
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError("x may not be a masked array; fill it, and give its hidden cells a weight of zero")
    given = to_torch(real_array("x", x))
    if not torch.compiler.is_compiling() and given.layout != torch.strided:  # a traced backward may not ask
        raise TypeError(f"x must be dense, but has layout {given.layout}")
    if not checks.is_integer(dim):
        raise TypeError(f"dim must be an integer, but got {dim!r}")
    if not -given.ndim <= dim < given.ndim:
        raise ValueError(f"dim is {dim}, but x has {given.ndim} dimensions")
    if isinstance(order, Poset) and order._size != given.shape[dim]:
        raise ValueError(f"order has {order._size} elements, but dimension {dim} of x has {given.shape[dim]}")

    values = given.to(working_dtype(given))
    if weights is not None:
        weights = _spread_weights(to_torch(real_array("weights", weights)), values, dim).movedim(dim, -1)
    edges, name = operator_order(order)
    arguments = (values.movedim(dim, -1), weights, edges, name, bool(nonnegative), method, backend, max_rounds)
    if torch.compiler.is_compiling() or not torch._C._are_functorch_transforms_active():
        fitted = torch.ops.ndtorch.project(*arguments)
    else:
        fitted = _Transformable.apply(*arguments)
    fitted = fitted.movedim(-1, dim).to(given.dtype if given.is_floating_point() else values.dtype)
    return fitted if isinstance(x, Tensor) else fitted.detach().numpy()


def operator_order(order: Order) -> tuple[Tensor | None, str]:
    """An order as the operators take it."""
    return (order._edges, "poset") if isinstance(order, Poset) else (None, order or "free")


def _spread_weights(weights: Tensor, values: Tensor, dim: int) -> Tensor:
    if weights.ndim == 1 and len(weights) == values.shape[dim]:
        weights = weights.reshape([-1] + [1] * (values.ndim - 1 - dim % values.ndim))
    trailing = zip(weights.shape[::-1], values.shape[::-1], strict=False)
    if weights.ndim > values.ndim or any(own != 1 and own != wanted for own, wanted in trailing):
        raise ValueError(f"weights has shape {tuple(weights.shape)}, which does not broadcast to {tuple(values.shape)}")
    return weights.to(values.device, values.dtype).expand(values.shape)


# The operators work along the last dimension. A poset travels as its edges, so a traced graph is complete.
_library = torch.library.Library("ndtorch", "DEF")
_library.define(
    "project(Tensor x, Tensor? weights, Tensor? edges, str order, bool nonnegative, str method, str backend,"
    " int max_rounds) -> Tensor"
)
_library.define("blocks(Tensor fitted, Tensor? edges, str order, str backend) -> Tensor")


def _plan(edges: Tensor | None, order: str, size: int) -> Plan:
    if edges is None:
        return plan_of(None if order == "free" else order, size)
    return plan_of_edges(size, edges.cpu().numpy().tobytes())


def _project(
    x: Tensor,
    weights: Tensor | None,
    edges: Tensor | None,
    order: str,
    nonnegative: bool,
    method: str,
    backend: str,
    max_rounds: int,
) -> Tensor:
    engine = select_backend(backend, x.device)
    if not x.numel():
        return x.new_empty(x.shape)
    plan, rows = _plan(edges, order, x.shape[-1]), x.detach().resolve_neg().reshape(-1, x.shape[-1])
    if weights is not None:
        weights = weights.detach().reshape(rows.shape)
        low, high = torch.stack(weights.aminmax()).tolist()
        if not 0 <= low <= high < torch.inf:
            raise ValueError(f"weights must be finite and nonnegative, but one is {high if low >= 0 else low}")
    exact = engine.is_exact(plan, x.device)
    if method == "exact" and not exact:
        if backend != "auto":
            raise ValueError(
                f"backend={backend!r} has no exact kernel for this poset; use method='dykstra' or backend='auto'"
            )
        on_host = None if weights is None else weights.cpu()
        return _project(x.cpu(), on_host, edges, order, nonnegative, method, "numba", max_rounds).to(x.device)
    rounds = max_rounds if method == "dykstra" or not exact else None
    return engine.project(plan, rows, weights, nonnegative, rounds).contiguous().view(x.shape)


def _blocks(fitted: Tensor, edges: Tensor | None, order: str, backend: str) -> Tensor:
    if not fitted.numel():
        return _blocks_shape(fitted)
    rows = fitted.detach().reshape(-1, fitted.shape[-1])
    return select_backend(backend, fitted.device).blocks(_plan(edges, order, rows.shape[1]), rows).view(fitted.shape)


def _project_shape(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape)


def _blocks_shape(fitted: Tensor, *_: Any) -> Tensor:
    return fitted.new_empty(fitted.shape, dtype=torch.int64)


def _project_batched(info: Any, dims: Any, x: Tensor, weights: Tensor | None, *rest: Any) -> tuple[Tensor, int]:
    def leading(tensor: Tensor, dim: int | None) -> Tensor:
        return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

    weights = None if weights is None else leading(weights, dims[1])
    return torch.ops.ndtorch.project(leading(x, dims[0]), weights, *rest), 0


def _blocks_batched(info: Any, dims: Any, fitted: Tensor, *rest: Any) -> tuple[Tensor, int]:
    return torch.ops.ndtorch.blocks(fitted.movedim(dims[0], 0), *rest), 0


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, weights, edges, ctx.order, ctx.nonnegative, _, ctx.backend, _ = inputs
    ctx.save_for_backward(None if weights is None else x, weights, edges, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """Each block of ties is the weighted mean of its inputs, unless it was clipped to zero."""
    x, weights, edges, fitted = ctx.saved_tensors
    label = torch.ops.ndtorch.blocks(fitted.detach(), edges, ctx.order, ctx.backend)
    if ctx.nonnegative:
        gradient = torch.where(fitted > 0, gradient, 0.0)
    if weights is None:
        return block_sums(gradient, label) / block_sums(torch.ones_like(gradient), label), *[None] * 7
    heaviest = weights.detach().amax(-1, keepdim=True)
    heaviest = torch.where(heaviest > 0, heaviest, 1.0)
    mass = (weights / heaviest).clamp_min(least_weight(weights.dtype))
    share = block_sums(gradient, label) / block_sums(mass, label)
    weighed = block_sums(weights.detach(), label) > 0
    return share * mass, torch.where(weighed, share * (x - fitted) / heaviest, 0.0), *[None] * 6


class _Transformable(torch.autograd.Function):
    """The operator again, because `torch.func.grad` does not accept an operator's own autograd rule."""

    generate_vmap_rule = True
    setup_context = staticmethod(_save)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return torch.ops.ndtorch.project(*arguments)


for _name, _real, _shape, _batched in (
    ("project", _project, _project_shape, _project_batched),
    ("blocks", _blocks, _blocks_shape, _blocks_batched),
):
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"ndtorch::{_name}", _shape, lib=_library)
    torch.library.register_vmap(f"ndtorch::{_name}", _batched, lib=_library)
torch.library.register_autograd("ndtorch::project", _backward, setup_context=_save, lib=_library)
