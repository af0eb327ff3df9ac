"""`Backend` on numba kernels: hand them NumPy views, and estimate their work in nanoseconds."""

import numpy as np
import torch
from torch import Tensor

from ..._base.types import Array
from ..._orders.plan import Plan, plan_of
from ..base import Backend, Move, Quadratic
from . import cells, contractions, short
from .projectors import program_of
from .rows import label_blocks, project_rows
from .runtime import run
from .small import SmallLeastSquares
from .sweep import update_factor

_COST_PER_ELEMENT = {"free": 1, "chain": 10, "unimodal": 60, "forest": 30, "graph": 60}
_CACHED_ELEMENTS = 2048  # of a factor, per chunk of an unordered mode


def _array(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy()


def _optional(tensor: Tensor | None, like: Array) -> Array:
    """An empty array stands for None, so that a kernel is compiled once for both."""
    return np.empty((0,) * like.ndim, like.dtype) if tensor is None else _array(tensor)


class NumbaBackend(Backend):
    name = "numba"
    on_host = True
    small_least_squares = SmallLeastSquares

    def is_exact(self, plan: Plan, device: torch.device) -> bool:
        return True

    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        return self.project(plan_of("increasing", rows.shape[1]), rows, weights, False)

    def project(
        self, plan: Plan, rows: Tensor, weights: Tensor | None, nonnegative: bool, rounds: int | None = None
    ) -> Tensor:
        if rounds is not None and plan.kind in ("forest", "graph"):
            return super().project(plan, rows, weights, nonnegative, rounds)
        values = _array(rows)
        out = torch.empty_like(rows, memory_format=torch.contiguous_format)
        if plan.kind == "chain" and weights is None and plan.size <= short.LONGEST and len(values) >= 16 * short.LANES:
            settings = (float(plan.sign), 0.0 if nonnegative else -np.inf)
            run(short.project_short, -(-len(values) // short.LANES), 4 * values.size, values, *settings, out.numpy())
            return out
        cost = values.size * _COST_PER_ELEMENT[plan.kind]
        arguments = (values, _optional(weights, values), program_of(plan), nonnegative, out.numpy())
        run(project_rows, len(values), cost, *arguments)
        return out

    def into_cone(self, plan: Plan, columns: Tensor, weights: Tensor | None, duals: Tensor | None = None) -> Tensor:
        weights = None if weights is None or weights.shape[-1] == 1 else weights.flatten(0, -2)
        return self.project(plan, columns.flatten(0, -2), weights, True).view(columns.shape)

    def blocks(self, plan: Plan, fitted: Tensor) -> Tensor:
        out = np.empty(fitted.shape, np.int64)
        run(label_blocks, len(out), 10 * out.size, _array(fitted), plan.edges.copy(), out)
        return torch.from_numpy(out)

    def update(
        self, plan: Plan, factor: Tensor, model: Quadratic, step: Tensor, duals: Tensor, move: Move
    ) -> tuple[Tensor, Tensor, Tensor]:
        old, push = _array(factor), move.before or move.after
        restarts, rank, size = old.shape
        chunks = -(-size // max(64, _CACHED_ELEMENTS // rank)) if plan.kind == "free" else 1
        new, value = np.empty_like(old), np.empty((restarts, chunks))
        solved = new if move.after is None and move.lower is None else np.empty_like(old)
        cost = old.size * (move.sweeps + 1) * (0.3 * rank + _COST_PER_ELEMENT[plan.kind])
        damping = _array(step)
        given = (old, _array(model.gradient), _array(model.curvature), model.per_row, damping, move.sweeps)
        pushed = (old, damping) if push is None else (_array(push.previous), _array(push.momentum))
        rest = (move.before is not None, move.after is not None, _optional(move.lower, old), program_of(plan))
        run(update_factor, value.size, cost, *given, *pushed, *rest, new, solved, value)
        return torch.from_numpy(new), torch.from_numpy(solved), torch.from_numpy(np.add.reduce(value, 1))

    def divergence(self, beta: float, data: Tensor, weights: Tensor | None, model: Tensor) -> Tensor:
        values = _array(data)
        sums = np.empty((len(model), -(-len(values) // cells.CHUNK)))
        arguments = (values, _optional(weights, values), _array(model), sums.ravel())
        if beta == 2:
            run(cells.sum_squares, sums.size, 0.7 * model.numel(), *arguments)
        else:
            run(cells.sum_divergence, sums.size, 10 * model.numel(), *arguments, beta)
        return torch.from_numpy(sums.sum(1))

    def cell_terms(
        self, beta: float, data: Tensor, weights: Tensor | None, model: Tensor, majorant: bool
    ) -> tuple[Tensor, Tensor]:
        values, model = _array(data), model.contiguous()
        second = torch.empty_like(model)
        tasks, cost = len(model) * -(-len(values) // cells.CHUNK), model.numel() * (3 if beta in (0, 1, 2) else 25)
        arguments = (values, _optional(weights, values), model.numpy(), second.numpy(), beta, majorant)
        run(cells.write_terms, tasks, cost, *arguments)
        return model, second

    def fold(self, partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
        groups, width, length = partial.shape
        outer, inner = before.shape[-1], after.shape[-1]
        size, cost = length // (outer * inner), 0.5 * partial.numel()
        values = partial.numpy()
        out = np.empty((groups, width, size), values.dtype)
        if values.flags.c_contiguous:
            columns = groups * width
            sides = (_array(before).reshape(columns, outer), _array(after).reshape(columns, inner))
            values = values.reshape(columns, outer, size, inner)
            run(contractions.fold_width_first, columns, cost, values, *sides, out.reshape(columns, size))
        else:
            values, left, right = (np.ascontiguousarray(x.numpy().swapaxes(1, 2)) for x in (partial, before, after))
            values = values.reshape(groups, outer, size, inner, width)
            run(contractions.fold_width_last, groups * size, cost, values, left, right, out)
        return torch.from_numpy(out)

    def sparse_model(self, rows: Tensor, indices: Tensor) -> Tensor:
        out = rows.new_empty((len(rows), indices.shape[1]))
        run(contractions.sparse_model, out.shape[1], 20 * out.numel(), _array(rows), _array(indices), out.numpy())
        return out

    def sparse_contract(
        self, rows: Tensor, indices: Tensor, values: Tensor, mode: int, first: int, out: Tensor, paired: bool
    ) -> None:
        lanes = 1 << (-(-torch.get_num_threads() // len(rows)) - 1).bit_length()
        cost = len(rows) * indices.shape[1] * (20 + out.shape[2])
        arguments = (_array(rows), _array(indices), _array(values), mode, first, lanes, paired, out.numpy())
        run(contractions.sparse_contract, len(rows) * lanes, cost, *arguments)
