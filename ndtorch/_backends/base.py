"""The backend interface, with its portable implementation in vectorised torch.

The other backends override what they have kernels for. Apart from `project`, no method waits for the device.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._orders.cover import Stage
from .._orders.plan import Plan
from .portable import blocks, cells, chain, dykstra, pairs, unimodal


class Quadratic(NamedTuple):
    """The model <gradient, d> + d' curvature d / 2 of the objective, for a change d of one factor.

    `gradient` is (restarts, rank, size). `curvature` is (restarts, rank, rank) if all rows share it, and
    (restarts, pairs, size) if `per_row`, packed as in `portable.pairs`.
    """

    gradient: Tensor
    curvature: Tensor
    per_row: bool

    def diagonal(self) -> Tensor:
        """(restarts, rank, size or 1)"""
        if self.per_row:
            return self.curvature[:, : self.gradient.shape[1]]
        return self.curvature.diagonal(dim1=1, dim2=2).unsqueeze(-1)

    def times(self, change: Tensor, column: int) -> Tensor:
        """One column of curvature @ change, as (restarts, size)."""
        if self.per_row:
            slots = pairs.slots(change.shape[1], change.device)[column]
            return (self.curvature.index_select(1, slots) * change).sum(1)
        return torch.bmm(self.curvature[:, column : column + 1], change)[:, 0]

    def value(self, change: Tensor) -> Tensor:
        if not self.per_row:
            return (change * torch.baddbmm(self.gradient, self.curvature, change, alpha=0.5)).sum((1, 2))
        half = (self.curvature * pairs.products(change)).sum((1, 2))
        return half + (change * (self.gradient - 0.5 * self.diagonal() * change)).sum((1, 2))


class Push(NamedTuple):
    """An extrapolation away from an earlier factor, by each restart's momentum."""

    previous: Tensor
    momentum: Tensor

    def applied_to(self, factor: Tensor) -> Tensor:
        momentum = self.momentum.to(factor.dtype)[:, None, None]
        return torch.where(momentum > 0, factor + momentum * (factor - self.previous), factor)


class Move(NamedTuple):
    """Push the starting point, sweep, then push and raise the result, and project it. Each part is optional."""

    sweeps: int
    before: Push | None = None
    after: Push | None = None
    lower: Tensor | None = None


LeastSquares = Callable[[Sequence[Tensor], int], Quadratic]  # of the factors and a mode


def least_weight(dtype: torch.dtype) -> float:
    """What stands in for a weight or curvature of zero, where the others are of order one."""
    return 1e-60 if dtype == torch.float64 else 1e-24


class Backend:
    name = "torch"
    on_host = False  # whether reading a result is free
    # From a small, complete tensor, its unit and where to unfold it: a quicker way to its Gaussian quadratics.
    small_least_squares: Callable[[Tensor, float, int], LeastSquares] | None = None

    # Projection. Rows are (count, size), and weights have the same shape.

    def is_exact(self, plan: Plan, device: torch.device) -> bool:
        """Whether this backend projects onto the plan's cone without iterating."""
        return plan.kind in ("free", "chain", "unimodal") or plan.cover(device).disjoint

    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        """The nondecreasing regression of finite rows under positive weights."""
        return chain.isotonic(rows, weights)

    def dykstra_stage(self, stage: Stage, rows: Tensor, weights: Tensor, forces: Tensor) -> None:
        dykstra.stage_step(self.chains, stage, rows, weights, forces)

    def project(
        self, plan: Plan, rows: Tensor, weights: Tensor | None, nonnegative: bool, rounds: int | None = None
    ) -> Tensor:
        """The projection of any rows under nonnegative weights. A row that is not finite becomes NaN.

        `rounds` asks for Dykstra's method and limits it. It is needed unless `is_exact`.
        """
        finite = rows.isfinite().all(-1, keepdim=True)
        rows = torch.where(finite, rows, 0.0)
        if weights is not None:
            weights = (weights / weights.amax(-1, keepdim=True)).nan_to_num(0.0)
        if rounds is not None and plan.kind in ("forest", "graph"):
            fitted = dykstra.solve(self.dykstra_stage, plan, rows, weights, rounds)
        else:
            weights = None if weights is None else weights.clamp_min(least_weight(rows.dtype))
            fitted = self._isotonic(plan, rows, weights, nonnegative, None)
        return torch.where(finite, fitted.clamp_min(0) if nonnegative else fitted, torch.nan)

    def _isotonic(
        self, plan: Plan, rows: Tensor, weights: Tensor | None, nonnegative: bool, duals: Tensor | None
    ) -> Tensor:
        if plan.kind == "free":
            return rows
        if plan.kind == "chain":
            return self.chains(rows, weights) if plan.sign > 0 else -self.chains(-rows, weights)
        if plan.kind == "unimodal":
            return unimodal.regress(self.chains, plan.path_on(rows.device), rows, weights, nonnegative)
        return dykstra.approach(self.dykstra_stage, plan.cover(rows.device), rows, weights, duals)

    def blocks(self, plan: Plan, fitted: Tensor) -> Tensor:
        """For each element of projected rows, the first position of its block of ties."""
        return blocks.of_ties(plan, fitted)

    # One factor's update. Factors are (restarts, rank, size).

    def new_duals(self, plan: Plan, factor: Tensor) -> Tensor:
        """Memory that makes the next projection of each column a warm one: (restarts, rank, slots)."""
        slots = 0 if self.is_exact(plan, factor.device) else plan.cover(factor.device).slots
        return factor.new_zeros((*factor.shape[:2], slots))

    def metric(self, plan: Plan, curvature: Tensor) -> Tensor:
        """Projection weights, at least `curvature`. Larger ones shorten a step but keep its fixed points."""
        if not self.is_exact(plan, curvature.device):  # Dykstra's method stalls at a light element
            curvature = torch.maximum(curvature, 0.05 * curvature.mean(-1, keepdim=True))
        return curvature.clamp_min(least_weight(curvature.dtype))

    def into_cone(self, plan: Plan, columns: Tensor, weights: Tensor | None, duals: Tensor | None = None) -> Tensor:
        """Exactly feasible columns: their projection, or a few of Dykstra's rounds towards it."""
        rows = columns.flatten(0, -2)
        weights = None if weights is None or weights.shape[-1] == 1 else weights.flatten(0, -2)
        duals = duals.flatten(0, -2) if duals is not None and duals.shape[-1] else None
        return self._isotonic(plan, rows, weights, True, duals).clamp_min(0).reshape(columns.shape)

    def sweep(self, plan: Plan, factor: Tensor, start: Tensor, model: Quadratic, sweeps: int, duals: Tensor) -> Tensor:
        """From `start`, minimise the `model` around `factor` over each column in turn, `sweeps` times."""
        solved, change = start.clone(), start - factor
        weights = self.metric(plan, model.diagonal())
        for column in list(range(factor.shape[1])) * sweeps:
            slope = model.gradient[:, column] + model.times(change, column)
            target = solved[:, column] - slope / weights[:, column]
            solved[:, column] = self.into_cone(plan, target, weights[:, column], duals[:, column])
            change[:, column] = solved[:, column] - factor[:, column]
        return solved

    def update(
        self, plan: Plan, factor: Tensor, model: Quadratic, step: Tensor, duals: Tensor, move: Move
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Make a move, with the gradient scaled by `step`.

        Returns the new factor, the sweeps' own solution, and the value of `model` at the new factor.
        """
        new = solved = factor
        if move.sweeps:
            damped = model._replace(gradient=model.gradient * step.to(factor.dtype)[:, None, None])
            start = factor if move.before is None else move.before.applied_to(factor)
            new = solved = self.sweep(plan, factor, start, damped, move.sweeps, duals)
        if move.after is not None or move.lower is not None:
            new = new if move.after is None else move.after.applied_to(new)
            new = new if move.lower is None else torch.maximum(new, move.lower)
            new = self.into_cone(plan, new, self.metric(plan, model.diagonal()))
        return new, solved, model.value(new - factor)

    # Beta-divergence terms. Data and weights are (cells,), and the model is (restarts, cells).

    def divergence(self, beta: float, data: Tensor, weights: Tensor | None, model: Tensor) -> Tensor:
        """Each restart's weighted sum of divergences. May overwrite `model`."""
        return cells.total(cells.divergence(beta, data, model), weights)

    def cell_terms(
        self, beta: float, data: Tensor, weights: Tensor | None, model: Tensor, majorant: bool
    ) -> tuple[Tensor, Tensor]:
        """Weighted slope and curvature, or the multiplicative numerator and denominator. May reuse `model`."""
        first, second = cells.terms(beta, data, model, majorant)
        return cells.weigh(first, weights), cells.weigh(second, weights)

    # Contractions that are not plain matrix products.

    def fold(self, partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Contract (groups, width, a * size * b) with (groups, width, a) and (groups, width, b)."""
        partial = partial.unflatten(-1, (before.shape[-1], -1, after.shape[-1]))
        if before.shape[-1] == 1:
            return torch.einsum("gwnb,gwb->gwn", partial[:, :, 0], after * before)
        return torch.einsum("gwnb,gwb->gwn", torch.einsum("gwanb,gwa->gwnb", partial, before), after)

    def sparse_model(self, rows: Tensor, indices: Tensor) -> Tensor:
        """The model at listed cells, as (restarts, cells).

        `rows` stacks the factors of all modes as (restarts, rows, rank); `indices` (modes, cells) points into it.
        """
        return _row_product(rows, indices, -1).sum(-1)

    def sparse_contract(
        self, rows: Tensor, indices: Tensor, values: Tensor, mode: int, first: int, out: Tensor, paired: bool
    ) -> None:
        """Add each cell's value times its other modes' row product, or that row's pairs, to a row of `out`.

        `values` is (restarts or 1, cells), `out` is (restarts, size, width), and `first` is where `mode`
        begins in `rows`.
        """
        product = _row_product(rows, indices, mode)
        if paired:
            product = pairs.products(product.mT).mT
        out.index_add_(1, indices[mode] - first, product * values.unsqueeze(-1))


def _row_product(rows: Tensor, indices: Tensor, skip: int) -> Tensor:
    product = rows.new_ones((len(rows), indices.shape[1], rows.shape[2]))
    for mode, index in enumerate(indices):
        if mode != skip:
            product *= rows.index_select(1, index)
    return product
