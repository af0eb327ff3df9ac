"""`Factorization.rescale`: moving scale between the weights and the factors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._inputs.orders import per_mode
from .._results.restarts import Rescaling, Restarts


def rescaled(restarts: Restarts, norms: Any, p: float, into: int | str | None) -> Restarts:
    """The request is noted in the description, so that refits can be put on the same scale."""
    description = restarts.description
    names = description.mode_names
    if not checks.is_real(p) or not p > 0:
        raise ValueError(f"p must be a positive number, but got {p!r}")
    sink = None if into is None else checks.mode_index("into", into, names)
    if norms is None or checks.is_real(norms):
        norms = [None if mode == sink else norms for mode in range(len(names))]
    entries = per_mode("norms", norms, names, None)
    for mode, (cited, norm) in enumerate(entries):
        if norm is not None and mode == sink:
            raise ValueError(f"{cited} must be None, as that mode takes the remaining scale, but got {norm}")
        if norm is not None and not checks.nonnegative(cited, norm):
            raise ValueError(f"{cited} must be positive, but got {norm}")
    step = tuple(None if norm is None else float(norm) for _, norm in entries), float(p), sink
    device = restarts.weights.device if isinstance(restarts.weights, torch.Tensor) else None
    noted = dataclasses.replace(description, rescalings=(*description.rescalings, step))
    return dataclasses.replace(replayed(restarts.on(None), [step]), description=noted).on(device)


def replayed(restarts: Restarts, steps: Sequence[Rescaling]) -> Restarts:
    """For restarts that hold NumPy arrays. A column of zeros stays one, and its weight becomes zero."""
    restarts = restarts.converted(np.copy)
    for norms, p, sink in steps:
        for mode, norm in enumerate(norms):
            if norm is not None:
                found = torch.linalg.vector_norm(torch.from_numpy(restarts.factors[mode]), p, dim=1).numpy()
                restarts = restarts.scaled(mode, norm / np.where(found > 0, found, norm))
                restarts.weights[found == 0] = 0
        if sink is not None:
            restarts = restarts.scaled(sink, restarts.weights)
            restarts.weights[:] = 1
    return restarts
