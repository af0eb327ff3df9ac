"""`Bootstrap`: intervals, read off the refits."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._losses import argument_of, read_loss
from .._operands.cp import cp_to_tensor
from .equivalents import is_known_not_unique
from .factorization import Factorization

_CELLS_AT_ONCE = 1 << 22  # counting every draw


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The result of `bootstrap`. Intervals are percentiles of the refits, on the scale that the fit has.

    Attributes
    ----------
    fit : Factorization
    converged : (draws,) array
    seed : int
        Passing it to `bootstrap` repeats the draws.
    """

    __module__ = "ndtorch"  # where pickles look for it

    fit: Factorization
    converged: Array
    seed: int
    _weights: Array  # (draws, rank)
    _factors: list[Array]  # (draws, size, rank): each column is matched to the fit's
    _statistics: dict[str, Array] | None = None  # of the refits; a pickle of 0.2.0 has none
    _dispersions: Array | None = None  # (draws,), if the fit estimated its own

    def __len__(self) -> int:
        return len(self.converged)

    def _interval(self, draws: Array, level: float) -> Array:
        """An end that lies next to an infinite draw is the outer of its two neighbours."""
        low, high = (1 - checks.share("level", level)) / 2, (1 + level) / 2
        if not np.isinf(draws).any():
            return np.quantile(draws, [low, high], axis=0)
        outer = np.array([np.quantile(draws, low, 0, method="lower"), np.quantile(draws, high, 0, method="higher")])
        with np.errstate(invalid="ignore"):
            between = np.quantile(draws, [low, high], axis=0)
        return np.where(np.isfinite(between), between, outer)

    def _refit(self, draw: int) -> Factorization:
        own, like = self.fit._own(), self.fit.weights
        statistics: dict[str, Any] = {name: array[draw : draw + 1] for name, array in (self._statistics or {}).items()}
        statistics["n_iter"] = np.zeros(1, np.int64)
        description = own.description
        if self._dispersions is not None:
            loss = read_loss(description.loss).with_dispersion(float(self._dispersions[draw]))
            description = dataclasses.replace(description, loss=argument_of(loss))
        refit = dataclasses.replace(
            own,
            description=description,
            weights=self._weights[draw : draw + 1].astype(own.weights.dtype),
            factors=[factor[draw : draw + 1].astype(own.weights.dtype) for factor in self._factors],
            history=[np.empty(0)],
            **statistics,
        )
        return Factorization(refit.on(like.device if torch.is_tensor(like) else None))

    def interval(self, statistic: Callable[[Factorization], Any], level: float = 0.9) -> tuple[Any, Any]:
        """(lower, upper) for any number or array that `statistic` computes from a refit.

        A refit is a `Factorization` with the labels, the numbering of components and the scale of the fit. If that
        is pooled, the refit's rows stand for the fit's own subjects, and its `prior_mean` for their population.
        The statistic may be infinite, as `crossing` is, and so may the ends of its interval.
        """
        if not callable(statistic):
            raise TypeError(f"statistic must be a function of a fit, but got {checks.shown(statistic)}")
        checks.share("level", level)
        values = [to_numpy(statistic(self._refit(draw))) for draw in range(len(self))]
        if len({each.shape for each in values}) > 1 or values[0].dtype.kind not in "biuf":
            raise ValueError("statistic must return a number, or an array of numbers that has one shape for all refits")
        draws = np.array(values, np.float64)
        if undefined := int(np.isnan(draws).reshape(len(self), -1).any(1).sum()):
            checks.warn(
                f"statistic is NaN for {undefined} of {len(self)} refits, and so is its interval", RuntimeWarning
            )
        lower, upper = self._interval(draws, level)
        return (float(lower), float(upper)) if draws.ndim == 1 else (lower, upper)

    def cells(self, level: float = 0.9) -> tuple[Any, Any]:
        """(lower, upper) for every cell of `fit.to_tensor()`."""
        first, *others = self._factors
        rows = max(1, _CELLS_AT_ONCE // (len(self) * math.prod(self.fit.shape[1:])))

        def models(start: int) -> Array:
            factors = [first[:, start : start + rows], *others]
            return np.stack([cp_to_tensor(weights, own) for weights, *own in zip(self._weights, *factors, strict=True)])

        slabs = [self._interval(models(start), level) for start in range(0, self.fit.shape[0], rows)]
        return self.fit._bounds(np.concatenate(slabs, 1))

    @cached_property
    def _is_ambiguous(self) -> bool:
        return is_known_not_unique(self.fit)

    def _factor_intervals(self, level: float) -> list[tuple[Any, Any]]:
        return [self.fit._bounds(self._interval(factor, level)) for factor in self._factors]

    def factors(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        """Per mode, (lower, upper) for `fit.factors[mode]`. It warns if other factors give the very same model."""
        bounds = self._factor_intervals(level)
        if self._is_ambiguous:
            checks.warn(
                "the factors are not unique: others give the very same model, and these intervals leave them out; "
                "nd.equivalents(fit) has their range",
                checks.ModelWarning,
            )
        return bounds

    def weights(self, level: float = 0.9) -> tuple[Any, Any]:
        """(lower, upper) for `fit.weights`."""
        return self.fit._bounds(self._interval(self._weights, level))

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self)} draws, {self.converged.sum()} converged, at rank {self.fit.rank}>"
