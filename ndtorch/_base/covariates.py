"""The covariates of a pooled mode's rows, as a fit keeps them."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .types import Array


class Covariate(NamedTuple):
    name: Hashable
    categories: tuple[Hashable, ...] | None  # each but the first has an indicator; None for a number

    @property
    def columns(self) -> list[Hashable]:
        return [self.name] if self.categories is None else [f"{self.name}={each}" for each in self.categories[1:]]


def names_of(kinds: Sequence[Covariate]) -> list[Hashable]:
    return [column for kind in kinds for column in kind.columns]


class Covariates(NamedTuple):
    kinds: tuple[Covariate, ...]
    values: Array  # (rows, columns)

    def orthonormal(self) -> tuple[Array, Array]:
        """A (1 + columns, rows) basis of mean square one, which begins with the constant. And the matrix that turns
        coefficients in that basis into an intercept and slopes."""
        means, count = self.values.mean(0), len(self.values)
        basis, triangle = np.linalg.qr(self.values - means)
        slopes = np.linalg.inv(triangle) * np.sqrt(count)
        change = np.block([[np.ones((1, 1)), -(means @ slopes)[None]], [np.zeros((len(means), 1)), slopes]])
        return np.ascontiguousarray(np.vstack([np.ones(count), basis.T * np.sqrt(count)])), change


def plain(covariates: Covariates | None) -> tuple[tuple[Any, ...], Array] | None:
    """As built-in containers, for files and pickles."""
    return covariates and (tuple(map(tuple, covariates.kinds)), covariates.values)


def from_plain(given: Any) -> Covariates | None:
    return given and Covariates(tuple(Covariate(*kind) for kind in given[0]), given[1])


def linear(coefficients: Array, values: Array) -> Array:
    """(..., rows, rank), from (..., 1 + columns, rank) coefficients."""
    return coefficients[..., :1, :] + values @ coefficients[..., 1:, :]
