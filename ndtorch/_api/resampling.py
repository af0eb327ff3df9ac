"""New data like the old, drawn about a fitted model from its loss's own distribution."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from .._base.types import Array
from .._inputs.factors import CP
from .._inputs.sparse import Coordinates, coalesce
from .._losses import Loss, Sample
from .._operands.cells import Cells, DenseCells, SparseCells, StackedCells
from .._operands.lazy import canvas
from .._operands.observed import Observed, Parts

MOST_STACKED_CELLS = 4096  # tensors this small are refitted as one batch
_BYTES_PER_SAMPLED_CELL = 400


class Population(NamedTuple):
    """Of a pooled fit, whose rows are as random as its noise."""

    draw_model: Callable[[np.random.Generator], CP]
    noise: float

    def draw(self, expected: Array, weights: Array, generator: np.random.Generator) -> Array:
        return generator.normal(expected, self.noise / np.sqrt(weights))


class Resampler:
    """Draws a value for every observed cell. Data beyond the memory limit go through a temporary file."""

    def __init__(
        self,
        parts: Parts,
        loss: Loss,
        cp: CP,
        parameters: int,
        limit: int,
        generator: np.random.Generator,
        population: Population | None = None,
    ) -> None:
        self._population = population
        self._parts, self._loss, self._cp, self._limit, self._generator = parts, loss, cp, limit, generator
        self._shape = tuple(map(len, cp.factors))
        share = 1.0 if parts.whole else limit / _BYTES_PER_SAMPLED_CELL / math.prod(self._shape)
        kept, self._masses = [], []
        self.cells, self.loss, self._total = 0, 0.0, 0.0
        for part in parts:
            model, data, weights = part.model(*cp), part.values.numpy(), part.weights.numpy()
            self.cells += len(data)
            self.loss += loss.total(part.values, torch.from_numpy(model), part.weights)
            self._total += weights @ data
            self._masses.append(weights @ model)
            chosen = slice(None) if share >= 1 else generator.random(len(data)) < share
            kept.append([data[chosen], loss.expected(model[chosen]), weights[chosen]])
        data, expected, weights = map(np.concatenate, zip(*kept, strict=True))
        self._sample = Sample(data, expected, weights, self.cells, parameters)

    def draws(self, count: int) -> Iterator[tuple[Cells, int]]:
        """Cells, and how many draws they hold."""
        self._draw = self._population.draw if self._population else self._loss.sampler(self._sample)
        shape, cells = self._shape, self._parts.whole
        if cells is None:
            yield from ((self._in_parts(), 1) for _ in range(count))
            return
        values = (next(self._values())[1] for _ in range(count))
        if math.prod(shape) > max(MOST_STACKED_CELLS, 4 * self.cells):
            yield from ((cells._replace(values=torch.from_numpy(each)).as_sparse(shape), 1) for each in values)
            return
        cells = cells._replace(box=tuple(slice(0, size) for size in shape))
        weights = cells.scattered(cells.weights.numpy(), 0.0)
        at_once = max(1, self._limit // (_BYTES_PER_SAMPLED_CELL * weights.size))
        if weights.size > MOST_STACKED_CELLS:
            yield from ((DenseCells(cells.scattered(each, 0.0), weights=weights), 1) for each in values)
            return
        for first in range(0, count, at_once):
            stack = np.stack([cells.scattered(next(values), 0.0) for _ in range(min(at_once, count - first))])
            yield StackedCells(torch.from_numpy(stack), torch.from_numpy(weights)), len(stack)

    def _values(self) -> Iterator[tuple[Observed, Array]]:
        """One draw, part by part. A multinomial total is first divided among the parts."""
        generator, totals = self._generator, []
        cp = self._population.draw_model(generator) if self._population else self._cp
        if self._loss.sums_to_one:
            totals = list(generator.multinomial(round(self._total), np.divide(self._masses, sum(self._masses))))
        for number, part in enumerate(self._parts):
            weights = part.weights.numpy()
            is_known = self._parts.whole and not self._population
            expected = self._sample.expected if is_known else self._loss.expected(part.model(*cp))
            if not totals:
                yield part, self._draw(expected, weights, generator)
            elif totals[number]:
                yield part, generator.multinomial(totals[number], weights * expected / (weights @ expected)) / weights
            else:
                yield part, np.zeros(len(weights))

    def _in_parts(self) -> DenseCells:
        assert self._parts.source
        values = canvas(self._shape, np.float64, self._limit // 8)
        for part, drawn in self._values():
            assert part.box
            values[part.box] = part.scattered(drawn, np.nan)
        return dataclasses.replace(self._parts.source, values=values, lazy=False)


def draw_events(cp: CP, fixed_total: int | None, generator: np.random.Generator) -> SparseCells:
    """Poisson or multinomial counts. The work follows the events or the cells, whichever are fewer."""
    rates = cp.weights * np.prod([factor.sum(0) for factor in cp.factors], 0)
    totals = (
        generator.poisson(rates) if fixed_total is None else generator.multinomial(fixed_total, rates / rates.sum())
    )
    indices: list[Array] = [np.empty((len(cp.factors), 0), np.int64)]
    counts: list[Array] = [np.empty(0, np.int64)]
    for r in np.flatnonzero(totals):
        places: Array = np.empty((0, 1), np.int64)
        shares: Array = totals[r : r + 1]
        for factor in cp.factors:
            owners, positions, shares = _divided(shares, factor[:, r] / factor[:, r].sum(), generator)
            places = np.vstack([places[:, owners], positions])
        indices.append(places)
        counts.append(shares)
    shape, values = tuple(map(len, cp.factors)), torch.from_numpy(np.concatenate(counts).astype(np.float64))
    return SparseCells(
        *coalesce(Coordinates(shape, tuple(torch.from_numpy(np.hstack(indices))), values)), absent_missing=False
    )


def _divided(counts: Array, chances: Array, generator: np.random.Generator) -> tuple[Array, Array, Array]:
    """Divide each count among a mode's elements. Returns the count, element and size of each nonzero share."""
    size = len(chances)
    many, few = np.flatnonzero(counts > size), np.flatnonzero(counts <= size)
    table = generator.multinomial(counts[many], chances)
    rows, positions = table.nonzero()
    events = few.repeat(counts[few]) * size + generator.choice(size, counts[few].sum(), p=chances)
    keys, shares = np.unique(events, return_counts=True)
    return (
        np.append(many[rows], keys // size),
        np.append(positions, keys % size),
        np.append(table[rows, positions], shares),
    )
