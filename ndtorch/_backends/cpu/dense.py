"""Dense cells under any beta-divergence: the model, its terms and their contraction in one pass.

A block of data is (size, outer, inner), and its model is the CP tensor of three factors. Each line along the inner
axis has the coefficients own[:, i] * outer[:, a]. A step takes a few lines by a stretch of the inner axis, so that
the model and its terms never leave the cache. A task is one restart's range of i.
"""

from typing import NamedTuple

from numba.extending import register_jitable

from ..._base.types import Array
from .access import load, load_some, store
from .compiler import at, helper, kernel
from .divergence import divergence, terms, weigh
from .matrices import multiply, padded, scratch
from .vectors import LANES, Vector, ones_before, splat, total

_LINES = 16
_STRETCH = 128


class Block(NamedTuple):
    values: Array  # (size * outer, inner)
    weights: Array  # the same, or with no rows if there are none
    scale: float  # what the values are still to be multiplied by
    own: Array  # (restarts, rank, size)
    outer: Array  # (restarts, rank, outer)
    inner: Array  # (restarts, rank, inner)
    pieces: int  # tasks per restart


@helper()
def _copy_stretch(block: Block, restart: int, start: int, count: int, out: Array) -> None:
    for r in range(len(out)):
        for b in range(0, count, LANES):
            store(out, (r, b), load_some(block.inner, (restart, r, start + b), count - b))


@helper()
def _write_model(block: Block, restart: int, line: int, coefficients: Array, stretch: Array, model: Array) -> None:
    """Of as many lines, from `line` on, as `coefficients` has rows."""
    i, a = divmod(line, block.outer.shape[2])
    for k in range(len(coefficients)):
        for r in range(len(stretch)):
            coefficients[k, r] = block.own[at(restart), r, at(i)] * block.outer[at(restart), r, at(a)]
        i, a = (i + 1, 0) if a + 1 == block.outer.shape[2] else (i, a + 1)
    multiply(model, coefficients[:, : len(stretch)], stretch, 0.0)


@helper()
def _read_cells(block: Block, line: int, start: int, count: int, ones: Vector) -> tuple[Vector, Vector]:
    """Values and weights. Lanes beyond `count` get no weight."""
    values = load_some(block.values, (line, start), count) * block.scale
    return values, load_some(block.weights, (line, start), count) if len(block.weights) else ones


@helper(strided=True)
def tabulate(columns: Array, majorant: bool, table: Array) -> None:
    """Row j of `table` gets columns[:, j], and after its padding the same again or its packed pairs."""
    rank, count = columns.shape
    second = padded(rank)
    for j in range(count):
        pair = second + rank
        for r in range(rank):
            value = columns[r, j]
            table[j, r] = value
            table[j, at(second + r)] = value if majorant else value * value
            for s in range(0 if majorant else r):
                table[j, at(pair + s)] = value * table[j, s]
            pair += r


class _Space(NamedTuple):
    coefficients: Array  # (lines, rank)
    stretch: Array  # (rank, stretch): of the inner factor
    slopes: Array  # (lines, stretch): first the model
    bends: Array  # the same shape
    partial: Array  # (lines, width)
    inner_table: Array  # (stretch, width)
    outer_table: Array  # (outer, width)


@register_jitable
def _new_space(block: Block, width: int) -> _Space:
    _, rank, outer = block.outer.shape
    cells = scratch(2 * _LINES + rank, _STRETCH + LANES)  # rows a power of two apart would collide in the cache
    tables = scratch(_LINES + _STRETCH + outer, width)
    return _Space(
        scratch(_LINES, rank),
        cells[2 * _LINES :],
        cells[:_LINES],
        cells[_LINES : 2 * _LINES],
        tables[:_LINES],
        tables[_LINES : _LINES + _STRETCH],
        tables[_LINES + _STRETCH :],
    )


@helper()
def _first_line(block: Block, piece: int) -> int:
    return block.own.shape[2] * piece // block.pieces * block.outer.shape[2]


@helper()
def _sum_divergence(block: Block, restart: int, piece: int, beta: float, space: _Space, out: Array) -> None:
    outer, inner, model = block.outer.shape[2], block.inner.shape[2], space.slopes
    high = _first_line(block, piece + 1)
    for start in range(0, inner, _STRETCH):
        count = min(_STRETCH, inner - start)
        _copy_stretch(block, restart, start, count, space.stretch)
        for line in range(_first_line(block, piece), high, _LINES):
            lines = min(_LINES, high - line)
            _write_model(block, restart, line, space.coefficients[:lines], space.stretch, model[:, : padded(count)])
            for k in range(lines):
                sums = splat(0.0)
                for b in range(0, count, LANES):
                    x, weight = _read_cells(block, line + k, start + b, count - b, ones_before(count - b))
                    sums += weigh(divergence(beta, x, load(model, (k, b))), weight)
                out[restart, at(line + k) // at(outer)] += total(sums)


@kernel()
def sum_divergence(first: int, last: int, block: Block, beta: float, out: Array) -> None:
    """Add to `out`, which is (restarts, size)."""
    space = _new_space(block, 0)
    for task in range(first, last):
        _sum_divergence(block, task // block.pieces, task % block.pieces, beta, space, out)


@helper()
def _contract_terms(
    block: Block, restart: int, piece: int, beta: float, majorant: bool, space: _Space, out: Array
) -> None:
    coefficients, stretch, slopes, bends, partial, inner_table, outer_table = space
    outer, inner, split = block.outer.shape[2], block.inner.shape[2], padded(len(stretch))
    high = _first_line(block, piece + 1)
    tabulate(block.outer[restart], majorant, outer_table)
    for start in range(0, inner, _STRETCH):
        count = min(_STRETCH, inner - start)
        _copy_stretch(block, restart, start, count, stretch)
        tabulate(stretch[:, :count], majorant, inner_table)
        for line in range(_first_line(block, piece), high, _LINES):
            lines = min(_LINES, high - line)
            _write_model(block, restart, line, coefficients[:lines], stretch, slopes[:, : padded(count)])
            for k in range(lines):
                for b in range(0, count, LANES):
                    x, weight = _read_cells(block, line + k, start + b, count - b, splat(1.0))
                    slope, bend = terms(beta, majorant, x, load(slopes, (k, b)))
                    store(slopes, (k, b), weigh(slope, weight))
                    store(bends, (k, b), weigh(bend, weight))
            multiply(partial[:, :split], slopes[:lines, :count], inner_table[:, :split], 0.0)
            multiply(partial[:, split:], bends[:lines, :count], inner_table[:, split:], 0.0)
            i, a = divmod(line, outer)
            for k in range(lines):
                for c in range(0, out.shape[2], LANES):
                    share = load(partial, (k, c)) * load(outer_table, (a, c))
                    store(out, (restart, i, c), load(out, (restart, i, c)) + share)
                i, a = (i + 1, 0) if a + 1 == outer else (i, a + 1)


@kernel()
def contract_terms(first: int, last: int, block: Block, beta: float, majorant: bool, out: Array) -> None:
    """Add to `out`, which is (restarts, size, width) with rows laid out as by `tabulate`."""
    space = _new_space(block, out.shape[2])
    for task in range(first, last):
        _contract_terms(block, task // block.pieces, task % block.pieces, beta, majorant, space, out)
