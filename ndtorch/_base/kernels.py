"""Loading the compiled kernels of one instruction set."""

import ctypes
import sys
from functools import cache
from pathlib import Path

from .. import _core
from . import openmp, threads


@cache
def load(instruction_set: str) -> _core.Engine:
    if instruction_set not in _core.instruction_sets():
        raise ValueError(f"this processor cannot run the instruction set {instruction_set}")
    name = f"libkernels_{instruction_set}.{'dll' if sys.platform == 'win32' else 'so'}"
    library = ctypes.CDLL(str(Path(_core.__file__).with_name(name)))
    return _core.Engine(openmp.address_of(library.ndtorch_kernels), openmp.runtime(), threads.count)
