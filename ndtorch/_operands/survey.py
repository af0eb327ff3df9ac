"""One pass over the data, to check every cell and to measure their scale."""

import math
import zlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .cells import observed
from .losses import Loss


class Survey(NamedTuple):
    mass: float  # the sum of the weights
    heaviest: float
    mean: float  # of |x|, weighted
    rms: float
    complete: bool  # every cell is observed, with weight one

    @staticmethod
    def of_parts(parts: Iterable["Survey"]) -> "Survey":
        parts = list(parts)
        mass = sum(part.mass for part in parts)
        shares = [(part.mass / mass, part) for part in parts if part.mass]
        mean = sum(share * part.mean for share, part in shares)
        rms = math.hypot(*(math.sqrt(share) * part.rms for share, part in shares))
        heaviest = max((part.heaviest for part in parts), default=0.0)
        return Survey(mass, heaviest, mean, rms, all(part.complete for part in parts))


def survey_piece(parts: list[Tensor | None], dtype: torch.dtype, loss: Loss, cell: Callable[[int], str]) -> Survey:
    """`parts` is a piece as `read` gives it. `cell` names the piece's i-th cell, in row-major order."""

    def refuse(bad: Tensor, among: Tensor, rule: Callable[[float], str]) -> None:
        if bad.any():
            first = int(bad.flatten().to(torch.uint8).argmax())
            value = float(among.flatten()[first])
            raise ValueError(rule(value).format(f"cell {cell(first)} is {value:g}"))

    stored, mask = parts[:2]
    assert stored is not None
    values, weights = stored.to(dtype), None
    low, high = torch.stack(values.aminmax()).tolist()
    if math.isnan(low) or any(part is not None for part in parts[1:]):
        if mask is not None and mask.dtype != torch.bool:
            refuse((mask != 0) & (mask != 1), mask, lambda _: "mask must hold 0 or 1, but its {}; use cell_weights")
        values, weights = observed(parts, dtype)
        bad = ~((weights >= 0) & (weights < math.inf))
        refuse(bad, weights, lambda _: "cell_weights must be finite and nonnegative, but its {}")
        low, high = torch.stack(values.aminmax()).tolist()
    peak = max(-low, high)
    if peak == math.inf:
        refuse(
            values.isinf(),
            stored,
            lambda _: f"tensor must be finite in {dtype}, but its {{}}; NaN marks a missing cell",
        )
    if loss.outside_domain(low):
        refuse(
            loss.outside_domain(values) & (True if weights is None else weights > 0),
            values,
            lambda value: (
                f"loss={loss.name!r} needs {'positive' if loss.outside_domain(0) else 'nonnegative'} data, but the "
                f"tensor's {{}}; use loss={'gaussian' if value < 0 else 'poisson'!r}, or hide that cell with mask"
            ),
        )

    sizes = (values / (peak or 1.0)).flatten()
    sizes = sizes.abs_() if low < 0 else sizes
    if weights is None:
        lightest, heaviest, count, weighted = 1.0, 1.0, float(len(sizes)), sizes
    else:
        lightest, heaviest = torch.stack(weights.aminmax()).tolist()
        if not heaviest:
            return Survey(0.0, 0.0, 0.0, 0.0, False)
        weights = (weights / heaviest).to(dtype).flatten()
        count, weighted = float(weights.sum()), weights * sizes
    mean, rms = peak * (float(weighted.sum()) / count), peak * math.sqrt(float(weighted @ sizes) / count)
    return Survey(count * heaviest, heaviest, mean, rms, lightest == heaviest == 1)


def checksum(pieces: Iterable[Iterable[Tensor | None]]) -> list[int]:
    """One CRC per kind of tensor in the pieces. It does not depend on where the pieces were cut."""
    sums: dict[int, int] = {}
    for piece in pieces:
        for kind, tensor in enumerate(piece):
            if tensor is not None:
                sums[kind] = zlib.crc32(tensor.contiguous().cpu().numpy().data, sums.get(kind, 0))
    return list(sums.values())
