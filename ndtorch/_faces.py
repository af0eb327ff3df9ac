"""The derivatives of a projection onto a curve, whose faces are not blocks of ties. `_projection` has the operator."""

from typing import Any

import torch
from torch import Tensor

from ._backends.interface import least_weight


def movement_on_face(
    x: Tensor, weights: Tensor | None, fitted: Tensor, at: Tensor | None, order: str, nonnegative: bool
) -> Tensor:
    """Zero, with the derivatives of a curve: near `x`, it is the weighted least-squares fit within its face."""
    residual = torch.where(fitted.isfinite(), x - fitted, 0.0)
    if weights is not None:
        heaviest = weights.detach().amax(-1, keepdim=True)
        weights = weights / torch.where(heaviest > 0, heaviest, 1.0)
        weights = weights + (weights.detach() == 0) * least_weight(x.dtype)
    moved = solve_on_face(
        residual if weights is None else weights * residual, weights, x.detach(), at, order, nonnegative
    )
    return (moved - moved.detach()).nan_to_num(0.0)


class _OnFace(torch.autograd.Function):
    """S v, where S = N (N' W N)^-1 N', and N spans the face on which the projection of `x` lies.

    S is symmetric, and changes with the weights by -S dW S.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        vector: Tensor, weights: Tensor | None, x: Tensor, at: Tensor | None, order: str, nonnegative: bool
    ) -> Tensor:
        return torch.ops.ndtorch.on_face(vector, weights, x, at, order, nonnegative)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.settings = inputs[4:]
        ctx.save_for_backward(output, *inputs[1:4])
        ctx.save_for_forward(output, *inputs[1:4])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        solved, weights, *rest = ctx.saved_tensors
        back = _OnFace.apply(gradient, weights, *rest, *ctx.settings)
        return back, None if weights is None else -back * solved, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, weights_change: Tensor | None, *_: Any) -> Tensor:
        solved, *rest = ctx.saved_tensors
        return _OnFace.apply(
            change if weights_change is None else change - weights_change * solved, *rest, *ctx.settings
        )


def solve_on_face(
    vector: Tensor, weights: Tensor | None, x: Tensor, at: Tensor | None, order: str, nonnegative: bool
) -> Tensor:
    return _OnFace.apply(vector, weights, x, at, order, nonnegative)
