"""Cutting a tensor's index space into boxes."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

from .cells import Box


def boxes(shape: Sequence[int], sides: Sequence[int], sequence: Sequence[int] | None = None) -> Iterator[Box]:
    """Boxes of at most `sides` that cover `shape`. The last mode of `sequence` advances fastest."""
    modes = list(range(len(shape)) if sequence is None else sequence)
    for corner in itertools.product(*(range(0, shape[mode], sides[mode]) for mode in modes)):
        starts = sorted(zip(modes, corner, strict=True))
        yield tuple(slice(start, min(start + sides[mode], shape[mode])) for mode, start in starts)


def storage_sequence(strides: Sequence[int]) -> list[int]:
    """The modes from the slowest in memory to the fastest."""
    return sorted(range(len(strides)), key=lambda mode: -strides[mode])


def slabs(
    shape: Sequence[int], strides: Sequence[int], cells: int, chunks: Sequence[int] | None = None
) -> Iterator[Box]:
    """Boxes of at most `cells` cells that follow one another in memory, or that are made of whole chunks."""
    units = [min(chunk, size) for chunk, size in zip(chunks or [1] * len(shape), shape, strict=True)]
    units = shrink(units, math.prod, cells)  # a chunk that is too large must be read in parts
    sequence, sides, count = storage_sequence(strides), list(shape), cells // math.prod(units)
    for mode in reversed(sequence):
        sides[mode] = min(shape[mode], max(1, count) * units[mode])
        count //= -(-shape[mode] // units[mode])
    return boxes(shape, sides, sequence)


def shrink(shape: Sequence[int], cost: Callable[[Sequence[int]], int], limit: int) -> list[int]:
    """Halve long sides until the box costs at most `limit`. Leading sides go first, to keep it contiguous."""
    sides = list(shape)
    while cost(sides) > limit and max(sides) > 1:
        longest = max(sides)
        mode = next(mode for mode, side in enumerate(sides) if side > 1 and 8 * side >= longest)
        sides[mode] = (sides[mode] + 1) // 2
    return sides


def balanced_split(shape: Sequence[int]) -> int:
    """Where to unfold the modes into the most nearly square matrix."""
    splits = range(max(1, len(shape) - 1), 0, -1)
    return min(splits, key=lambda split: math.prod(shape[:split]) + math.prod(shape[split:]))


def unfolded_sides(shape: Sequence[int], split: int) -> int:
    return math.prod(shape[:split]) + math.prod(shape[split:])


def inside(outer: Box, inner: Box) -> Box:
    """A box given relative to `outer`, in the coordinates that `outer` is in."""
    return tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(outer, inner, strict=True))
