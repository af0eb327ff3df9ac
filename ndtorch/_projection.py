"""The projection as torch operators, and its derivatives.

The operators work along the last dimension. A poset travels as its edges, and a curve as its coordinates, so
 a traced graph is complete.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._backends import host_backend, select_backend
from ._backends.interface import least_weight
from ._backends.native.engine import engine
from ._backends.portable.blocks import block_sums
from ._faces import movement_on_face
from ._orders.constraints import Order, ResolvedOrder, UnimodalAlong, plan_of
from ._orders.curve import CURVATURES, Curve, parse_curve
from ._orders.plan import Plan, plan_of_edges
from ._orders.poset import Poset

MAX_ROUNDS = 20_000
_FEW_ELEMENTS = 1 << 18  # so few take the host's exact kernels less time than a device would need for its launches


class Method(NamedTuple):
    nonnegative: bool = True
    method: str = "auto"
    backend: str = "auto"
    max_rounds: int = MAX_ROUNDS


def operator_order(order: Order) -> tuple[Tensor | None, str]:
    """An order as the operators take it."""
    if isinstance(order, Curve):
        return order._for_operators()
    return (order._edges, "poset") if isinstance(order, Poset) else (None, order or "free")


def is_curve(order: str) -> bool:
    """For an order as the operators take it."""
    return order.startswith("curve:") or order in CURVATURES


def along_order(
    projection: Callable[..., Tensor], x: Tensor, weights: Tensor | None, order: ResolvedOrder, how: Method
) -> Tensor:
    """Call a function with the arguments of the operator `ndtorch::project`."""
    if not isinstance(order, UnimodalAlong):
        return projection(x, weights, *operator_order(order), *how)
    path = torch.tensor(order.path, device=x.device)
    fitted = projection(x[..., path], None if weights is None else weights[..., path], None, "unimodal", *how)
    return fitted[..., path.argsort()]


def differentiable_projection(
    x: Tensor,
    weights: Tensor | None,
    edges: Tensor | None,
    order: str,
    nonnegative: bool,
    method: str,
    backend: str,
    max_rounds: int,
) -> Tensor:
    """Near `x`, each block of ties is the weighted mean of its inputs, unless it was clipped to zero.

    Adding those means less their own values changes no bit, and gives torch every derivative in every mode.
    """
    plain_weights = None if weights is None else weights.detach()
    fitted = torch.ops.ndtorch.isotonic(
        x.detach(), plain_weights, edges, order, nonnegative, method, backend, max_rounds
    )
    wants_gradient = torch.is_grad_enabled() and (x.requires_grad or (weights is not None and weights.requires_grad))
    if not (wants_gradient or is_transformed()) or not x.numel():
        return fitted
    if is_curve(order):
        # The compiler's first stage cannot trace a function with a forward-mode rule, so there it is an operator.
        on_face: Any = torch.ops.ndtorch.movement_on_face if torch.compiler.is_compiling() else movement_on_face
        return fitted + on_face(x, weights, fitted, edges, order, nonnegative)
    label = torch.ops.ndtorch.blocks(fitted, edges, order, backend)
    if weights is None:
        return fitted + mean_of_blocks(x - x.detach(), fitted, label, nonnegative)
    heaviest = weights.detach().amax(-1, keepdim=True)
    mass = weights / torch.where(heaviest > 0, heaviest, 1.0)
    weighed = block_sums(mass.detach(), label) > 0
    mass = torch.where(weighed, mass, 0.0) + torch.where(weighed, (mass.detach() == 0) * least_weight(x.dtype), 1.0).to(
        x.dtype
    )
    residual = torch.where(fitted.isfinite(), x - fitted, 0.0)
    means = block_sums(mass * residual, label) / block_sums(mass, label)
    movement = (means - means.detach()).nan_to_num(0.0)
    return fitted + (torch.where(fitted > 0, movement, 0.0) if nonnegative else movement)


def is_transformed() -> bool:
    """Whether the caller is being compiled, or is under forward-mode differentiation or a transform of torch.func."""
    return (
        torch.compiler.is_compiling() or forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()
    )


def mean_of_blocks(change: Tensor, fitted: Tensor, label: Tensor, nonnegative: bool) -> Tensor:
    """The unweighted projection's derivative at `fitted`, applied to a change."""
    means = block_sums(change, label) / block_sums(torch.ones_like(fitted, dtype=change.dtype), label)
    return torch.where(fitted > 0, means, 0.0) if nonnegative else means


def plan_of_operator(edges: Tensor | None, order: str, size: int) -> Plan:
    if order.startswith("curve:"):
        return parse_curve(order.removeprefix("curve:"), edges)._plan(size)
    if edges is None:
        return plan_of(None if order == "free" else order, size)
    return plan_of_edges(size, edges.cpu().numpy().tobytes())


def _isotonic(
    x: Tensor,
    weights: Tensor | None,
    edges: Tensor | None,
    order: str,
    nonnegative: bool,
    method: str,
    backend: str,
    max_rounds: int,
) -> Tensor:
    chosen = select_backend(backend, x.device)
    if not x.numel():
        return x.new_empty(x.shape)
    plan, rows = plan_of_operator(edges, order, x.shape[-1]), x.resolve_neg().reshape(-1, x.shape[-1])
    if weights is not None:
        weights = weights.reshape(rows.shape)
        low, high = torch.stack(weights.aminmax()).tolist()
        if not 0 <= low <= high < torch.inf:
            raise ValueError(f"weights must be finite and nonnegative, but one is {high if low >= 0 else low}")
    exact = chosen.is_exact(plan, x.device)
    if method == "exact" and not exact and plan.has_cover and backend != "auto":
        raise ValueError(
            f"backend={backend!r} has no exact kernel for this poset; use method='dykstra' or backend='auto'"
        )
    if not exact and (method == "exact" or not plan.has_cover or (method == "auto" and x.numel() <= _FEW_ELEMENTS)):
        fitted = host_backend().project(plan, rows.cpu(), None if weights is None else weights.cpu(), nonnegative)
        return fitted.view(x.shape).to(x.device)
    rounds = max_rounds if method == "dykstra" or not exact else None
    return chosen.project(plan, rows, weights, nonnegative, rounds).contiguous().view(x.shape)


def _blocks(fitted: Tensor, edges: Tensor | None, order: str, backend: str) -> Tensor:
    """For each element of projected fibres, the first position of its block of ties."""
    if not fitted.numel():
        return integers_like(fitted)
    rows = fitted.detach().reshape(-1, fitted.shape[-1])
    plan = plan_of_operator(edges, order, rows.shape[1])
    return select_backend(backend, fitted.device).blocks(plan, rows).view(fitted.shape)


def _on_face(
    vector: Tensor, weights: Tensor | None, x: Tensor, at: Tensor | None, order: str, nonnegative: bool
) -> Tensor:
    def on_host(tensor: Tensor) -> Any:
        return tensor.detach().resolve_neg().reshape(-1, x.shape[-1]).cpu().double().contiguous().numpy()

    projector, out = plan_of_operator(at, order, x.shape[-1]).projector, np.empty(vector.shape)
    assert projector
    given = None if weights is None else on_host(weights)
    engine().solve_on_face(projector, on_host(x), given, nonnegative, on_host(vector), out.reshape(-1, x.shape[-1]))
    return torch.from_numpy(out).to(vector.dtype).to(vector.device)


def reals_like(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape)


def integers_like(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape, dtype=torch.int64)


_library = torch.library.Library("ndtorch", "FRAGMENT")


def define_operator(
    name: str, schema: str, function: Callable[..., Tensor], like: Callable[..., Tensor] | None, mapped: int
) -> None:
    """An operator whose first `mapped` arguments are tensors with any leading dimensions.

    `like` gives the shape of its result, which has no derivative. Without it, torch looks into the function.
    """

    def batched(info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, int]:
        def leading(tensor: Tensor | None, dim: int | None) -> Tensor | None:
            if tensor is None:
                return None
            return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

        return getattr(torch.ops.ndtorch, name)(*map(leading, arguments[:mapped], dims), *arguments[mapped:]), 0

    _library.define(name + schema)
    _library.impl(name, function, "CompositeExplicitAutograd" if like else "CompositeImplicitAutograd")
    if like:
        torch.library.register_fake(f"ndtorch::{name}", like, lib=_library)
    torch.library.register_vmap(f"ndtorch::{name}", batched, lib=_library)


_SCHEMA = (
    "(Tensor x, Tensor? weights, Tensor? edges, str order, bool nonnegative, str method, str backend, int max_rounds)"
    " -> Tensor"
)
define_operator("isotonic", _SCHEMA, _isotonic, reals_like, 2)
define_operator("project", _SCHEMA, differentiable_projection, None, 2)
define_operator("blocks", "(Tensor fitted, Tensor? edges, str order, str backend) -> Tensor", _blocks, integers_like, 1)
define_operator(
    "on_face",
    "(Tensor vector, Tensor? weights, Tensor x, Tensor? at, str order, bool nonnegative) -> Tensor",
    _on_face,
    reals_like,
    3,
)
define_operator(
    "movement_on_face",
    "(Tensor x, Tensor? weights, Tensor fitted, Tensor? at, str order, bool nonnegative) -> Tensor",
    movement_on_face,
    None,
    3,
)
