"""Each kernel's launch: its grid, its scratch memory and its constants."""

import contextlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
import triton
from torch import Tensor
from triton.runtime.jit import JITFunction

from ..._losses import Formula
from ..._orders.cone import Cone
from ..._orders.plan import Plan
from ..interface import Block, Csr, Move, Quadratic, Update, least_weight
from ..portable import dykstra, packed
from . import tiles, tree
from .cells import LOSS, MTTKRP, TERMS
from .dense import dense_kernel
from .dykstra import dykstra_kernel, tables_of
from .pava import SPAN_DEPTH, pava_kernel
from .sparse import sparse_kernel
from .sweep import sweep_kernel

_ENOUGH_PROGRAMS = 8192  # to fill a device
_LEAST_CELLS_PER_PROGRAM = 512
_LEAST_TREES = 64  # for short chains; beyond that many, they take no more memory than the chains do
_SPARSE_CELLS = 32  # one per thread of a warp
_MOST_TREE_NODES = 1 << 25  # in one launch of Dykstra's method
_MOST_REGISTERS = 255  # of a thread. Unless it is told so, ptxas spills a few to make room for more threads
# Triton keeps copies of a reduced value in several threads, and all of them write it. Within one warp that is one
# store. Fused products would round differently in each copy.
_ONE_WARP = {"num_warps": 1, "num_stages": 1, "enable_fp_fusion": False}
_LANE_PER_THREAD = {"BLOCK": tree.BLOCK, "num_warps": tree.BLOCK // 32}  # so no value moves between threads


class LaunchError(RuntimeError):
    pass


def interpreting() -> bool:
    return not isinstance(sweep_kernel, JITFunction)


def _current(device: torch.device) -> contextlib.AbstractContextManager:
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


def _compute_capability(device: torch.device) -> int:
    """Such as 80. It is zero for another maker's device, and in Triton's interpreter."""
    if interpreting():
        return 0
    try:
        with _current(device):
            target = triton.runtime.driver.active.get_current_target()
    except Exception as error:
        raise LaunchError(f"Triton failed to find its device: {error}") from error
    return target.arch if target.backend == "cuda" else 0


def options_for(device: torch.device) -> dict[str, Any]:
    """Of Triton's compiler. Triton 3.9 warns unless the first is given."""
    return {"enable_fp_fusion": True} | ({"maxnreg": _MOST_REGISTERS} if _compute_capability(device) else {})


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel on the current stream of its first argument's device."""
    options = options_for(arguments[0].device)
    try:
        with _current(arguments[0].device):
            kernel[(programs,)](*arguments, **options | constants)
    except Exception as error:
        raise LaunchError(f"Triton failed to compile or launch {kernel.fn.__name__}: {error}") from error


def _new_tree(like: Tensor, elements: int) -> Tensor:
    return like.new_empty(tree.PLANES * 2 * elements)


def chains(rows: Tensor, weights: Tensor | None) -> Tensor:
    rows, size = rows.contiguous(), rows.shape[1]
    depth = (size - 1).bit_length()
    total, out = len(rows) << depth, torch.empty_like(rows)
    trees = triton.cdiv(total, 1 << SPAN_DEPTH)
    if depth <= SPAN_DEPTH:  # a program then takes several spans in turn, and reuses its tree
        trees = min(trees, max(_LEAST_TREES, rows.numel() // (2 * tree.PLANES) >> SPAN_DEPTH))
    room = min(total, trees << SPAN_DEPTH)
    tensors = (rows, rows if weights is None else weights.contiguous(), out, _new_tree(rows, room))

    def stage(span: int, first: int, last: int, **phases: bool) -> None:
        sizes, constants = (total, room, size, depth, span, first, last), {"WEIGHTED": weights is not None}
        launch(pava_kernel, triton.cdiv(room, 1 << span), *tensors, *sizes, **phases, **constants, BLOCK=tree.BLOCK)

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


def _by_restart(tensor: Tensor) -> Tensor:
    """Contiguous within each restart, as the halves of a contraction's result are."""
    return tensor if tensor[0].is_contiguous() else tensor.contiguous()


def update(cone: Cone, factor: Tensor, model: Quadratic, move: Move) -> Update:
    (restarts, rank, size), sign = factor.shape, cone.plan.direction
    depth = ((size if sign else tree.BLOCK) - 1).bit_length()
    chunks, total = triton.cdiv(size, 1 << depth), restarts << depth if sign else 1
    factor, gradient, curvature = factor.contiguous(), _by_restart(model.gradient), _by_restart(model.curvature)
    previous, momentum = move.before or move.after or (factor, move.step)
    options = (
        each.contiguous() for each in (previous, factor if move.lower is None else move.lower, move.step, momentum)
    )
    parts = {"BEFORE": move.before is not None, "AFTER": move.after is not None, "LOWER": move.lower is not None}
    solved, changes = torch.empty_like(factor), factor.new_empty((restarts, size))
    out = torch.empty_like(factor) if parts["AFTER"] or parts["LOWER"] else solved
    tensors = (factor, gradient, curvature, *options, solved, out, changes, _new_tree(factor, total))
    sizes = (gradient.stride(0), curvature.stride(0), total, rank, size, depth, chunks, move.sweeps)
    constants = {"SIGN": sign, "CLIP": not cone.signed, "PER_ROW": model.per_row, "LEAST": least_weight(factor.dtype)}
    launch(sweep_kernel, restarts * chunks, *tensors, *sizes, **parts, **constants, BLOCK=tree.BLOCK)
    return Update(out, solved, changes.sum(1))


def _has_tf32(device: torch.device) -> bool:
    return _compute_capability(device) >= 80


@lru_cache(maxsize=64)
def _numbers(dtype: torch.dtype, device: torch.device, *values: float) -> Tensor:
    """As an argument, a Python float would be float32."""
    return torch.tensor(values, dtype=dtype, device=device)


def _of_the_loss(output: Any, formula: Formula, weights: Tensor | None) -> dict[str, Any]:
    beta = formula.parameter if formula.name == "beta" else 0.0
    return {"FORMULA": formula.name, "BETA": beta, "OUTPUT": output.value, "WEIGHTED": weights is not None}


def _sums(output: Any, own: Tensor, programs: int, cells_per_program: int) -> Tensor:
    """(parts, restarts, width, size), with as many parts as fill the device."""
    restarts, rank, size = own.shape
    width = {LOSS.value: 1, MTTKRP.value: rank, TERMS.value: rank + packed.size(rank)}.get(output.value, 2 * rank)
    parts = max(1, min(_ENOUGH_PROGRAMS // programs, cells_per_program // _LEAST_CELLS_PER_PROGRAM))
    return own.new_empty((parts, restarts, width, size), dtype=torch.float64 if output is LOSS else own.dtype)


def _summed(out: Tensor) -> Tensor:
    return out[0] if len(out) == 1 else out.sum(0)


@lru_cache(maxsize=64)
def _ends_of_pairs(rank: int, count: int, device: torch.device) -> Tensor:
    """(2, count): the packed entries beyond the diagonal, and then the last one again."""
    return packed.ends(rank, device)[
        :, torch.arange(rank, rank + count, device=device).clamp_max(packed.size(rank) - 1)
    ]


def dense(output: Any, formula: Formula, block: Block, factors: Sequence[Tensor]) -> Tensor:
    """(restarts, width, size)"""
    own, outer, inner = (factor.contiguous() for factor in factors)
    (restarts, rank, size), side = own.shape, tiles.LEAST_SIDE
    precision = tiles.precision_of(output.value, formula, own.dtype, _has_tf32(own.device))
    tile, pairs = tiles.dense_tile(output.value, rank, precision), own
    panels = 1 if output is LOSS else triton.cdiv(rank, side)
    if output is TERMS:
        panels = max(panels, triton.cdiv(packed.size(rank) - rank, tile.pairs))
        high, low = _ends_of_pairs(rank, panels * tile.pairs, own.device)
        rows = torch.cat([outer.mT, inner.mT], 1)
        pairs = rows.index_select(2, high).mul_(rows.index_select(2, low))
    if max(block.values.numel(), *(each[0].numel() for each in (own, outer, inner, pairs))) >= 1 << 31:
        raise LaunchError("a tile is too large for dense_kernel's offsets")
    programs = restarts * panels * triton.cdiv(size, tile.rows)
    out, values = _sums(output, own, programs, block.values[0].numel()), block.values.contiguous()
    weights = values if block.weights is None else block.weights.contiguous()
    launch(
        dense_kernel,
        len(out) * programs,
        *(
            own,
            outer,
            inner,
            values,
            weights,
            pairs,
            _numbers(own.dtype, own.device, formula.parameter, block.scale),
            out,
        ),
        *(restarts, len(out), panels, out.shape[2], rank, *values.shape),
        **_of_the_loss(output, formula, block.weights),
        PRECISION=precision.gradient,
        HESSIAN_PRECISION=precision.hessian,
        WHOLE_RANK=rank <= side,
        ROWS=tile.rows,
        CELLS=tile.cells,
        COLUMNS=side,
        PAIRS=tile.pairs,
        num_warps=tile.warps,
        num_stages=1,
    )
    return _summed(out)


def sparse(output: Any, formula: Formula, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    """(restarts, width, size)"""
    (restarts, rank, size), count = factor.shape, len(cells.values)
    columns = tiles.sparse_columns(output.value, rank)
    panels = 1 if output is LOSS else triton.cdiv(rank, columns)
    panels = packed.size(panels) if output is TERMS else panels
    table = torch.cat([other.permute(2, 0, 1) for other in others or [factor]])
    weights = cells.values if cells.weights is None else cells.weights
    tensors = (each.contiguous() for each in (factor, table, cells.starts, cells.others, cells.values, weights))
    out = _sums(output, factor, restarts * panels * size, count // size)
    launch(
        sparse_kernel,
        len(out) * restarts * panels * size,
        *(*tensors, _numbers(factor.dtype, factor.device, formula.parameter), out),
        *(restarts, len(out), panels, out.shape[2], rank, size, count),
        **_of_the_loss(output, formula, cells.weights),
        ZEROS=cells.zeros,
        MODES=len(cells.others),
        PRECISION=tiles.precision_of(output.value, formula, factor.dtype, _has_tf32(factor.device)).hessian,
        WHOLE_RANK=rank <= columns,
        CELLS=_SPARSE_CELLS,
        COLUMNS=columns,
        **_ONE_WARP,
    )
    return _summed(out)
