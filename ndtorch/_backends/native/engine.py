"""The compiled kernels of this processor's instruction set, on torch's threads."""

import ctypes
import os
from functools import cache

import torch

from ... import _core
from ..._base import checks, openmp

_VARIABLE = "NDTORCH_INSTRUCTION_SET"
_KNOWN = ("baseline", "neon", "avx2", "avx512")  # from the lowest


@cache
def instruction_set() -> str:
    """The highest that the processor has, or the highest up to the one that the environment names."""
    available = _core.instruction_sets()
    limit = _KNOWN.index(checks.choice(_VARIABLE, os.environ.get(_VARIABLE, "").lower() or _KNOWN[-1], _KNOWN))
    return next((name for name in reversed(available) if _KNOWN.index(name) <= limit), available[0])


@cache
def engine() -> _core.Engine:
    launcher = openmp.find("GOMP_parallel")
    _core.share_team(0 if launcher is None else ctypes.cast(launcher, ctypes.c_void_p).value or 0)
    return _core.Engine(instruction_set(), torch.get_num_threads)
