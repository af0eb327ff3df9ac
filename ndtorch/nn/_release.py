"""The projection, with the steepest feasible descent in place of its gradient.

That is the descent direction's projection onto the tangent cone. To find it, distinct values are spread further apart
than the scaled gradient can move them. Projecting the moved values then pools or clips just those ties and zeros
that descent presses on.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends import host_backend, select_backend
from .._base.arrays import working_dtype
from .._base.precision import widest
from .._faces import solve_on_face
from .._orders.plan import Plan
from .._projection import MAX_ROUNDS, is_curve, is_transformed, mean_of_blocks, plan_of_operator


def _isotonic(x: Tensor, edges: Tensor | None, order: str, nonnegative: bool) -> Tensor:
    fitted = torch.ops.ndtorch.isotonic(
        x.to(working_dtype(x)), None, edges, order, nonnegative, "auto", "auto", MAX_ROUNDS
    )
    return fitted.to(x.dtype)


def _released(gradient: Tensor, fitted: Tensor, edges: Tensor | None, order: str, nonnegative: bool) -> Tensor:
    """In torch operations, which can be transformed and differentiated again."""
    fitted, derivative = fitted.detach(), gradient.to(widest(gradient.device))
    if is_curve(order):  # a short step down the derivative lands on the face that the descent runs along
        fitted = _isotonic(fitted.to(derivative.dtype), edges, order, nonnegative)
        size = fitted.abs().amax(-1, keepdim=True)
        reach = torch.finfo(gradient.dtype).eps ** 0.5 * torch.where(size > 0, size, 1.0)
        probe = fitted - reach * (derivative / derivative.abs().amax(-1, keepdim=True)).detach().nan_to_num(0.0)
        return solve_on_face(derivative, None, probe, edges, order, nonnegative).to(gradient.dtype)
    if order == "free":
        return torch.where((fitted > 0) | (gradient < 0), gradient, 0.0) if nonnegative else gradient
    ordered, ranks = (fitted, None) if order == "increasing" else fitted.sort(-1)
    steps = torch.nn.functional.pad(ordered[..., 1:] != ordered[..., :-1], (1, 0)).cumsum(-1)
    levels = (steps if ranks is None else steps.gather(-1, ranks.argsort(-1))) + (fitted > 0)
    steepest = torch.linalg.vector_norm(derivative.detach(), torch.inf, -1, keepdim=True)
    spread = 3 * levels
    moved = spread - (derivative.detach() / steepest).nan_to_num(0.0)
    if order == "increasing" and not torch.is_grad_enabled() and _is_plain(moved) and moved.numel():
        # No derivative of this is needed, and the rows need none of the operator's guards.
        probe = select_backend("auto", moved.device).chains(moved.reshape(-1, moved.shape[-1]), None).view(moved.shape)
        probe = probe.clamp_min_(0) if nonnegative else probe
        return torch.where(probe == moved, derivative, (spread - probe) * steepest).to(gradient.dtype)
    probe = _isotonic(moved, edges, order, nonnegative)
    label = torch.ops.ndtorch.blocks(probe, edges, order, "auto")
    return mean_of_blocks(derivative, probe, label, nonnegative).to(gradient.dtype)


def _is_plain(tensor: Tensor) -> bool:
    """Whether its values may be read: it is not being traced, transformed or faked."""
    is_watched = is_transformed() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0
    is_batched = not is_watched and torch._C._functorch.is_legacy_batchedtensor(tensor)
    return type(tensor) in (Tensor, torch.nn.Parameter) and not (tensor.is_meta or is_watched or is_batched)


class _Anywhere(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, edges: Tensor | None, order: str, nonnegative: bool) -> Tensor:
        return _isotonic(x, edges, order, nonnegative)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, edges, ctx.order, ctx.nonnegative = inputs
        ctx.save_for_backward(output, edges)
        ctx.save_for_forward(output, edges, x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        fitted, edges = ctx.saved_tensors
        return _released(gradient, fitted, edges, ctx.order, ctx.nonnegative), None, None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: None) -> Tensor:
        """The projection's own derivative: a direction of descent means nothing here."""
        fitted, edges, x = ctx.saved_tensors
        if is_curve(ctx.order):
            return solve_on_face(change, None, x.detach(), edges, ctx.order, ctx.nonnegative)
        label = torch.ops.ndtorch.blocks(fitted.detach().to(working_dtype(fitted)), edges, ctx.order, "auto")
        return mean_of_blocks(change, fitted.detach(), label, ctx.nonnegative)


class _OnTheHost(torch.autograd.Function):
    """The same for plain training on the CPU, where the time of a small module goes on calls and not on work."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, edges: Tensor | None, order: str, nonnegative: bool) -> Tensor:
        ctx.plan, ctx.settings = plan_of_operator(edges, order, x.shape[-1]), (edges, order, nonnegative)
        if ctx.plan.is_free and nonnegative:
            fitted = x.clamp_min(0)
        else:
            fitted = torch.from_numpy(_project_rows(ctx.plan, x.detach().numpy(), nonnegative))
        ctx.save_for_backward(fitted)
        return fitted

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        (fitted,), nonnegative = ctx.saved_tensors, ctx.settings[-1]
        if torch.is_grad_enabled() or is_transformed() or torch._C._functorch.is_legacy_batchedtensor(gradient):
            return _released(gradient, fitted, *ctx.settings), None, None, None
        values, derivative = fitted.detach().numpy(), gradient.resolve_neg().numpy()
        if ctx.plan.is_free:
            released = np.where((values > 0) | (derivative < 0), derivative, 0) if nonnegative else derivative
            return torch.from_numpy(released), None, None, None
        if ctx.plan.direction == 1:  # ties are neighbours
            levels = (values > 0).astype(np.int64)
            levels[..., 1:] += (values[..., 1:] != values[..., :-1]).cumsum(-1)
        else:
            levels = np.searchsorted(np.sort(values, None), values) + (values > 0)
        scale = float(abs(derivative).max()) or 1.0
        moved = 3.0 * levels - derivative / scale
        probe = _project_rows(ctx.plan, moved, nonnegative)
        released = np.where(probe == moved, derivative, (3.0 * levels - probe) * scale)
        return torch.from_numpy(released.astype(derivative.dtype)), None, None, None


def _project_rows(plan: Plan, array: np.ndarray, nonnegative: bool) -> np.ndarray:
    rows = torch.from_numpy(np.ascontiguousarray(array).reshape(-1, plan.size))
    return host_backend().project(plan, rows, None, nonnegative).numpy().reshape(array.shape)


_MOST_ON_THE_HOST = 1 << 12  # elements; beyond them the quick way would lose precision, and gain nothing


@torch.compiler.allow_in_graph  # the compiler's first stage cannot trace a function that has a forward-mode rule
def project_and_release(x: Tensor, _: None, edges: Tensor | None, order: str, nonnegative: bool, *__: Any) -> Tensor:
    """It takes the arguments of the operator `ndtorch::project`, and ignores its weights and method."""
    is_quick = (
        x.is_cpu
        and _is_plain(x)
        and x.dtype in (torch.float32, torch.float64)
        and 0 < x.numel() <= _MOST_ON_THE_HOST * (16 if order in ("increasing", "free") else 1)
        and not is_curve(order)
    )
    return (_OnTheHost if is_quick else _Anywhere).apply(x, edges, order, nonnegative)
