"""`Factorization.rescale`: moving scale between the weights and the factors."""

import dataclasses
from typing import Any

import torch

from .._base import checks
from .._inputs.orders import per_mode
from .._results.restarts import Restarts


def rescaled(restarts: Restarts, norms: Any, p: float, into: int | str | None) -> Restarts:
    names = restarts.description.mode_names
    if not checks.is_real(p) or not p > 0:
        raise ValueError(f"p must be a positive number, but got {p!r}")
    sink = None if into is None else checks.mode_index("into", into, names)
    if norms is None or checks.is_real(norms):
        norms = [None if mode == sink else norms for mode in range(len(names))]
    device = restarts.weights.device if isinstance(restarts.weights, torch.Tensor) else None
    restarts = restarts.on(device or torch.device("cpu"))
    weights, factors = restarts.weights[:, None].clone(), [factor.clone() for factor in restarts.factors]
    for mode, (cited, norm) in enumerate(per_mode("norms", norms, names, None)):
        if norm is None:
            continue
        if mode == sink:
            raise ValueError(f"{cited} must be None, as that mode takes the remaining scale, but got {norm}")
        if not checks.nonnegative(cited, norm):
            raise ValueError(f"{cited} must be positive, but got {norm}")
        scale = torch.linalg.vector_norm(factors[mode], p, dim=1, keepdim=True) / norm
        factors[mode] /= torch.where(scale > 0, scale, 1.0)
        weights *= scale
    if sink is not None:
        factors[sink], weights = factors[sink] * weights, torch.ones_like(weights)
    return dataclasses.replace(restarts, weights=weights[:, 0], factors=factors).on(device)
