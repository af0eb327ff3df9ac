"""The OpenMP runtime that torch computes with, and keeping it usable across a fork."""

import ctypes
import os
import sys
from functools import cache
from typing import Any, NamedTuple

import torch

_PAUSE_SOFT = 1


class Runtime(NamedTuple):
    """What the extension needs to run on torch's team. An address is zero if the runtime lacks that function."""

    parallel: int
    get_num_threads: int
    most_spinning: int  # threads; if there are more, one that waits goes to sleep at once


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def runtime() -> Runtime:
    functions = find("GOMP_parallel"), find("omp_get_num_threads")
    parallel, get_num_threads = map(address_of, functions) if all(functions) else (0, 0)
    is_passive = os.environ.get("OMP_WAIT_POLICY", "").strip().lower() == "passive"
    return Runtime(parallel, get_num_threads, 0 if is_passive else cores())


def find(name: str) -> Any:
    """A function of that runtime, or None. The search is the dynamic linker's.

    On Linux a preloaded runtime therefore wins. On macOS each library is bound to its own, whatever else is loaded.
    """
    for library in (torch._C.__file__,) if sys.platform == "darwin" else (None, torch._C.__file__):
        try:
            return getattr(ctypes.CDLL(library), name)
        except (OSError, AttributeError, TypeError):
            continue
    return None


def _dismiss_team() -> None:
    """GNU OpenMP's threads do not survive a fork, and a child would wait for them for ever."""
    is_gnu = find("__kmpc_fork_call") is None  # the others handle a fork themselves
    if is_gnu and (pause := find("omp_pause_resource_all")):
        pause(_PAUSE_SOFT)


def _use_one_thread() -> None:
    """As in torch's own DataLoader: forked workers share the cores, and spinning teams would fight over them."""
    torch.set_num_threads(1)


def prepare_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_dismiss_team, after_in_child=_use_one_thread)
