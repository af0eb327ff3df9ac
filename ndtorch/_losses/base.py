"""What every loss offers. Data are (cells,), and the model is (restarts, cells)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array

# From the expected data and the weights of some cells, new data for them.
Draw = Callable[[Array, Array, np.random.Generator], Array]


class Formula(NamedTuple):
    """The loss's compiled forms, in core/data/losses.hpp and in _backends/gpu/cells.py."""

    name: str
    parameter: float = 0.0


class Moments(Protocol):
    """Of the observed data, weighted."""

    @property
    def mean(self) -> float: ...
    @property
    def mean_size(self) -> float: ...
    @property
    def rms(self) -> float: ...
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...


class Sample(NamedTuple):
    """Observed cells, or a random part of them, beside a fit."""

    data: Array
    expected: Array
    weights: Array
    cells: int  # how many were observed in all
    parameters: int  # of the fit

    def inflation(self) -> float:
        """Of squared residuals, which are smaller than the errors."""
        if self.cells <= self.parameters:
            raise ValueError(
                f"the fit has {self.parameters} free parameters for {self.cells} observed cells, so its residuals say "
                "nothing of the noise; lower the rank"
            )
        return self.cells / (self.cells - self.parameters)

    def variance_ratio(self, generator: np.random.Generator) -> float:
        """A draw of the true variance over its estimate. It gives intervals the tails of Student's t."""
        freedom = self.cells - self.parameters
        return freedom / generator.chisquare(freedom)


class Loss(ABC):
    """The defaults assume the least: a subclass states what more is true of it."""

    title: ClassVar[str] = ""  # of its public class, if it has one
    is_gaussian = False
    is_convex = False  # in the model
    is_infinite_at_zero = True  # whether a model of zero may be infinitely bad, which a quadratic does not see
    allows_negative_model = False
    has_majorant = False  # whether it has multiplicative updates
    sums_to_one = False  # whether the model is reported as probabilities
    has_known_variance = False  # whether its deviance per cell should be about one
    lacks_dispersion = False  # whether one must be estimated before it can be used
    is_estimated = False  # whether its dispersion came from the data
    dispersion: float | None = None
    interpolates_model = True  # between two cells; otherwise their expected data are interpolated
    unreachable: tuple[float, ...] = ()  # data that only an infinite model gives
    expects_outliers = False
    power_at_zero: int | None = None  # p, if a datum of zero costs model**p / p; absent zeros then have a closed form

    @property
    @abstractmethod
    def name(self) -> str | float:
        """For messages, summaries and files."""

    @property
    def argument(self) -> Any:
        """As `factorize` takes it, unless it has a public class."""
        return self.name

    def parameters(self) -> dict[str, Any]:
        """The arguments of its public class."""
        return vars(self)

    def saved(self) -> Any:
        """As JSON, for `restored_loss`."""
        return {"title": self.title, **self.parameters()} if self.title else self.name

    def simplest(self) -> "Loss":
        """What a public class gives as the object that does its work."""
        return self

    def at_weights(self, weights: Tensor | None) -> "Loss":
        """For cells of these weights. Its values and terms are still to be multiplied by them."""
        return self

    def total(self, data: Tensor, model: Tensor, weights: Tensor) -> float:
        """Of one model, as a vector."""
        return float(self.at_weights(weights).values(data, model[None])[0] @ weights)

    @property
    def formula(self) -> Formula | None:
        """None if only torch can compute it."""
        return None

    @abstractmethod
    def values(self, data: Tensor, model: Tensor) -> Tensor:
        """The loss of each cell."""

    @abstractmethod
    def terms(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        """The derivative in the model, and a curvature that is never negative."""

    def majorant(self, data: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
        """The numerator and denominator of a multiplicative update."""
        raise NotImplementedError

    def majorant_powers(self) -> tuple[float, float]:
        """That of a factor in which its update is a projection, and that of the factor in the projection's weights."""
        raise NotImplementedError

    # The domain.

    def outside_domain(self, data: Any) -> Any:
        """Which data, given as a number or a tensor, the loss is not defined for."""
        return data < -math.inf

    def domain_rule(self, value: float) -> tuple[str, str]:
        """What the data must be, and a remedy for this value."""
        raise NotImplementedError

    def infinite_below(self) -> float | None:
        """If a model of zero is infinitely bad: the share of the greatest model that counts as zero."""
        return None

    # Scaling.

    @property
    def degree(self) -> float | None:
        """Dividing data and model by u divides the loss by u**degree. None if the data must keep their units."""
        return None

    def in_units(self, unit: float, weight_unit: float = 1.0) -> "Loss":
        """The same loss, for data divided by `unit`, and weights by `weight_unit`."""
        return self

    def magnitude(self, moments: Moments, unit: float) -> float:
        """The order of one cell's loss under a useless model, or zero if that is not known."""
        return 1.0

    # The data's scale.

    def expected(self, model: Any) -> Any:
        """The expected data, for a tensor or array."""
        return model

    def typical_model(self, moments: Moments) -> float:
        """The magnitude at which a random model starts."""
        return moments.mean_size

    def best_constant(self, moments: Moments, is_signed: bool, loss_at: Callable[[Array], Array]) -> float:
        """The constant model of least loss. `loss_at` measures several."""
        return moments.mean

    # For a loss whose dispersion can be estimated.

    def with_dispersion(self, dispersion: float) -> "Loss":
        raise NotImplementedError

    def negative_log_likelihood(self, data: Array, expected: Array, weights: Array) -> float:
        raise NotImplementedError

    def information(self, expected: Array, weights: Array) -> float:
        """Fisher's, about the logarithm of each cell's mean, summed."""
        raise NotImplementedError

    def losses_of_a_perfect_fit(self, data: Array, weights: Array) -> Array:
        """What makes each cell's loss a whole negative log-likelihood, where that has an estimated dispersion."""
        return np.zeros(len(data))

    def loss_of_a_perfect_fit(self, data: Array, weights: Array) -> float:
        return float(self.losses_of_a_perfect_fit(data, weights).sum())

    @abstractmethod
    def sampler(self, sample: Sample) -> Draw:
        """For new data like the old."""


def above_zero(data: Tensor, model: Tensor) -> Tensor:
    """Derivatives are taken at a model no lower than a tiny share of the datum, or than a tiny value at a zero.

    The data have been scaled to a mean near one, so neither floor depends on their units.
    """
    return torch.maximum(model, torch.where(data > 0, SHARE_FLOOR * data, ZERO_FLOOR))


SHARE_FLOOR, ZERO_FLOOR = 1e-8, 1e-10


def residual_sampler(sample: Sample, centres: bool) -> Draw:
    residuals = (sample.data - sample.expected) * np.sqrt(sample.weights * sample.inflation())
    residuals -= residuals.mean() if centres else 0.0

    def draw(expected: Array, weights: Array, generator: np.random.Generator) -> Array:
        scales = np.sqrt(sample.variance_ratio(generator) / weights)
        return expected + scales * generator.choice(residuals, len(expected))

    return draw


def search_constant(candidates: Array, loss_at: Callable[[Array], Array]) -> float:
    """The best of some constants, refined between its neighbours."""
    points, refinements = 9, 12  # each narrows the search fourfold
    levels = np.unique(candidates)
    for _ in range(refinements):
        best = int(loss_at(levels).argmin())
        found, low, high = levels[best], levels[max(best - 1, 0)], levels[min(best + 1, len(levels) - 1)]
        levels = np.union1d(np.linspace(low, high, points), found)
    return float(found)
