"""One pass over the data, to check every cell and to measure their scale."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.reproducible import total
from .._losses import Loss
from .cells import Box, Cells, DenseCells, SparseCells, observed
from .placement import Placement
from .streaming import parts_on, stream

NameCell = Callable[[Sequence[int]], str]
_FEW_MISSING = 0.05  # of the cells
_MANY_CELLS = 20_000  # below this, every route is as quick as another


class Survey(NamedTuple):
    """Means are weighted, and all but `cells` are of the observed cells."""

    cells: int
    observed: int
    nonzero: int
    mass: float = 0.0  # the sum of the weights
    lightest: float = math.inf
    heaviest: float = 0.0
    mean_size: float = 0.0  # of |x|
    rms: float = 0.0
    mean: float = 0.0
    deviation: float = 0.0  # the standard one
    low: float = 0.0  # the least value, or zero if that is less
    high: float = 0.0  # the greatest, or zero if that is more

    @property
    def unweighted(self) -> bool:
        return self.lightest >= 1 >= self.heaviest

    @property
    def complete(self) -> bool:
        """Every cell is observed, with weight one."""
        return self.unweighted and self.observed == self.cells

    @property
    def nearly_complete(self) -> bool:
        """Complete, or large and so but for a few cells."""
        few_missing = self.cells >= _MANY_CELLS and self.cells - self.observed <= _FEW_MISSING * self.cells
        return self.complete or (self.unweighted and few_missing)

    @staticmethod
    def of_parts(parts: Iterable["Survey"]) -> "Survey":
        parts = list(parts)
        mass = sum(part.mass for part in parts)
        shares = [(part.mass / mass, part) for part in parts if part.mass]
        mean = sum(share * part.mean for share, part in shares)
        spreads = (math.sqrt(share) * math.hypot(part.deviation, part.mean - mean) for share, part in shares)
        return Survey(
            cells=sum(part.cells for part in parts),
            observed=sum(part.observed for part in parts),
            nonzero=sum(part.nonzero for part in parts),
            mass=mass,
            lightest=min(part.lightest for part in parts),
            heaviest=max(part.heaviest for part in parts),
            mean_size=sum(share * part.mean_size for share, part in shares),
            rms=math.hypot(*(math.sqrt(share) * part.rms for share, part in shares)),
            mean=mean,
            deviation=math.hypot(*spreads),
            low=min(part.low for part in parts),
            high=max(part.high for part in parts),
        )


def survey_cells(cells: Cells, loss: Loss, placement: Placement, name_cell: NameCell) -> Survey:
    """Raises `ValueError` at a cell that the fit cannot take."""
    if isinstance(cells, SparseCells):
        return _survey_sparse(cells, loss, placement, name_cell)
    if not isinstance(cells, DenseCells):
        return survey_cells(DenseCells(cells.values[0], weights=cells.weights), loss, placement, name_cell)

    def cell(box: Box, offset: int) -> str:
        local = np.unravel_index(offset, [side.stop - side.start for side in box])
        return name_cell([side.start + int(index) for side, index in zip(box, local, strict=True)])

    slabs = stream(cells, placement, 1 << 18)
    return Survey.of_parts(_survey_piece(parts, placement.dtype, loss, partial(cell, box)) for box, parts in slabs)


def _survey_sparse(cells: SparseCells, loss: Loss, placement: Placement, name_cell: NameCell) -> Survey:
    def cell(span: slice, offset: int) -> str:
        return name_cell([int(index[span.start + offset]) for index in cells.indices])

    parts = [
        _survey_piece(parts_on(cells.read(span), placement.device), placement.dtype, loss, partial(cell, span))
        for span in cells.spans(min(placement.budget // 64, 1 << 20))
    ]
    absent = math.prod(cells.shape) - len(cells)
    are_zeros = absent and not cells.absent_missing
    parts.append(Survey(absent, absent, 0, float(absent), 1.0, 1.0) if are_zeros else Survey(absent, 0, 0))
    return Survey.of_parts(parts)


def _survey_piece(parts: list[Tensor | None], dtype: torch.dtype, loss: Loss, cell: Callable[[int], str]) -> Survey:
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
    if max(-low, high) == math.inf:
        refuse(
            values.isinf(),
            stored,
            lambda _: f"tensor must be finite in {dtype}, but its {{}}; NaN marks a missing cell",
        )
    if loss.outside_domain(low) or loss.outside_domain(high):

        def rule(value: float) -> str:
            needed, remedy = loss.domain_rule(value)
            return f"loss={loss.name!r} needs {needed}, but the tensor's {{}}; {remedy}"

        refuse(loss.outside_domain(values) & (True if weights is None else weights > 0), values, rule)
    return _measure(values, weights, min(low, 0.0), max(high, 0.0))


def _measure(values: Tensor, weights: Tensor | None, low: float, high: float) -> Survey:
    """Sums are taken of values and weights scaled to at most one, so that they cannot overflow."""
    cells, peak = values.numel(), max(-low, high)
    seen, lightest, heaviest, count = cells, 1.0, 1.0, float(cells)
    if weights is not None:
        seen = int(weights.count_nonzero())
        if not seen:
            return Survey(cells, 0, 0)
        lightest, heaviest = float(torch.where(weights > 0, weights, math.inf).amin()), float(weights.amax())
        weights = (weights / heaviest).to(values.dtype).flatten()
        count = total(weights)

    def weigh(terms: Tensor) -> Tensor:
        return terms if weights is None else weights * terms

    scaled = (values / (peak or 1.0)).flatten()
    weighted = weigh(scaled)
    mean = total(weighted) / count
    mean_size = total(weighted.abs()) / count if low < 0 else mean
    products = weighted * scaled
    rms = math.sqrt(total(products) / count)
    deviation = math.sqrt(total(torch.mul(weigh(scaled.sub_(mean)), scaled, out=products)) / count)
    return Survey(
        cells=cells,
        observed=seen,
        nonzero=int(values.bool().count_nonzero()),
        mass=count * heaviest,
        lightest=lightest,
        heaviest=heaviest,
        mean_size=peak * mean_size,
        rms=peak * rms,
        mean=peak * mean,
        deviation=peak * deviation,
        low=low,
        high=high,
    )
