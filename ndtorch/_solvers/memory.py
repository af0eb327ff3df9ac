"""Dividing the workspace between the restarts' state and the operand."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

import torch

from .._backends import Backend
from .._backends.portable import pairs
from .._orders.plan import Plan

_LEAST_FOR_OPERAND = 1 << 15


def default_limit(device: torch.device) -> int:
    """Most of the device's free memory."""
    if device.type in ("cuda", "xpu"):
        module = getattr(torch, device.type)
        cached = module.memory_reserved(device) - module.memory_allocated(device)
        return int(0.8 * (module.mem_get_info(device)[0] + cached))
    if device.type == "mps":
        return int(0.6 * (torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()))
    free = 4 << 30  # where the system does not say
    with contextlib.suppress(OSError, ValueError, AttributeError, IndexError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
        free = int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) << 10
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) // 2)
    return int(0.6 * free)


@dataclass(frozen=True)
class Room:
    """Half of `limit` holds the restarts. The operand gets the other half."""

    limit: int
    plans: list[Plan]
    rank: int
    restarts: int
    backend: Backend
    device: torch.device
    dtype: torch.dtype

    def wave(self, per_row: bool) -> int:
        """How many restarts can run at once. `per_row`: each row of a factor has its own curvature."""
        plans, rank, itemsize = self.plans, self.rank, self.dtype.itemsize
        rows, longest = sum(plan.size for plan in plans), max(plan.size for plan in plans)
        duals = sum(plan.cover(self.device).slots for plan in plans if not self.backend.is_exact(plan, self.device))
        kept = self.restarts * rank * rows * (2 * itemsize + 8)  # every result, and a float64 copy for its loss
        # Old and new factors and solutions, spare columns and temporaries; curvatures; Gram matrices.
        elements = rank * (8 * rows + 2 * duals) + per_row * 3 * pairs.count(rank) * longest
        each = (elements + rank * rank * (len(plans) + 2)) * itemsize + (not self.backend.on_host) * 400 * longest
        needed = 2 * max(kept + each, _LEAST_FOR_OPERAND)
        if needed > self.limit:
            raise ValueError(
                f"this fit needs a memory_limit of at least {needed} bytes ({needed / 2**20:,.1f} MiB), but "
                f"{self.limit} are allowed; raise the limit, or lower the rank or the number of restarts"
            )
        return min(self.restarts, (self.limit // 2 - kept) // each)
