"""Tiny inputs for each kernel, with the constants of a real call, on which to check it against the portable code."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._losses import Loss
from ..._orders.cone import Cone
from ..._orders.constraints import plan_of
from ..._orders.poset import Poset
from ..interface import Block, Csr, Quadratic, Second
from ..portable import packed

_CHAINS_AND_A_STAR = Poset(9, [(0, leaf) for leaf in range(1, 7)] + [(1, 7), (2, 7), (7, 8)])


def variant(method: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """What decides which binary a call runs."""

    def constants(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.dtype, value.device, value.shape[1] if value.ndim == 3 else None
        if isinstance(value, Block | Csr):
            return value.values.dtype, value.weights is None, getattr(value, "zeros", None)
        if isinstance(value, Cone):
            return value.plan.direction, value.signed
        if isinstance(value, list):
            return tuple(map(constants, value[:1]))
        if isinstance(value, Loss):
            return value.formula and value.formula.name, value.degree
        return value if isinstance(value, bool | Second | None) else getattr(value, "per_row", None)

    return method, *map(constants, arguments)


def probe(method: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Arguments for the same method and variant."""
    generator = np.random.default_rng(0)

    def draw(like: Tensor, *shape: int) -> Tensor:
        return torch.from_numpy(0.5 + generator.random(shape)).to(like)

    def factor(like: Tensor, size: int) -> Tensor:
        return draw(like, 2, like.shape[1], size)

    if method == "chains":
        rows, weights = arguments
        return draw(rows, 3, 37), None if weights is None else draw(rows, 3, 37)
    if method == "dykstra":
        return plan_of(_CHAINS_AND_A_STAR, 9), draw(arguments[1], 2, 9), draw(arguments[1], 2, 9) / 1.5, 2000
    if method == "sweep":
        cone, like, _, model, _ = arguments
        order = {0: None, 1: "increasing", -1: "decreasing"}[cone.plan.direction]
        rows, start = factor(like, 5) - 1, factor(like, 7)
        gram = rows @ rows.mT + torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
        curvature = packed.pack(gram).unsqueeze(-1) * draw(like, 7) if model.per_row else gram
        quadratic = Quadratic(factor(like, 7) - 1, curvature, model.per_row)
        return Cone(plan_of(order, 7), cone.signed), start, start, quadratic, 1

    def datum(like: Tensor, *shape: int) -> Tensor:
        return draw(like, *shape) / 2  # in every loss's domain

    def tiny(value: Any) -> Any:
        if isinstance(value, Block):
            weights = None if value.weights is None else draw(value.weights, 3, 2, 5)
            return Block(datum(value.values, 3, 2, 5), weights, 0.5)
        if isinstance(value, Csr):
            starts, others = (
                value.starts.new_tensor([0, 4, 4, 6]),
                value.others.new_tensor([[0, 1, 1, 0, 1, 0], [2, 3, 6, 4, 5, 2]]),
            )
            weights = None if value.weights is None else draw(value.weights, 6)
            return Csr(starts, others, datum(value.values, 6), weights, value.zeros)
        if isinstance(value, list):
            like = next(each for each in (*value, *arguments) if isinstance(each, Tensor))
            return [factor(like, size) for size in ((3, 2, 5) if method.startswith("dense") else (2, 5))]
        return factor(value, 3) if isinstance(value, Tensor) else value

    return tuple(map(tiny, arguments))
