"""Each kernel's launch: its grid, its scratch memory and its constants."""

import contextlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from triton.runtime.jit import JITFunction

from ..._losses import Formula
from ..._orders.cone import Cone
from ..._orders.plan import Plan
from ..interface import Block, Csr, Quadratic, least_weight
from ..portable import dykstra, packed
from . import contractions, tree
from .contractions import LOSS, MTTKRP, TERMS
from .dykstra import dykstra_kernel, tables_of
from .pava import SPAN_DEPTH, pava_kernel
from .sweep import sweep_kernel

_ENOUGH_PROGRAMS = 8192  # to fill a device
_LEAST_CELLS_PER_PROGRAM = 512
_MOST_TREE_NODES = 1 << 25  # in one launch of Dykstra's method
OPTIONS = {"enable_fp_fusion": True}  # Triton 3.9 warns unless it is given
# Triton keeps copies of a reduced value in several threads, and all of them write it. Within one warp that is one
# store. Fused products would round differently in each copy.
_ONE_WARP = {"num_warps": 1, "enable_fp_fusion": False}
_LANE_PER_THREAD = {"BLOCK": tree.BLOCK, "num_warps": tree.BLOCK // 32}  # so no value moves between threads


class LaunchError(RuntimeError):
    pass


def interpreting() -> bool:
    return not isinstance(sweep_kernel, JITFunction)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel on the current stream of its first argument's device."""
    device = arguments[0].device
    try:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            kernel[(programs,)](*arguments, **OPTIONS | constants)
    except Exception as error:
        raise LaunchError(f"Triton failed to compile or launch {kernel.fn.__name__}: {error}") from error


def _new_tree(like: Tensor, elements: int) -> Tensor:
    return like.new_empty(tree.PLANES * 2 * elements)


def chains(rows: Tensor, weights: Tensor | None) -> Tensor:
    rows, size = rows.contiguous(), rows.shape[1]
    depth = (size - 1).bit_length()
    total, out = len(rows) << depth, torch.empty_like(rows)
    tensors = (rows, rows if weights is None else weights.contiguous(), out, _new_tree(rows, total))

    def stage(span: int, first: int, last: int, **phases: bool) -> None:
        constants = {"WEIGHTED": weights is not None, "BLOCK": tree.BLOCK}
        launch(pava_kernel, -(-total >> span), *tensors, total, size, depth, span, first, last, **phases, **constants)

    stage(SPAN_DEPTH, 0, min(depth, SPAN_DEPTH), OPEN=True, FINISH=depth <= SPAN_DEPTH)
    if depth > SPAN_DEPTH:  # long rows were split among programs: merge the parts, then finish in parallel
        for first in range(SPAN_DEPTH, depth, SPAN_DEPTH):
            stage(first + SPAN_DEPTH, first, min(depth, first + SPAN_DEPTH), OPEN=False, FINISH=False)
        stage(SPAN_DEPTH, 0, 0, OPEN=False, FINISH=True)
    return out


_tables = lru_cache(maxsize=32)(lambda plan, device: tables_of(plan.cover(device), plan.size, device))


def solve_dykstra(plan: Plan, rows: Tensor, weights: Tensor | None, rounds: int) -> dykstra.Solution:
    tables, slots = _tables(plan, rows.device), plan.cover(rows.device).slots
    target, mass, weightless = dykstra.stand_in_for_zero_weights(rows, weights)
    states = torch.stack([target, target, torch.where(weightless, -mass, mass), target, target], 1).double()
    scale, tolerance = states[:, 0].abs().amax(-1), dykstra.tolerance_of(rows.dtype)
    errors, at_once = tolerance * scale, max(1, _MOST_TREE_NODES // (2 * tables.elements))
    for state, error in zip(states.split(at_once), errors.split(at_once), strict=True):
        scratch = state.new_zeros((len(state), 2, slots)), _new_tree(state, len(state) * tables.elements)
        sizes = (
            plan.size,
            slots,
            2 * tables.elements,
            len(tables.stages),
            min(rounds, 2**31 - 2),
            dykstra.ROUNDS_PER_TEST,
        )
        launch(dykstra_kernel, len(state), state, *scratch, error, *tables[:4], *sizes, **_LANE_PER_THREAD)
    is_short = errors > tolerance * scale
    fitted = states[:, 3]
    if is_short.any():
        fitted = torch.where(is_short[:, None], dykstra.repair(plan.cover(rows.device), states[:, 0]), fitted)
        errors = torch.maximum(errors, (fitted - states[:, 0]).abs().amax(-1))
    return dykstra.Solution(fitted.to(rows.dtype), torch.where(is_short, errors / scale, 0.0))


def sweep(cone: Cone, factor: Tensor, start: Tensor, model: Quadratic, sweeps: int) -> Tensor:
    restarts, rank, size = factor.shape
    sign = cone.plan.direction
    depth = ((size if sign else tree.BLOCK) - 1).bit_length()
    chunks, total = -(-size >> depth), restarts << depth if sign else 1
    inputs = [each.contiguous() for each in (factor, model.gradient, model.curvature)]
    solved = start.clone(memory_format=torch.contiguous_format)
    constants = {"SIGN": sign, "CLIP": not cone.signed, "PER_ROW": model.per_row, "LEAST": least_weight(factor.dtype)}
    shape = (total, rank, size, depth, chunks, sweeps)
    launch(
        sweep_kernel,
        restarts * chunks,
        *inputs,
        solved,
        _new_tree(factor, total),
        *shape,
        **constants,
        BLOCK=tree.BLOCK,
    )
    return solved


def _contract(
    kernel: Any, output: Any, own: Tensor, cells: int, tensors: Sequence[Tensor], sizes: Sequence[int], **constants: Any
) -> Tensor:
    """(restarts, width, size)"""
    restarts, rank, size = own.shape
    widths = {LOSS.value: 1, MTTKRP.value: rank, TERMS.value: rank + packed.size(rank)}
    width, padded = widths.get(output.value, 2 * rank), 1 << (rank - 1).bit_length()
    parts = max(1, min(_ENOUGH_PROGRAMS // (restarts * size), cells // size // _LEAST_CELLS_PER_PROGRAM))
    block = max(1, min(32, 2048 // padded**2 if output is TERMS else 1024 // padded))  # so that sums fit in registers
    out = own.new_empty((parts, restarts, width, size), dtype=torch.float64 if output is LOSS else own.dtype)
    formula = constants.pop("FORMULA")
    constants |= {"FORMULA": formula.name, "BETA": formula.parameter if formula.name == "beta" else 0.0}
    tensors = (*tensors, own.new_full((1,), formula.parameter))  # a Python float would be float32
    arguments = (*(each.contiguous() for each in (own, *tensors)), out, restarts, parts, width, rank, size, *sizes)
    constants |= {"OUTPUT": output.value, "RANK": padded, "BLOCK": block}
    launch(kernel, parts * restarts * size, *arguments, **constants, **_ONE_WARP)
    return out[0] if parts == 1 else out.sum(0)


def dense(output: Any, formula: Formula, block: Block, factors: Sequence[Tensor]) -> Tensor:
    own, outer, inner = factors
    weights = block.values if block.weights is None else block.weights
    tensors = (outer, inner, block.values, weights, own.new_full((1,), block.scale))  # a Python float would be float32
    constants = {"FORMULA": formula, "WEIGHTED": block.weights is not None}
    return _contract(
        contractions.dense_kernel, output, own, weights.numel(), tensors, block.values.shape[1:], **constants
    )


def sparse(output: Any, formula: Formula, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    table = torch.cat([other.permute(2, 0, 1) for other in others or [factor]])
    weights = cells.values if cells.weights is None else cells.weights
    tensors, sizes = (table, cells.starts, cells.others, cells.values, weights), cells.others.shape
    constants = {"FORMULA": formula, "WEIGHTED": cells.weights is not None, "ZEROS": cells.zeros}
    return _contract(contractions.sparse_kernel, output, factor, len(weights), tensors, sizes, **constants)
