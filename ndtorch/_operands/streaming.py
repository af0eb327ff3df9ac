"""Bringing slabs to the device, one after another."""

from collections.abc import Iterable, Iterator
from functools import cache

import torch
from torch import Tensor

from .._base.precision import onto
from . import tiling
from .cells import Box, DenseCells
from .placement import Placement

Parts = list[Tensor | None]
_BYTES_PER_SLAB_CELL = 48  # stored and converted values and weights, with the temporaries between them


def parts_on(parts: Parts, device: torch.device) -> Parts:
    return [None if part is None else onto(part, device) for part in parts]


def stream(
    cells: DenseCells, placement: Placement, cells_on_cpu: int, by_chunks: bool = True
) -> Iterator[tuple[Box, Parts]]:
    """Slabs in the sequence in which they are stored. They take at most a third of the budget."""
    device = placement.device
    most = min(placement.budget // 3 // _BYTES_PER_SLAB_CELL, cells_on_cpu if device.type == "cpu" else 1 << 26)
    slabs = tiling.slabs(cells.shape, cells.strides, most, getattr(cells.values, "chunks", None) if by_chunks else None)
    if device.type == "cuda":
        yield from _overlapped(cells, slabs, device)
    else:
        yield from ((slab, parts_on(cells.read(slab), device)) for slab in slabs)


@cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    """One per device: the allocator keeps a pool for each stream, so a new one per pass would multiply memory."""
    return torch.cuda.Stream(device)


def _overlapped(cells: DenseCells, slabs: Iterable[Box], device: torch.device) -> Iterator[tuple[Box, Parts]]:
    """Copy each slab through pinned memory on a side stream, while the device works on the one before.

    Queueing work does not block, so the host waits until the slab before last has been used. That keeps two
    slabs alive, and the device busy.
    """
    compute, copy = torch.cuda.current_stream(device), _copy_stream(device)
    in_use: list[torch.cuda.Event] = []

    def upload(part: Tensor) -> Tensor:
        if part.is_cuda:
            return part.to(device)
        pinned = torch.empty(part.shape, dtype=part.dtype, device="cpu", pin_memory=True).copy_(part)
        with torch.cuda.stream(copy):
            moved = pinned.to(device, non_blocking=True)
        moved.record_stream(compute)
        return moved

    for slab in slabs:
        if len(in_use) == 2:
            in_use.pop(0).synchronize()
        parts = [None if part is None else upload(part) for part in cells.read(slab)]
        compute.wait_stream(copy)
        yield slab, parts
        in_use.append(compute.record_event())
