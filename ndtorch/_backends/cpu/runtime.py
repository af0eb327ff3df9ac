"""Compiling kernels, and running them on torch's threads.

Kernels are serial, release the GIL and take a range of tasks. They run on the OpenMP team that torch
already has, so there is no second pool to compete with it and `torch.set_num_threads` governs both. numba's
own `parallel=True` is avoided: it compiles several times slower, and its portable threading layers abort
either after a fork or when two Python threads call at once.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import numpy as np
import torch

from ..collector import collector_paused

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
SUMS = {"reassoc", "contract", "nsz"}
# Below this many nanoseconds of estimated work, waking a thread costs more than it saves.
_WORTH_THREADS = 100_000
# Indexing by an unsigned integer spares numba's test for a negative index.
at: Any = np.uintp


def cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return decorator(error_model="numpy", **options)(function)  # no folder is writable


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    return partial(cached, numba.njit, nogil=True, no_cfunc_wrapper=True, **options)


def helper(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A function that only kernels call. It may not allocate, and so counts no references to arrays."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **options)


_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_openmp() -> Any:
    try:
        fork_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    fork_team.argtypes, fork_team.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return fork_team


_fork_team = _find_openmp()


def _forget_openmp() -> None:
    global _fork_team
    _fork_team = None  # the parent's team does not exist in a forked child


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_openmp)


def run(function: Callable[..., None], tasks: int, nanoseconds: float, *arguments: Any) -> None:
    """Call `function(first, last, *arguments)` over `range(tasks)`, on several threads if that pays."""
    if getattr(function, "overloads", None) == {}:  # a kernel's first call loads or compiles it
        with collector_paused():
            function(0, 0, *arguments)
    threads = min(torch.get_num_threads(), tasks) if nanoseconds > _WORTH_THREADS else 1
    if threads <= 1:
        function(0, tasks, *arguments)
        return
    shares = min(tasks, threads * (8 if nanoseconds > 30 * _WORTH_THREADS else 1))
    waiting, outcomes = iter(range(shares)), list[BaseException | None]()

    def work(_: Any) -> None:
        try:
            for share in waiting:
                function(tasks * share // shares, tasks * (share + 1) // shares, *arguments)
                outcomes.append(None)
        except BaseException as error:  # nothing can propagate through C
            outcomes.append(error)

    if _fork_team is not None:
        _fork_team(_Task(work), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    for outcome in outcomes:
        if outcome is not None:
            raise outcome
    if len(outcomes) < shares:  # Ctrl-C struck outside `try`, and ctypes swallowed it
        raise KeyboardInterrupt
