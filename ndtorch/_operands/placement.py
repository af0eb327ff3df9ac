"""Where a fit computes."""

from typing import NamedTuple

import torch

from .._backends import Backend


class Placement(NamedTuple):
    backend: Backend
    device: torch.device
    dtype: torch.dtype
    budget: int  # bytes of workspace for the data's side of the work
