"""`Backend` on Triton kernels. On a real device each is checked at its first use, and torch can take over."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..._orders.cone import Cone
from ..._orders.plan import Plan
from ..interface import Block, CellLoss, Quadratic, Segments
from ..portable.backend import Backend
from ..portable.dykstra import Solution
from . import launches, probes
from .contractions import LOSS, MAJORANT, MTTKRP, TERMS

Method = TypeVar("Method", bound=Callable[..., Any])
# A longer chain is projected by many programs, a column at a time, rather than by one program per restart.
_LONGEST_FUSED_CHAIN = 1 << 16
_LONGEST_FUSED_FIBRE = 1 << 14  # for Dykstra's method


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
        if variant in self._checked or getattr(arguments[0], "beta", 0) is None:
            return
        tiny = probes.probe(method.__name__, arguments)
        results = method(self, *tiny), getattr(Backend(self._host), method.__name__)(*tiny)
        ours, theirs = ([each] if isinstance(each, Tensor) else list(each) for each in results)
        for found, expected in zip(ours, theirs, strict=True):
            if not torch.allclose(found.double(), expected.double(), 1e-3, 1e-4 * (1 + float(expected.abs().max()))):
                raise launches.LaunchError(f"Triton's {method.__name__} kernel gives a wrong result on {found.device}")
        self._checked.add(variant)

    def fuses(self, loss: CellLoss) -> bool:
        return loss.beta is not None and not self.failed

    @_or_portable
    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        return launches.chains(rows, weights)

    @_or_portable
    def dykstra(self, plan: Plan, rows: Tensor, weights: Tensor | None, rounds: int) -> Solution:
        if plan.size > _LONGEST_FUSED_FIBRE:
            return super().dykstra(plan, rows, weights, rounds)
        return launches.solve_dykstra(plan, rows, weights, rounds)

    @_or_portable
    def sweep(self, cone: Cone, factor: Tensor, start: Tensor, model: Quadratic, sweeps: int) -> Tensor:
        if cone.plan.kind == "chain" and cone.size > _LONGEST_FUSED_CHAIN:
            return super().sweep(cone, factor, start, model, sweeps)
        return launches.sweep(cone, factor, start, model, sweeps)

    @_or_portable
    def dense_loss(self, loss: CellLoss, block: Block, factors: Sequence[Tensor]) -> Tensor:
        if loss.beta is None:
            return super().dense_loss(loss, block, factors)
        return launches.dense(LOSS, loss.beta, block, factors).sum((1, 2))

    @_or_portable
    def dense_terms(
        self, loss: CellLoss, block: Block, factors: Sequence[Tensor], majorant: bool
    ) -> tuple[Tensor, Tensor]:
        if loss.beta is None:
            return super().dense_terms(loss, block, factors, majorant)
        return _halves(launches.dense(MAJORANT if majorant else TERMS, loss.beta, block, factors), factors[0].shape[1])

    @_or_portable
    def listed_mttkrp(self, cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        return launches.listed(MTTKRP, 2.0, cells, factor, others)

    @_or_portable
    def listed_loss(self, loss: CellLoss, cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
        if loss.beta is None:
            return super().listed_loss(loss, cells, factor, others)
        return launches.listed(LOSS, loss.beta, cells, factor, others).sum((1, 2))

    @_or_portable
    def listed_terms(
        self, loss: CellLoss, cells: Segments, factor: Tensor, others: Sequence[Tensor], majorant: bool
    ) -> tuple[Tensor, Tensor]:
        if loss.beta is None:
            return super().listed_terms(loss, cells, factor, others, majorant)
        return _halves(
            launches.listed(MAJORANT if majorant else TERMS, loss.beta, cells, factor, others), factor.shape[1]
        )
