"""Dividing the workspace between the restarts' state and the data."""

import contextlib
import ctypes
import os
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import torch

from .._backends.portable import packed
from .._base import checks
from .._inputs.request import Request
from .._solvers.solver import Solver

_LEAST_FOR_DATA = 1 << 15
_MOST_UPLOADED = 0.85  # of the limit; the rest is workspace
# For cgroups v2 and v1: the files of the limit and the usage, and the statistic of the cache that can be dropped.
_CGROUP_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.high", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def default_limit(device: torch.device, sharing: int = 1) -> int:
    """Most of the device's free memory. The processes of one job that use it share it equally."""
    counts = (os.environ.get(name, "") for name in ("LOCAL_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"))
    launched = max([1, *(int(count) for count in counts if count.isdigit())])
    if device.type in ("cuda", "xpu"):
        module = getattr(torch, device.type)
        cached = module.memory_reserved(device) - module.memory_allocated(device)
        usable = 0.8 * (module.mem_get_info(device)[0] + cached)
        launched = -(-launched // max(module.device_count(), 1))
    elif device.type == "mps":
        usable = 0.6 * (torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    else:
        usable = 0.6 * _recently_free(int(time.monotonic()))
    return int(usable / max(sharing, launched))


@lru_cache(maxsize=1)
def _recently_free(second: int) -> int:
    """Reading the files takes longer than a tiny fit, so one reading serves for a second."""
    return free_host_memory()


def free_host_memory(root: Path = Path("/")) -> int:
    """The least that the system, or any control group above this process, has left."""
    free = _free_on_windows() or 4 << 30  # where the system does not say
    with contextlib.suppress(OSError, ValueError, AttributeError, IndexError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
        free = int((root / "proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) << 10
    return max(min([free, *(room for folder in _control_groups(root) for room in _room_in(folder))]), 0)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("ullAvailPhys", ctypes.c_uint64),
        ("others", 5 * ctypes.c_uint64),
    )


def _free_on_windows() -> int | None:
    status, windows = _MemoryStatus(ctypes.sizeof(_MemoryStatus)), getattr(ctypes, "windll", None)
    return status.ullAvailPhys if windows and windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)) else None


def _control_groups(root: Path) -> Iterator[Path]:
    """From this process's own up to the top. In a container only the top is there, and it is the container's."""
    lines = []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / folder for folder in (own, *own.parents))


def _room_in(folder: Path) -> Iterator[int]:
    for limit_file, usage_file, droppable in _CGROUP_FILES:
        try:
            room = int((folder / limit_file).read_bytes())
        except (OSError, ValueError):  # no such file, or "max"
            continue
        if room < 1 << 60:
            with contextlib.suppress(OSError, ValueError, KeyError):
                room -= int((folder / usage_file).read_text())
                room += int(dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())[droppable])
            yield room


class Memory:
    """Of what the copies of the input leave, half holds the restarts, and half serves the data."""

    def __init__(self, request: Request, sharing: int = 1) -> None:
        self._request, given = request, request.options.memory_limit
        self._copied = 0 if given is None else request.data.copied_bytes  # the default is of what is still free
        self._limit = default_limit(request.options.device, sharing) if given is None else given
        self.for_data = (self._limit - self._copied) // 2

    def reserve(self, nbytes: int, solver: type[Solver], per_row: bool) -> bool:
        """Set room aside for the data's copy on the device, unless that would leave this solver too little."""
        before, self.for_data = self.for_data, self.for_data - nbytes // 2
        if nbytes > _MOST_UPLOADED * self._limit or not self.allows(solver, per_row):
            self.for_data = before
            return False
        return True

    def _needs(self, solver: type[Solver], per_row: bool) -> tuple[int, int]:
        """Bytes in all, and per running restart. `per_row`: each row of a factor has its own curvature."""
        model, options = self._request.model, self._request.options
        sizes, rank, itemsize = model.layout.shape, model.rank, options.dtype.itemsize
        results = options.restarts * rank * sum(sizes) * (2 * itemsize + 8)  # with a float64 copy for the loss
        factors = 8 * rank * sum(sizes)  # old and new, solutions, random columns and temporaries
        curvatures = 3 * packed.size(rank) * max(sizes) if per_row else 0
        grams = rank * rank * (len(sizes) + 2)
        scratch = 0 if options.backend.on_host else 400 * max(sizes)
        shared, each = solver.workspace(sizes, rank)
        return results + shared, (factors + curvatures + grams) * itemsize + scratch + each

    def allows(self, solver: type[Solver], per_row: bool) -> bool:
        return max(sum(self._needs(solver, per_row)), _LEAST_FOR_DATA) <= self.for_data

    def batch(self, solver: type[Solver], per_row: bool, extra: int = 0) -> int:
        """How many restarts can run at once, each with `extra` bytes more. Raises if not even one can."""
        shared, each = self._needs(solver, per_row)
        if not self.allows(solver, per_row):
            needed = 2 * max(shared + each, _LEAST_FOR_DATA) + self._copied
            raise checks.too_little_memory(needed, self._limit, "lower the rank or the number of restarts")
        return min(self._request.options.restarts, max(1, (self.for_data - shared) // (each + extra)))
