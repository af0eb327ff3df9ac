"""`Backend` on numba kernels: hand them NumPy views, and estimate their work in nanoseconds."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._base.types import Array
from ..._orders.cone import Cone
from ..._orders.plan import Plan, plan_of
from ..interface import Block, CellLoss, Move, Quadratic, Segments, Sorting, Update, WeightedRoute
from ..portable.backend import Backend
from . import contractions, projectors, short, sweep
from .contractions import array_of, optional
from .head_start import HeadStart
from .rows import label_blocks, project_rows
from .small import SmallLeastSquares
from .sorting import counting_sort
from .threads import run
from .vectors import LANES
from .weighted import WeightedLeastSquares

_COST_PER_ELEMENT = {"free": 1, "chain": 10, "unimodal": 60, "forest": 30, "graph": 60}
_CACHED_ELEMENTS = 2048  # of a factor, per chunk of an unordered mode
_FEW_TO_SORT = 1 << 14  # not worth loading a kernel for
_FEW_SQUARES = 1 << 15  # a Gaussian loss over so few cells and restarts is not worth loading a kernel for


class NumbaBackend(Backend):
    name = "numba"
    on_host = True
    small_least_squares = SmallLeastSquares
    weighted_least_squares = WeightedRoute(WeightedLeastSquares.bytes_needed, WeightedLeastSquares)

    def __init__(self) -> None:
        super().__init__(lambda: self)
        self._head_start = HeadStart()

    def expect_fit(self, cones: Sequence[Cone], dtype: torch.dtype) -> None:
        self._head_start.begin(dtype)
        for cone in cones:
            projectors.program_of(cone.plan)

    def elementwise(self, function: Callable[..., Sequence], *vectors: Tensor) -> list[Tensor]:
        with np.errstate(all="ignore"):  # on vectors this short, NumPy's calls cost a fifth of torch's
            return [torch.from_numpy(each) for each in function(np, *(vector.numpy() for vector in vectors))]

    def may_hold(self, condition: Tensor) -> bool:
        return bool(condition.numpy().any())

    def is_exact(self, plan: Plan, device: torch.device) -> bool:
        return True

    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        return self.project(plan_of("increasing", rows.shape[1]), rows, weights, False)

    def project(
        self, plan: Plan, rows: Tensor, weights: Tensor | None, nonnegative: bool, rounds: int | None = None
    ) -> Tensor:
        if rounds is not None and plan.kind in ("forest", "graph"):
            return super().project(plan, rows, weights, nonnegative, rounds)
        values = array_of(rows)
        out = torch.empty_like(rows, memory_format=torch.contiguous_format)
        if plan.kind == "chain" and weights is None and plan.size <= short.LONGEST and len(values) >= short.FEWEST:
            settings = (float(plan.sign), 0.0 if nonnegative else -np.inf)
            run(short.project_short, -(-len(values) // LANES), 4 * values.size, values, *settings, out.numpy())
            return out
        cost = values.size * _COST_PER_ELEMENT[plan.kind]
        arguments = (values, optional(weights, values), projectors.program_of(plan), nonnegative, out.numpy())
        run(project_rows, len(values), cost, *arguments)
        return out

    def blocks(self, plan: Plan, fitted: Tensor) -> Tensor:
        out = np.empty(fitted.shape, np.int64)
        run(label_blocks, len(out), 10 * out.size, array_of(fitted), plan.edges.copy(), out)
        return torch.from_numpy(out)

    def _into_cone(self, cone: Cone, columns: Tensor, weights: Tensor | None) -> Tensor:
        flat_weights = None if weights is None else weights.flatten(0, -2)
        fitted = self.project(cone.plan, columns.flatten(0, -2), flat_weights, not cone.signed).view(columns.shape)
        if known := len(cone.rays):
            rays = torch.from_numpy(cone.rays)
            weighted = rays if weights is None else rays * weights[:, :known]
            lengths = (weighted * columns[:, :known]).sum(-1) / (weighted * rays).sum(-1)
            fitted[:, :known] = lengths.nan_to_num(0.0).clamp_min(0).unsqueeze(-1) * rays
        return fitted

    def update(self, cone: Cone, factor: Tensor, model: Quadratic, move: Move) -> Update:
        old, step, push = array_of(factor), array_of(move.step), move.before or move.after
        restarts, rank, size = old.shape
        separable = cone.plan.kind == "free" and not len(cone.rays)
        chunks = -(-size // max(64, _CACHED_ELEMENTS // rank)) if separable else 1
        new: Array = np.empty_like(old)
        solved = new if move.after is None and move.lower is None else np.empty_like(old)
        values = np.empty((restarts, chunks))
        previous, momentum = (old, step) if push is None else map(array_of, push)
        pushes = move.before is not None, move.after is not None
        program = projectors.program_of(cone.plan)
        self._head_start.finish()
        run(
            sweep.update_factor,
            values.size,
            old.size * (move.sweeps + 1) * (0.3 * rank + _COST_PER_ELEMENT[cone.plan.kind]),
            projectors.Cone(program, -np.inf if cone.signed else 0.0, cone.rays),
            old,
            sweep.Quadratic(array_of(model.gradient), array_of(model.curvature), model.per_row),
            sweep.Move(move.sweeps, step, previous, momentum, *pushes, optional(move.lower, old)),
            sweep.Result(new, solved, values),
        )
        return Update(torch.from_numpy(new), torch.from_numpy(solved), torch.from_numpy(np.add.reduce(values, 1)))

    def sorting(self, index: Tensor, size: int) -> Sorting:
        return super().sorting(index, size) if len(index) <= _FEW_TO_SORT else counting_sort(index, size)

    def fuses(self, loss: CellLoss) -> bool:
        return loss.beta is not None

    def fold(self, partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return contractions.fold(partial, before, after)

    def dense_loss(self, loss: CellLoss, block: Block, factors: Sequence[Tensor]) -> Tensor:
        if loss.beta is None or (loss.beta == 2 and len(factors[0]) * block.values.numel() <= _FEW_SQUARES):
            return super().dense_loss(loss, block, factors)
        return contractions.dense_loss(loss.beta, block, factors)

    def dense_terms(
        self, loss: CellLoss, block: Block, factors: Sequence[Tensor], majorant: bool
    ) -> tuple[Tensor, Tensor]:
        if loss.beta is None:
            return super().dense_terms(loss, block, factors, majorant)
        return contractions.dense_terms(loss.beta, block, factors, majorant)

    def listed_mttkrp(self, cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        return contractions.listed_mttkrp(cells, factor, others)

    def listed_loss(self, loss: CellLoss, cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        if loss.beta is None:
            return super().listed_loss(loss, cells, factor, others)
        return contractions.listed_loss(loss.beta, cells, factor, others)

    def listed_terms(
        self, loss: CellLoss, cells: Segments, factor: Tensor, others: Sequence[Tensor], majorant: bool
    ) -> tuple[Tensor, Tensor]:
        if loss.beta is None:
            return super().listed_terms(loss, cells, factor, others, majorant)
        return contractions.listed_terms(loss.beta, cells, factor, others, majorant)
