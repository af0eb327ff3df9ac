"""`Backend` on Triton kernels: choose the grids, and fall back to torch if asked to."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from triton.runtime.jit import JITFunction

from ..._orders.cover import Stage
from ..._orders.plan import Plan
from ..base import Backend, Quadratic, least_weight
from . import cells, pava
from .sweep import sweep_kernel

Method = TypeVar("Method", bound=Callable[..., Any])
# A longer chain is projected by many programs, a column at a time, rather than by one program per restart.
_LONGEST_FUSED_CHAIN = 1 << 16


class _LaunchError(RuntimeError):
    pass


def interpreting() -> bool:
    return not isinstance(sweep_kernel, JITFunction)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel on the current stream of its first argument's device."""
    device = arguments[0].device
    try:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            kernel[(programs,)](*arguments, **constants)
    except Exception as error:
        raise _LaunchError(f"Triton failed to compile or launch {kernel.fn.__name__}: {error}") from error


def _or_portable(method: Method) -> Method:
    """A kernel writes its results last, so a failed launch leaves the inputs for the portable method."""

    @functools.wraps(method)
    def guarded(self: "TritonBackend", *arguments: Any) -> Any:
        if not self.failed:
            try:
                return method(self, *arguments)
            except _LaunchError as error:
                if not self.fall_back:
                    raise
                self.failed = True
                warnings.warn(f"{error}; using backend='torch'", RuntimeWarning, stacklevel=2)
        return getattr(Backend, method.__name__)(self, *arguments)

    return cast(Method, guarded)


def _scratch(like: Tensor, total: int) -> tuple[Tensor, Tensor, int]:
    return like.new_empty(4 * total), like.new_empty(total, dtype=torch.int32), total


def _pava(rows: Tensor, weights: Tensor | None, out: Tensor, members: Tensor | None) -> None:
    pieces, size = (1, rows.shape[1]) if members is None else members.shape
    depth = (size - 1).bit_length()
    total = len(rows) * pieces << depth
    tensors = (rows, rows if weights is None else weights, out, rows if members is None else members)
    scratch = _scratch(rows, total)

    def stage(span: int, first: int, last: int, **phases: bool) -> None:
        shape = (size, depth, span, first, last, pieces, rows.shape[1], out.stride(0))
        kinds = {"WEIGHTED": weights is not None, "DYKSTRA": members is not None, "BLOCK": pava.BLOCK}
        launch(pava.pava_kernel, -(-total >> span), *tensors, *scratch, *shape, **phases, **kinds)

    step = pava.SPAN_DEPTH
    stage(step, 0, min(depth, step), OPEN=True, FINISH=depth <= step)
    if depth > step:  # long rows were split among programs: merge the parts, then finish in parallel
        for first in range(step, depth, step):
            stage(first + step, first, min(depth, first + step), OPEN=False, FINISH=False)
        stage(step, 0, 0, OPEN=False, FINISH=True)


def _cell_arguments(data: Tensor, weights: Tensor | None, model: Tensor) -> tuple[int, tuple[Tensor, ...]]:
    tensors = tuple(each.contiguous() for each in (data, data if weights is None else weights, model))
    return len(model) * -(-len(data) // cells.BLOCK), tensors


class TritonBackend(Backend):
    name = "triton"

    def __init__(self, fall_back: bool) -> None:
        self.fall_back, self.failed = fall_back, False

    @_or_portable
    def chains(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        out = rows.new_empty(rows.shape)
        _pava(rows.contiguous(), None if weights is None else weights.contiguous(), out, None)
        return out

    @_or_portable
    def dykstra_stage(self, stage: Stage, rows: Tensor, weights: Tensor, forces: Tensor) -> None:
        if stage.star or not (rows.is_contiguous() and forces.stride(1) == 1):
            super().dykstra_stage(stage, rows, weights, forces)
        else:
            _pava(rows, weights.contiguous(), forces, stage.members)

    @_or_portable
    def sweep(self, plan: Plan, factor: Tensor, start: Tensor, model: Quadratic, sweeps: int, duals: Tensor) -> Tensor:
        restarts, rank, size = factor.shape
        ordered = plan.kind != "free"
        if ordered and (plan.kind != "chain" or size > _LONGEST_FUSED_CHAIN):
            return super().sweep(plan, factor, start, model, sweeps, duals)
        depth = ((size if ordered else pava.BLOCK) - 1).bit_length()
        chunks = -(-size >> depth)
        inputs = [each.contiguous() for each in (factor, model.gradient, model.curvature)]
        solved = start.clone(memory_format=torch.contiguous_format)
        scratch = _scratch(factor, restarts << depth if ordered else 1)
        constants = {"SIGN": plan.sign * ordered, "PER_ROW": model.per_row, "LEAST": least_weight(factor.dtype)}
        shape = (rank, size, depth, chunks, sweeps)
        launch(sweep_kernel, restarts * chunks, *inputs, solved, *scratch, *shape, **constants, BLOCK=pava.BLOCK)
        return solved

    @_or_portable
    def divergence(self, beta: float, data: Tensor, weights: Tensor | None, model: Tensor) -> Tensor:
        programs, tensors = _cell_arguments(data, weights, model)
        sums = model.new_empty(programs, dtype=torch.float64)
        constants = {"BETA": beta, "WEIGHTED": weights is not None, "BLOCK": cells.BLOCK}
        launch(cells.divergence_kernel, programs, *tensors, sums, len(data), **constants)
        return sums.view(len(model), -1).sum(1)

    @_or_portable
    def cell_terms(
        self, beta: float, data: Tensor, weights: Tensor | None, model: Tensor, majorant: bool
    ) -> tuple[Tensor, Tensor]:
        programs, tensors = _cell_arguments(data, weights, model)
        first, second = model.new_empty((2, *model.shape))
        constants = {"BETA": beta, "MAJORANT": majorant, "WEIGHTED": weights is not None, "BLOCK": cells.BLOCK}
        launch(cells.terms_kernel, programs, *tensors, first, second, len(data), **constants)
        return first, second
