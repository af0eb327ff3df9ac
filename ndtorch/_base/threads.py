"""How many threads a fit uses. Every setting here is the calling thread's own, so no other work is affected."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import torch

from . import openmp

_own = threading.local()


def count() -> int:
    """For the extension, which wakes only as many of them as its work pays for."""
    return getattr(_own, "count", None) or torch.get_num_threads()


@contextlib.contextmanager
def in_turn(lock: threading.Lock) -> Iterator[None]:
    """Run Python only while holding the lock, and so not beside the other threads that use it.

    torch lets go of the interpreter in every operator. Small fits in several threads would spend their time on that.
    """
    _own.lock = lock
    try:
        with lock:
            yield
    finally:
        _own.lock = None


@contextlib.contextmanager
def out_of_turn() -> Iterator[None]:
    """For a long call into the extension, during which others may have their turn."""
    if (lock := getattr(_own, "lock", None)) is None:
        yield
        return
    lock.release()
    try:
        yield
    finally:
        lock.acquire()


@cache
def _setter(name: str) -> Any:
    return openmp.find(name)


def can_be_limited() -> bool:
    return _setter("omp_set_num_threads") is not None


@contextlib.contextmanager
def for_blas(threads: int) -> Iterator[None]:
    """Where torch's BLAS has such a setting."""
    set_threads = _setter("MKL_Set_Num_Threads_Local")
    before = set_threads and set_threads(threads)
    try:
        yield
    finally:
        if set_threads:
            set_threads(before)


@contextlib.contextmanager
def limited(*, extension: int, of_torch: int) -> Iterator[None]:
    """A torch operator wakes its whole team or none of it, so small data are better off with one thread."""
    set_threads, before = _setter("omp_set_num_threads"), torch.get_num_threads()
    outer, _own.count = getattr(_own, "count", None), extension
    try:
        if set_threads:
            set_threads(of_torch)
        with for_blas(of_torch):
            yield
    finally:
        _own.count = outer
        if set_threads:
            set_threads(before)
