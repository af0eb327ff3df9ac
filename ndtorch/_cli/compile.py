"""`ndtorch compile`: fill the compile cache."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import torch

from .._backends.host import cache_folder, compile_for_geometry
from .cases import cases

_DTYPES = (torch.float64, torch.float32)


def compile_kernels(_: argparse.Namespace) -> int:
    folder, began = cache_folder(), time.perf_counter()
    if folder is None:
        raise OSError("no folder for the compile cache is writable; set NUMBA_CACHE_DIR to one that is")
    # The precisions share some kernels. Each process begins at another end, and finds the other's in the cache.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        single = pool.submit(_run_cases, _DTYPES[1], backwards=True)
        _run_cases(_DTYPES[0], backwards=False)
        compile_for_geometry()
        single.result()
    for dtype in _DTYPES:  # two processes that wrote one kernel's index at once may have dropped an entry
        _run_cases(dtype, backwards=False)
    print(f"The CPU kernels are cached in {folder}; that took {time.perf_counter() - began:.0f} s.")
    return 0


def _run_cases(dtype: torch.dtype, backwards: bool) -> None:
    for case in list(cases(dtype))[:: -1 if backwards else 1]:
        case.run(case.data, "numba")
