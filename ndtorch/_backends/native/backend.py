"""`Backend` on the compiled core."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._losses import GAUSSIAN, Formula, Loss
from ..._orders.cone import Cone
from ..._orders.constraints import plan_of
from ..._orders.plan import Plan
from ..interface import Block, Csr, Move, Quadratic, Resident, Second, Sorting, Update
from ..portable.backend import Backend
from . import records
from .engine import engine
from .records import array_of, optional_array

_LONGEST_SHORT_CHAIN = 48  # the work is quadratic in the length
_FEWEST_SHORT_CHAINS = 256


class NativeBackend(Backend):
    name = "native"
    on_host = True
    runs_whole_iterations = True

    def __init__(self, computes_in_float32: bool = False) -> None:
        super().__init__(lambda: self)
        self._computes_in_float32 = computes_in_float32  # otherwise in float64, whatever the tensors' dtype

    def in_float32(self) -> Backend:
        return NativeBackend(computes_in_float32=True)

    def _contract(
        self, formula: Formula, cells: Resident, factors: Sequence[Tensor], kind: Second | None
    ) -> tuple[Tensor, Tensor]:
        """For the first of the factors. With no `kind`, the MTTKRP of the data."""
        restarts, rank, size = factors[0].shape
        out = factors[0].new_empty((restarts, rank + (kind.height(rank) if kind else 0), size))
        in_float32 = self._computes_in_float32 and kind is not Second.MAJORANT
        arrays, output = list(map(array_of, factors)), kind.value if kind else "mttkrp"
        engine().contract(records.Data.of(cells), formula, arrays, 0, output, in_float32, out.numpy())
        return out[:, :rank], out[:, rank:]

    def is_exact(self, plan: Plan, device: torch.device) -> bool:
        return True

    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        return self.project(plan_of("increasing", rows.shape[1]), rows, weights, False)

    def project(
        self, plan: Plan, rows: Tensor, weights: Tensor | None, nonnegative: bool, rounds: int | None = None
    ) -> Tensor:
        if rounds is not None and plan.has_cover:
            return super().project(plan, rows, weights, nonnegative, rounds)
        out = torch.empty_like(rows, memory_format=torch.contiguous_format)
        are_short = plan.size <= _LONGEST_SHORT_CHAIN and len(rows) >= _FEWEST_SHORT_CHAINS
        if plan.direction and weights is None and are_short:
            engine().project_short_chains(array_of(rows), plan.direction, nonnegative, out.numpy())
        else:
            engine().project(plan.projector, array_of(rows), optional_array(weights), nonnegative, out.numpy())
        return out

    def blocks(self, plan: Plan, fitted: Tensor) -> Tensor:
        out = np.empty(fitted.shape, np.int64)
        engine().blocks(np.ascontiguousarray(plan.edges), array_of(fitted), out)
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
        old, extrapolation = array_of(factor), move.before or move.after
        batch = records.UpdateBatch(
            factor=old,
            gradient=array_of(model.gradient),
            curvature=array_of(model.curvature),
            per_row=model.per_row,
            sweeps=move.sweeps,
            is_exact=move.is_exact,
            step=array_of(move.step),
            previous=extrapolation and array_of(extrapolation.previous),
            momentum_before=move.before and array_of(move.before.momentum),
            momentum_after=move.after and array_of(move.after.momentum),
            lower=optional_array(move.lower),
            out=np.empty_like(old),
            solved=move.after and np.empty_like(old),
            change=np.empty(len(old)),
        )
        engine().update(records.Cone.of(cone), batch)
        new = torch.from_numpy(batch.out)
        return Update(
            new, new if batch.solved is None else torch.from_numpy(batch.solved), torch.from_numpy(batch.change)
        )

    def sorting(self, index: Tensor, size: int) -> Sorting:
        keys, starts = np.ascontiguousarray(index.numpy(), np.int32), np.empty(size + 1, np.int64)

        def apply(vector: Tensor) -> Tensor:
            given = array_of(vector)
            out, bits = np.empty_like(given), f"i{given.itemsize}"
            engine().sort_by_key(keys, given.view(bits), starts, out.view(bits))
            return torch.from_numpy(out)

        is_sorted = engine().count_keys(keys, starts)
        return Sorting(torch.from_numpy(starts), (lambda vector: vector) if is_sorted else apply)

    def fuses(self, loss: Loss) -> bool:
        return loss.formula is not None

    def ttv(self, partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
        shaped = array_of(partial).reshape(len(partial), before.shape[1], -1, after.shape[1])
        out = partial.new_empty((len(partial), shaped.shape[2]))
        engine().ttv(shaped, array_of(before), array_of(after), out.numpy())
        return out

    def dense_loss(self, loss: Loss, block: Block, factors: Sequence[Tensor]) -> Tensor:
        if loss.formula is None:
            return super().dense_loss(loss, block, factors)
        return _sum_loss(loss.formula, _dense(block, factors), factors)

    def dense_terms(self, loss: Loss, block: Block, factors: Sequence[Tensor], kind: Second) -> tuple[Tensor, Tensor]:
        if loss.formula is None:
            return super().dense_terms(loss, block, factors, kind)
        return self._contract(loss.formula, _dense(block, factors), factors, kind)

    def sparse_mttkrp(self, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        return self._contract(GAUSSIAN.formula, _sparse(cells, [factor, *others]), [factor, *others], None)[0]

    def sparse_loss(self, loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        if loss.formula is None:
            return super().sparse_loss(loss, cells, factor, others)
        return _sum_loss(loss.formula, _sparse(cells, [factor, *others]), [factor, *others])

    def sparse_terms(
        self, loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor], kind: Second
    ) -> tuple[Tensor, Tensor]:
        if loss.formula is None:
            return super().sparse_terms(loss, cells, factor, others, kind)
        factors = [factor, *others]
        return self._contract(loss.formula, _sparse(cells, factors), factors, kind)


def _dense(block: Block, factors: Sequence[Tensor]) -> Resident:
    return Resident(tuple(factor.shape[-1] for factor in factors), block, [])


def _sparse(cells: Csr, factors: Sequence[Tensor]) -> Resident:
    return Resident(tuple(factor.shape[-1] for factor in factors), None, [cells, *[None] * (len(factors) - 1)])


def _sum_loss(formula: Formula, cells: Resident, factors: Sequence[Tensor]) -> Tensor:
    out = np.empty(len(factors[0]))
    engine().sum_loss(records.Data.of(cells), formula, list(map(array_of, factors)), out)
    return torch.from_numpy(out)
