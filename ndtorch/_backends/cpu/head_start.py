"""Compiling the sweep kernel in a second process while this one compiles the others that a first fit needs.

That process imports numba and not torch. It only fills the cache, so if it fails, nothing is lost but the time.
"""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import torch

from .compiler import is_cached
from .sweep import update_factor

_PACKAGE = Path(__file__).parents[2]
_MOST_SECONDS = 60
_SCRIPT = """
import sys, types
for name, folder in (("ndtorch", sys.argv[1]), ("ndtorch._backends", sys.argv[1] + "/_backends")):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [folder]
from ndtorch._backends.cpu import sweep
sweep.compile_for(sys.argv[2])
"""


class HeadStart:
    def __init__(self) -> None:
        self._has_tried = False
        self._process: subprocess.Popen[bytes] | None = None

    def begin(self, dtype: torch.dtype) -> None:
        has_tried, self._has_tried = self._has_tried, True
        is_python = Path(sys.executable or "").name.startswith("python") and not getattr(sys, "frozen", False)
        if has_tried or not is_python or torch.get_num_threads() < 2 or is_cached(update_factor) is not False:
            return
        command = [sys.executable, "-P", "-c", _SCRIPT, os.fspath(_PACKAGE), str(dtype).removeprefix("torch.")]
        with contextlib.suppress(OSError):
            nowhere = subprocess.DEVNULL
            self._process = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)

    def finish(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            try:
                process.wait(_MOST_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
