"""Running kernels on torch's threads.

Kernels are serial, release the GIL and take a range of tasks. They run on the OpenMP team that torch
already has, so there is no second pool to compete with it and `torch.set_num_threads` governs both. numba's
own `parallel=True` is avoided: it compiles several times slower, and its portable threading layers abort
either after a fork or when two Python threads call at once.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

from ..._base import openmp
from .compiler import compiling

# Below this many nanoseconds of estimated work, waking a thread costs more than it saves.
_WORTH_A_TEAM = 100_000
_WORTH_A_POOL = 1_000_000  # its threads sleep, where OpenMP's spin
_WORTH_BALANCING = 3_000_000

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_fork_team = openmp.find("GOMP_parallel")
if _fork_team is not None:
    _fork_team.argtypes = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    _fork_team.restype = None

_loaded: set[Callable[..., None]] = set()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Stands in where torch has no OpenMP with GNU's interface. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "ndtorch")


def _in_parallel(work: Callable[[Any], None], threads: int) -> None:
    if _fork_team is not None:
        _fork_team(_Task(work), None, torch.get_num_threads(), 0)  # another size would rebuild torch's team
        return
    helpers = [_pool(os.getpid()).submit(work, None) for _ in range(threads - 1)]
    work(None)
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def pieces_for(tasks: int, size: int, per_thread: int) -> int:
    """Into how many ranges to cut `size` output rows, so that `tasks` times as many keep the threads busy.

    A row is summed in one sequence however they are cut, so results do not depend on the threads.
    """
    threads = torch.get_num_threads()
    return 1 if threads == 1 else min(size, -(-per_thread * threads // tasks))


def run(kernel: Callable[..., None], tasks: int, nanoseconds: float, *arguments: Any) -> None:
    """Call `kernel(first, last, *arguments)` over `range(tasks)`, on several threads if that pays."""
    if kernel not in _loaded and hasattr(kernel, "overloads"):
        with compiling():
            kernel(0, 0, *arguments)
        _loaded.add(kernel)
    threads = min(torch.get_num_threads(), tasks)
    if threads <= 1 or nanoseconds <= (_WORTH_A_POOL if _fork_team is None else _WORTH_A_TEAM):
        kernel(0, tasks, *arguments)
        return
    shares = min(tasks, 8 * threads if nanoseconds > _WORTH_BALANCING else threads)
    waiting = iter(range(shares))
    outcomes: list[BaseException | None] = []

    def work(_: Any) -> None:
        try:
            for share in waiting:
                kernel(tasks * share // shares, tasks * (share + 1) // shares, *arguments)
                outcomes.append(None)
        except BaseException as error:  # nothing can propagate through C
            outcomes.append(error)

    _in_parallel(work, threads)
    for outcome in outcomes:
        if outcome is not None:
            raise outcome
    if len(outcomes) < shares:  # Ctrl-C struck outside `try`, and ctypes swallowed it
        raise KeyboardInterrupt
