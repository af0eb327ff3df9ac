"""Tiny inputs for each kernel, with the constants of a real call, on which to check it against the portable code."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._losses import Loss
from ..._orders.cone import Cone
from ..._orders.constraints import plan_of
from ..._orders.poset import Poset
from ..interface import Block, Csr, Extrapolation, Move, Quadratic, Second
from ..portable import packed

_CHAINS_AND_A_STAR = Poset(9, [(0, leaf) for leaf in range(1, 7)] + [(1, 7), (2, 7), (7, 8)])


def variant(method: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """What decides which binary a call runs."""

    def constants(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.dtype, value.device, value.shape[1] if value.ndim == 3 else None
        if isinstance(value, Block | Csr):
            return value.values.dtype, value.weights is None, getattr(value, "zeros", None)
        if isinstance(value, Move):
            return value.before is None, value.after is None, value.lower is None
        if isinstance(value, Cone):
            return value.plan.direction, value.signed
        if isinstance(value, list):
            return len(value), *map(constants, value[:1])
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
    if method == "update_on_device":
        cone, like, model, move = arguments
        order = {0: None, 1: "increasing", -1: "decreasing"}[cone.plan.direction]
        rows, start = factor(like, 5) - 1, factor(like, 7)
        gram = rows @ rows.mT + torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
        curvature = packed.pack(gram).unsqueeze(-1) * draw(like, 7) if model.per_row else gram
        quadratic = Quadratic(factor(like, 7) - 1, curvature, model.per_row)
        onward, lower = (
            Extrapolation(factor(like, 7), draw(move.step, 2) / 2),
            None if move.lower is None else start / 2,
        )
        move = Move(1, draw(move.step, 2) / 2, move.before and onward, move.after and onward, lower)
        return Cone(plan_of(order, 7), cone.signed), start, quadratic, move

    def datum(like: Tensor, *shape: int) -> Tensor:
        return draw(like, *shape) / 2  # in every loss's domain

    def own(like: Tensor) -> Tensor:
        return factor(like, 3) / like.shape[1]  # so that the model is near one at any rank, and no link overflows

    def tiny(value: Any) -> Any:
        if isinstance(value, Block):
            weights = None if value.weights is None else draw(value.weights, 3, 2, 5)
            return Block(datum(value.values, 3, 2, 5), weights, 0.5)
        if isinstance(value, Csr):
            starts = value.starts.new_tensor([0, 4, 4, 6])
            others = torch.from_numpy(generator.integers(0, 2 * len(value.others) or 1, (len(value.others), 6)))
            weights = None if value.weights is None else draw(value.weights, 6)
            return Csr(starts, others.to(value.others), datum(value.values, 6), weights, value.zeros)
        if isinstance(value, list):
            sizes = (2, 5) if method.startswith("dense") else [2] * len(value)
            return [*map(own, value[: len(value) - len(sizes)]), *(factor(value[0], size) for size in sizes)]
        return own(value) if isinstance(value, Tensor) else value

    return tuple(map(tiny, arguments))
