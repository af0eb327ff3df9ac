"""The backend interface, with its portable implementation in vectorised torch.

The other backends override what they have kernels for.
"""

import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._base.transfer import to_device, to_host
from ..._losses import Loss
from ..._orders.cone import Cone
from ..._orders.plan import Plan
from ..interface import Block, Csr, Move, Quadratic, Second, Sorting, Update, least_weight
from . import blocks, chain, contractions, dykstra, unimodal


class Backend:
    name = "torch"
    on_host = False  # whether reading a result is free
    runs_whole_iterations = False  # whether the compiled core can take over the loop

    def __init__(self, host: Callable[[], "Backend"]) -> None:
        """`host` gives the backend that has exact kernels for every cone, on the CPU."""
        self._host = host

    def in_float32(self) -> "Backend":
        """The one whose contractions of float32 tensors also compute in float32."""
        return self

    # Projection. Rows are (count, size), and weights have the same shape.

    def is_exact(self, plan: Plan, device: torch.device) -> bool:
        """Whether this backend projects onto the plan's cone without iterating."""
        return plan.is_exact_in_torch(device)

    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        """The nondecreasing regression of finite rows under positive weights."""
        return chain.isotonic(rows, weights)

    def dykstra(self, plan: Plan, rows: Tensor, weights: Tensor | None, rounds: int) -> dykstra.Solution:
        return dykstra.solve(self.chains, plan, rows, weights, rounds)

    def project(
        self, plan: Plan, rows: Tensor, weights: Tensor | None, nonnegative: bool, rounds: int | None = None
    ) -> Tensor:
        """The projection of any rows under nonnegative weights. A row that is not finite becomes NaN.

        `rounds` asks for Dykstra's method and limits it. It is needed unless `is_exact`.
        """
        peak = torch.linalg.vector_norm(rows, torch.inf, -1, keepdim=True)
        headroom = 2.0**-40  # a power of two, so that scaling is exact; without it, sums could overflow
        scale = (peak * 0).add_(1)  # NaN for a row that is not finite
        scale.masked_fill_((peak * scale) > headroom * torch.finfo(rows.dtype).max, headroom)
        rows = (rows * scale).nan_to_num_(0.0)
        if weights is not None:
            weights = (weights / weights.amax(-1, keepdim=True)).nan_to_num_(0.0)
        if rounds is not None and plan.has_cover:
            fitted = dykstra.checked(self.dykstra(plan, rows, weights, rounds), rounds)
        else:
            weights = None if weights is None else weights.clamp_min_(least_weight(rows.dtype))
            fitted = self._isotonic(plan, rows, weights, nonnegative)
        return (fitted.clamp_min_(0) if nonnegative else fitted).div_(scale)

    def _isotonic(self, plan: Plan, rows: Tensor, weights: Tensor | None, nonnegative: bool) -> Tensor:
        if plan.is_free:
            return rows
        if plan.direction:
            return self.chains(rows, weights) if plan.direction > 0 else self.chains(-rows, weights).neg_()
        if plan.path is not None:
            return unimodal.regress(self.chains, plan.edges_on(rows.device), rows, weights, nonnegative)
        return dykstra.project_disjoint(self.chains, plan.cover(rows.device), rows, weights)

    def blocks(self, plan: Plan, fitted: Tensor) -> Tensor:
        """For each element of projected rows, the first position of its block of ties."""
        return blocks.of_ties(plan, fitted)

    # One factor's update. Only chains and unordered modes stay on the device. Any other cone would take thousands
    # of launches there, so its factor goes to the host's exact kernels, for one wait.

    def into_cone(self, cone: Cone, columns: Tensor, weights: Tensor | None, power: float = 1.0) -> Tensor:
        """The projection of a factor's columns. `weights` are positive, and (restarts, rank, size or 1).

        `columns` may stand for a `power` of the factor. The result is then the root of their projection.
        """
        weights = None if weights is None or weights.shape[-1] == 1 else weights
        if not (cone.is_chain_or_free or self.on_host):
            there, weights = _on_host([columns, weights], columns.dtype)
            return to_device(self._host().into_cone(cone, there, weights, power), columns)
        if power == 1:
            return self._into_cone(cone, columns, weights)
        powers = self._into_cone(dataclasses.replace(cone, rays=cone.rays**power), columns, weights)
        return self._into_cone(cone, powers ** (1 / power), None)  # a root need not keep near ties in order

    def _into_cone(self, cone: Cone, columns: Tensor, weights: Tensor | None) -> Tensor:
        flat_weights = None if weights is None else weights.flatten(0, -2)
        fitted = self._isotonic(cone.plan, columns.flatten(0, -2), flat_weights, True).reshape(columns.shape)
        return fitted if cone.signed else fitted.clamp_min(0)

    def sweep(self, cone: Cone, factor: Tensor, start: Tensor, model: Quadratic, sweeps: int) -> Tensor:
        """From `start`, minimise the `model` around `factor` over each column in turn, `sweeps` times."""
        solved, change = start.clone(), start - factor
        weights = model.diagonal().clamp_min(least_weight(factor.dtype))
        for column in list(range(factor.shape[1])) * sweeps:
            derivative = model.gradient[:, column] + model.times(change, column)
            target = solved[:, column] - derivative / weights[:, column]
            solved[:, column] = self.into_cone(cone, target, weights[:, column])
            change[:, column] = solved[:, column] - factor[:, column]
        return solved

    def update(self, cone: Cone, factor: Tensor, model: Quadratic, move: Move) -> Update:
        if not cone.is_chain_or_free or move.is_exact:
            return _update_on_host(self._host(), cone, factor, model, move)
        return self.update_on_device(cone, factor, model, move)

    def update_on_device(self, cone: Cone, factor: Tensor, model: Quadratic, move: Move) -> Update:
        new = solved = factor
        if move.sweeps:
            damped = model._replace(gradient=model.gradient * move.step.to(factor.dtype)[:, None, None])
            start = factor if move.before is None else move.before.applied_to(factor)
            new = solved = self.sweep(cone, factor, start, damped, move.sweeps)
        if move.after is not None or move.lower is not None:
            new = new if move.after is None else move.after.applied_to(new)
            new = new if move.lower is None else torch.maximum(new, move.lower)
            new = self.into_cone(cone, new, model.diagonal().clamp_min(least_weight(factor.dtype)))
        return Update(new, solved, model.value(new - factor))

    def sorting(self, index: Tensor, size: int) -> Sorting:
        ordered, order = index.sort(stable=True)
        elements = torch.arange(size + 1, device=index.device, dtype=index.dtype)
        return Sorting(torch.searchsorted(ordered, elements), lambda vector: vector.index_select(0, order))

    # Contractions that are not plain matrix products. Those of terms give each row's gradient, and its `Second`.

    def fuses(self, loss: Loss) -> bool:
        """Whether the methods below write nothing per cell and restart."""
        return False

    def ttv(self, partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Contract (columns, a * size * b) with (columns, a) and (columns, b)."""
        return contractions.ttv(partial, before, after)

    def dense_loss(self, loss: Loss, block: Block, factors: Sequence[Tensor]) -> Tensor:
        return contractions.dense_loss(loss, block, factors)

    def dense_terms(self, loss: Loss, block: Block, factors: Sequence[Tensor], kind: Second) -> tuple[Tensor, Tensor]:
        """For the first of the block's three factors."""
        return contractions.dense_terms(loss, block, factors, kind)

    def sparse_mttkrp(self, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        """`factor` is that of the mode by which the cells are sorted. Here only its shape counts."""
        return contractions.sparse_mttkrp(cells, factor, others)

    def sparse_loss(self, loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        return contractions.sparse_loss(loss, cells, factor, others)

    def sparse_terms(
        self, loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor], kind: Second
    ) -> tuple[Tensor, Tensor]:
        return contractions.sparse_terms(loss, cells, factor, others, kind)


def _on_host(tensors: Sequence[Tensor | None], dtype: torch.dtype) -> list:
    """None stays None."""
    arrays = iter(to_host([tensor for tensor in tensors if tensor is not None]))
    return [None if tensor is None else torch.from_numpy(next(arrays)).to(dtype) for tensor in tensors]


def _update_on_host(host: Backend, cone: Cone, factor: Tensor, model: Quadratic, move: Move) -> Update:
    extrapolation = move.before or move.after
    sent = [factor, model.gradient, model.curvature, move.lower, *(extrapolation or (None, None)), move.step]
    there, gradient, curvature, lower, previous, momentum, step = _on_host(sent, factor.dtype)
    extrapolation = extrapolation and extrapolation._replace(previous=previous, momentum=momentum.double())
    move = move._replace(
        step=step.double(), before=move.before and extrapolation, after=move.after and extrapolation, lower=lower
    )
    result = host.update(cone, there, Quadratic(gradient, curvature, model.per_row), move)
    return Update(*(to_device(each, factor) for each in result))
