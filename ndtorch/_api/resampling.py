"""New data like the old, drawn about a fitted model in the way that suits its loss."""

from collections.abc import Callable

import numpy as np
import torch

from .._base.types import Array
from .._inputs.factors import CP
from .._inputs.sparse import Coordinates, coalesce
from .._losses import Loss
from .._operands.cells import SparseCells
from .._operands.listing import Observed
from .observations import model_at

Draw = Callable[[np.random.Generator], Array]


def degrees_of_freedom(cp: CP, free_modes: list[int]) -> int:
    """Tied entries move as one and zeros not at all (Meyer and Woodroofe 2000), and a component has one scale."""
    live = np.flatnonzero(cp.weights > 0)
    levels = sum(np.count_nonzero(np.unique(cp.factors[mode][:, r])) for mode in free_modes for r in live)
    return int(max(levels - len(live) * (len(free_modes) - 1), 0))


def resampler(loss: Loss, cells: Observed, cp: CP, parameters: int) -> Draw:
    """Each call draws a value for every one of the `cells`."""
    data, weights = cells.values.numpy(), cells.weights.numpy()
    model = model_at(cells, *cp)
    if loss.name == "multinomial":
        total, expected = round(float(weights @ data)), weights * model
        return lambda generator: generator.multinomial(total, expected / expected.sum()) / weights
    if loss.beta == 1:  # a weight is an exposure
        return lambda generator: generator.poisson(weights * model) / weights
    if len(data) <= parameters:
        raise ValueError(
            f"the fit has {parameters} free parameters for {len(data)} observed cells, so its residuals say nothing "
            "of the noise; lower the rank"
        )
    inflation = len(data) / (len(data) - parameters)  # residuals are smaller than errors
    if loss.beta in (2, None):
        residuals = (data - model) * np.sqrt(weights * inflation)
        residuals -= residuals.mean() if loss.beta == 2 else 0.0
        return lambda generator: model + generator.choice(residuals, len(data)) / np.sqrt(weights)
    model = np.maximum(model, 1e-12 * model.max())
    precision = weights * model**loss.beta  # the squared mean over the variance, but for one dispersion
    shape = precision / max(inflation * np.mean(precision * (data / model - 1) ** 2), 1e-30 * precision.max())
    return lambda generator: model * np.maximum(generator.gamma(shape) / shape, 1e-12)


def draw_events(cp: CP, fixed_total: int | None, generator: np.random.Generator) -> SparseCells:
    """Poisson or multinomial counts, event by event, so that the absent cells cost nothing."""
    rates = cp.weights * np.prod([factor.sum(0) for factor in cp.factors], 0)
    counts = (
        generator.poisson(rates) if fixed_total is None else generator.multinomial(fixed_total, rates / rates.sum())
    )

    def positions(factor: Array) -> torch.Tensor:
        parts = [
            generator.choice(len(column), count, p=column / column.sum())
            for column, count in zip(factor.T, counts, strict=True)
            if count
        ]
        return torch.from_numpy(np.concatenate([np.empty(0, np.int64), *parts]))

    shape, ones = tuple(map(len, cp.factors)), torch.from_numpy(np.ones(counts.sum()))
    return SparseCells(*coalesce(Coordinates(shape, tuple(map(positions, cp.factors)), ones)), absent_missing=False)
