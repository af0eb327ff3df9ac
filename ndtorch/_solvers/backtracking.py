"""What a restart's step means. It begins at one, is quartered when a trial fails, and doubles when one succeeds.

A restart whose Newton steps fail however short they are changes to a cautious rule, at full length. If that fails
too, its step has collapsed, and it ends without having converged.
"""

from typing import Any

import torch
from torch import Tensor

LEAST_NEWTON_STEP = 2.0**-12
LEAST_STEP = 2.0**-28


def is_cautious(step: Any) -> Any:
    return step < LEAST_NEWTON_STEP


def effective_step(step: Tensor) -> Tensor:
    """The share of its own full step that the rule in force takes."""
    return torch.where(is_cautious(step), (step * (4 / LEAST_NEWTON_STEP)).clip(None, 1.0), step)


def has_collapsed(step: Any, tol: float) -> Any:
    return step < (LEAST_STEP if tol else 0.0)
