"""Type aliases. This module imports no torch, so that kernels can be compiled without it."""

import os
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
PathLike = str | os.PathLike[str]
