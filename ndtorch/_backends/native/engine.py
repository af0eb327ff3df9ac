"""The compiled kernels of this processor's instruction set, on torch's threads."""

import os
from functools import cache

from ... import _core
from ..._base import checks, kernels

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
    return kernels.load(instruction_set())
