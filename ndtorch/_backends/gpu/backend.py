"""`Backend` on Triton kernels. On a real device each is checked at its first use, and torch can take over."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..._losses import GAUSSIAN, Loss
from ..._orders.cone import Cone
from ..._orders.plan import Plan
from ..interface import Block, Csr, KernelLost, Move, Quadratic, Second, Update
from ..portable.backend import Backend
from ..portable.dykstra import Solution
from . import launches, probes
from .cells import DIAGONAL, LOSS, MAJORANT, MTTKRP, TERMS

Method = TypeVar("Method", bound=Callable[..., Any])
# A longer chain is projected by many programs, a column at a time, rather than by one program per restart.
_LONGEST_FUSED_CHAIN = 1 << 16
_LONGEST_FUSED_FIBRE = 1 << 14  # for Dykstra's method
_OUTPUTS = {Second.HESSIAN: TERMS, Second.DIAGONAL: DIAGONAL, Second.MAJORANT: MAJORANT}
_FEW_CELLS = 1 << 12  # the portable code takes so few within any memory limit
# How closely a kernel must agree with the portable code. A float32 Hessian's operands may be rounded to 11 bits.
_AGREEMENT, _TF32_AGREEMENT = 1e-3, 1e-2


def _or_portable(method: Method) -> Method:
    """No kernel writes to its inputs, so after a failure the portable method can start from them."""

    @functools.wraps(method)
    def guarded(self: "TritonBackend", *arguments: Any) -> Any:
        if not self.failed:
            try:
                if self.checks_kernels:
                    self.check_once(method, arguments)
                return method(self, *arguments)
            except launches.LaunchError as error:
                if not self.fall_back:
                    raise
                self.failed = True
                warnings.warn(f"{error}; using backend='torch'", RuntimeWarning, stacklevel=2)
                if any(isinstance(each, Block | Csr) and each.values.numel() > _FEW_CELLS for each in arguments):
                    raise KernelLost from None
        return getattr(Backend, method.__name__)(self, *arguments)

    return cast(Method, guarded)


def _halves(both: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    return both[:, :rank], both[:, rank:]


class TritonBackend(Backend):
    name = "triton"

    def __init__(self, host: Callable[[], Backend], fall_back: bool) -> None:
        super().__init__(host)
        self.fall_back, self.failed = fall_back, False
        self.checks_kernels = not launches.interpreting()
        self._checked: set[tuple[Any, ...]] = set()

    def check_once(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        """Raise `LaunchError` if this variant of a kernel disagrees with the portable code on a tiny input."""
        variant = probes.variant(method.__name__, arguments)
        if variant in self._checked or getattr(arguments[0], "formula", 0) is None:
            return
        tiny = probes.probe(method.__name__, arguments)
        results = method(self, *tiny), getattr(Backend(self._host), method.__name__)(*tiny)
        ours, theirs = ([each] if isinstance(each, Tensor) else list(each) for each in results)
        for position, (found, expected) in enumerate(zip(ours, theirs, strict=True)):
            is_hessian = method.__name__ in ("dense_terms", "sparse_terms") and position == 1
            relative = _TF32_AGREEMENT if is_hessian and found.dtype == torch.float32 else _AGREEMENT
            absolute = 1e-4 * (1 + float(expected.abs().max()))
            if not torch.allclose(found.double(), expected.double(), relative, absolute):
                raise launches.LaunchError(f"Triton's {method.__name__} kernel gives a wrong result on {found.device}")
        self._checked.add(variant)

    def fuses(self, loss: Loss) -> bool:
        return loss.formula is not None and not self.failed

    @_or_portable
    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        return launches.chains(rows, weights)

    @_or_portable
    def dykstra(self, plan: Plan, rows: Tensor, weights: Tensor | None, rounds: int) -> Solution:
        if plan.size > _LONGEST_FUSED_FIBRE:
            return super().dykstra(plan, rows, weights, rounds)
        return launches.solve_dykstra(plan, rows, weights, rounds)

    @_or_portable
    def update_on_device(self, cone: Cone, factor: Tensor, model: Quadratic, move: Move) -> Update:
        if cone.plan.direction and cone.size > _LONGEST_FUSED_CHAIN:
            return super().update_on_device(cone, factor, model, move)
        return launches.update(cone, factor, model, move)

    @_or_portable
    def dense_loss(self, loss: Loss, block: Block, factors: Sequence[Tensor]) -> Tensor:
        if loss.formula is None:
            return super().dense_loss(loss, block, factors)
        return launches.dense(LOSS, loss.formula, block, factors).sum((1, 2))

    @_or_portable
    def dense_terms(self, loss: Loss, block: Block, factors: Sequence[Tensor], kind: Second) -> tuple[Tensor, Tensor]:
        if loss.formula is None:
            return super().dense_terms(loss, block, factors, kind)
        return _halves(launches.dense(_OUTPUTS[kind], loss.formula, block, factors), factors[0].shape[1])

    @_or_portable
    def sparse_mttkrp(self, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        return launches.sparse(MTTKRP, GAUSSIAN.formula, cells, factor, others)

    @_or_portable
    def sparse_loss(self, loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        if loss.formula is None:
            return super().sparse_loss(loss, cells, factor, others)
        return launches.sparse(LOSS, loss.formula, cells, factor, others).sum((1, 2))

    @_or_portable
    def sparse_terms(
        self, loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor], kind: Second
    ) -> tuple[Tensor, Tensor]:
        if loss.formula is None:
            return super().sparse_terms(loss, cells, factor, others, kind)
        return _halves(launches.sparse(_OUTPUTS[kind], loss.formula, cells, factor, others), factor.shape[1])
