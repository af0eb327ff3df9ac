"""A fit's expected data at given cells, which may lie between its elements."""

import itertools
import math
import statistics
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .._base import checks
from .._base.arrays import to_numpy
from .._base.coordinates import as_times_or_numbers, calendar_of, coordinates_of
from .._base.covariates import linear
from .._base.types import Array
from .._inputs.axes import comparable
from .._inputs.covariates import indicators
from .._inputs.data import dense_array
from .._inputs.frames import as_pandas
from .._inputs.labelled import is_pandas
from .._operands.base import without
from .._orders.constraints import plan_of
from .._results.restarts import Description, Restarts
from .pooled import covariance_of_a_new_row, few_subjects, overfitted_pooling, predictive_variance

_CELLS_AT_ONCE = 1 << 16


def takes_any_coordinate(description: Description, mode: int, size: int) -> bool:
    """Whether the mode is a curve, or a line whose labels are numbers or dates."""
    plan, labels = plan_of(description.orders[mode], size), description.labels[mode]
    if plan.coordinates is not None:
        return labels is not None
    return plan.line is not None and labels is not None and coordinates_of(labels) is not None


class Rows:
    """One mode's rows at each of the cells. It keeps one for each distinct value."""

    def __init__(self, description: Description, factor: Array, mode: int, values: Array) -> None:
        self._plan, self._labels = plan_of(description.orders[mode], len(factor)), description.labels[mode]
        self._cited = f"mode {mode if description.mode_names[mode] is None else description.mode_names[mode]!r}"
        distinct, self.index = _distinct(values)
        if _are_times(distinct) and _are_times(self._labels or ()):
            self._require_one_calendar(calendar_of(distinct), calendar_of(self._labels or ()))
        self.positions = self._positions(distinct, len(factor))
        self.table = factor[self.positions]
        self._neighbours: list[tuple[Array, Array]] = []  # the rows on either side and their shares, if it is straight
        if (self.positions < 0).any():
            self.table = self._between(factor, distinct, mode in description.signed_modes)

    def _require_one_calendar(self, given: str | None, own: str | None) -> None:
        if given != own:
            raise ValueError(
                f"{self._cited} has dates of the {own or 'usual'} calendar, but cells has those of the "
                f"{given or 'usual'} one; give dates of the same kind as its labels"
            )

    def _positions(self, distinct: Array, size: int) -> Array:
        """Of the values that are labels, and -1 for the others. A curve with no labels takes coordinates alone."""
        if self._plan.coordinates is not None and (self._labels is None or isinstance(distinct, Coordinates)):
            return np.full(len(distinct), -1)
        labels = tuple(range(size)) if self._labels is None else self._labels
        known, wanted = _keys(labels), _keys(distinct)
        place = {key: position for position, key in enumerate(known)}
        if len(place) < size:
            raise ValueError(f"{self._cited} has repeated labels, so a label does not say which element is meant")
        return np.array([place.get(key, -1) for key in wanted], np.int64)

    def _between(self, factor: Array, distinct: Array, signed: bool) -> Array:
        plan, labels = self._plan, tuple(range(len(factor))) if self._labels is None else self._labels
        own = coordinates_of(labels) if plan.coordinates is None else plan.coordinates
        at, line = coordinates_of(distinct), plan.line
        is_comparable = plan.coordinates is not None or _are_times(labels) == _are_times(distinct)
        if own is not None and at is not None and line is not None and is_comparable:
            line = line if own[line[0]] < own[line[-1]] else line[::-1]
            if plan.is_straight_between:
                self._neighbours = _neighbours(factor[line], plan.to_scale(own[line]), plan.to_scale(at))
            if plan.coordinates is not None:
                self._warn_of_mixed_units(distinct, at, own)
                return plan.between(factor, at, signed)
            if (np.diff(own[line]) > 0).all():
                between = sum(share[:, None] * rows for rows, share in self._neighbours)
                return np.where(self.positions[:, None] < 0, between, self.table)
        unknown = checks.listing(distinct[self.positions < 0].tolist())
        remedy = "; for new slices, use fit.with_subjects" if plan.is_free else ""
        raise ValueError(f"cells has {unknown} in {self._cited}, whose elements are {checks.listing(labels)}{remedy}")

    def _warn_of_mixed_units(self, distinct: Array, at: Array, coordinates: Array) -> None:
        """The values are about to be read as a curve's own coordinates. Some may have been meant as its labels."""
        labels = coordinates_of(self._labels or ())
        if self._labels is None or labels is None or isinstance(distinct, Coordinates):
            return
        is_another_label = (self.positions >= 0) & (coordinates[self.positions] != at)
        is_beyond = (at < coordinates.min()) | (at > coordinates.max())
        is_among_labels = (labels.min() <= at) & (at <= labels.max())
        if (is_another_label | (is_beyond & is_among_labels)).any():
            checks.warn(
                f"cells has {checks.listing(distinct[self.positions < 0].tolist())} in {self._cited}, which are not "
                f"its labels ({checks.listing(self._labels)}), so that whole column is read in the units of the "
                f"curve's at, from {coordinates.min():g} to {coordinates.max():g}; give every value in those units, "
                "as at was made from the labels",
                UserWarning,
            )

    def __getitem__(self, cells: slice) -> Array:
        return self.table[self.index[cells]]

    def corners(self, cells: slice) -> list[tuple[Array, Any]]:
        """The rows between which each cell lies on a straight line, with their shares. Else its own, with all."""
        index = self.index[cells]
        return [(rows[index], share[index]) for rows, share in self._neighbours] or [(self[cells], 1.0)]


class _PopulationRows(Rows):
    """In place of a pooled mode's rows, the prior's mean at each cell's covariates."""

    def __init__(self, fit: Restarts, covariates: Mapping[Hashable, Array], count: int) -> None:
        assert fit.prior_mean is not None
        self.table, self.index, self._neighbours = fit.prior_mean, np.zeros(count, np.int64), []
        if covariates:
            self.table, self.index = _means_at(fit, covariates, count), np.arange(count)


def _means_at(fit: Restarts, given: Mapping[Hashable, Array], count: int) -> Array:
    """A covariate that is not given stands at its mean over the fit's rows."""
    covariates = fit.description.covariates
    assert covariates is not None and fit.prior_coefficients is not None
    ends = np.cumsum([len(kind.columns) for kind in covariates.kinds])[:-1]
    columns = [
        indicators(kind, given[kind.name].ravel()) if kind.name in given else np.tile(means, (count, 1))
        for kind, means in zip(covariates.kinds, np.split(covariates.values.mean(0), ends), strict=True)
    ]
    return linear(fit.prior_coefficients[0], np.hstack(columns))


class Coordinates(np.ndarray):
    """Values that are a curve's own coordinates, even if some equal its labels."""


def _neighbours(rows: Array, ascending: Array, at: Array) -> list[tuple[Array, Array]]:
    place = np.interp(at, ascending, np.arange(len(rows)))
    left = place.astype(np.int64)
    return [(rows[left], 1 - (place - left)), (rows[np.minimum(left + 1, len(rows) - 1)], place - left)]


def _are_times(labels: Any) -> bool:
    array = as_times_or_numbers(labels)
    return array is not None and array.dtype.kind in "mM"


def _keys(labels: Any) -> list[Hashable]:
    """Under which a date is the same date, whichever class holds it."""
    if _are_times(labels) and (days := coordinates_of(labels)) is not None:
        return [("time", day) for day in days.tolist()]
    return comparable(labels.tolist() if isinstance(labels, np.ndarray) else labels)


def _distinct(values: Array) -> tuple[Array, Array]:
    """The distinct values, and which of them each value is."""
    if isinstance(values, Coordinates):
        return values, np.arange(len(values))
    if values.dtype != object:
        return np.unique(values, return_inverse=True)
    numbers: dict[Hashable, int] = {}
    index = np.array([numbers.setdefault(key, len(numbers)) for key in comparable(values.tolist())], np.int64)
    return np.fromiter(numbers, object, len(numbers)), index


def _column(cells: Any, *keys: Hashable) -> Array | None:
    """Under the first of the keys that it has."""
    for key in keys:
        if key is not None and key in cells:
            column = cells[key]
            if isinstance(column, list | tuple) and len(set(map(type, column)) - {int, float}) > 0:
                return np.fromiter(column, object, len(column))
            return to_numpy(column) if isinstance(column, Tensor) else np.asanyarray(column)
        if is_pandas(cells) and key is not None and key == keys[0] and key in cells.index.names:
            return np.asarray(cells.index.get_level_values(key))
    return None


def rows_at(fit: Restarts, cells: Any, without: int | None = None) -> tuple[list[Rows], tuple[int, ...]]:
    """For each mode but one. And the shape to which the columns broadcast."""
    cells, description = as_pandas(cells), fit.description
    if not (isinstance(cells, Mapping) or (is_pandas(cells) and cells.ndim == 2)):
        raise TypeError(f"cells must be a DataFrame or a dict of arrays by mode, but got {checks.shown(cells)}")
    modes, names = [mode for mode in range(len(fit.factors)) if mode != without], description.mode_names
    columns = {mode: column for mode in modes if (column := _column(cells, names[mode], mode)) is not None}
    if lacking := [mode for mode in modes if mode not in columns and mode != description.pooled]:
        wanted = lacking[0] if names[lacking[0]] is None else names[lacking[0]]
        raise ValueError(
            f"cells needs a column for each mode, but lacks {wanted!r}; it has {checks.listing(cells.keys())}"
        )
    kinds = description.covariates.kinds if description.covariates and description.pooled not in columns else ()
    keys = [kind.name for kind in kinds if kind.name not in range(len(names))]  # a number names a mode
    covariates = {key: column for key in keys if (column := _column(cells, key)) is not None}
    given = [*columns.values(), *covariates.values()]
    try:
        shape = np.broadcast_shapes(*(each.shape for each in given), (len(cells),) if is_pandas(cells) else ())
    except ValueError:
        raise ValueError(f"the columns of cells differ in length: {[each.shape for each in given]}") from None
    factors = fit.cp()[1]
    rows = [
        Rows(description, factors[mode], mode, np.broadcast_to(columns[mode], shape, subok=True).ravel())
        if mode in columns
        else _PopulationRows(
            fit, {key: np.broadcast_to(each, shape) for key, each in covariates.items()}, math.prod(shape)
        )
        for mode in modes
    ]
    return rows, shape or (1,)


def _spans(count: int) -> list[slice]:
    return [slice(first, first + _CELLS_AT_ONCE) for first in range(0, max(count, 1), _CELLS_AT_ONCE)]


def _expected(fit: Restarts, rows: list[Rows]) -> Array:
    weights, description = fit.cp()[0], fit.description

    def of(span: slice) -> Array:
        if description.interpolates_model:
            return description.expected(math.prod(each[span] for each in rows) @ weights)
        total = np.zeros(len(rows[0].index[span]))
        for corner in itertools.product(*(each.corners(span) for each in rows)):
            tables, shares = zip(*corner, strict=True)
            total += math.prod(shares) * description.expected(math.prod(tables) @ weights)
        return total

    return np.concatenate([of(span) for span in _spans(len(rows[0].index))])


def predict(fit: Restarts, cells: Any) -> Array:
    """`fit` holds the one restart in question, as arrays."""
    rows, shape = rows_at(fit, cells)
    return _expected(fit, rows).reshape(shape)


def predict_interval(fit: Restarts, cells: Any, level: float, cell_weights: Any) -> Array:
    """(2, cells)"""
    mode = fit.description.pooled
    if mode is None or fit.posterior is None or fit.noise is None:
        raise ValueError(
            "predict_interval needs a fit with pooled=mode; for the model's own uncertainty, use nd.bootstrap"
        )
    rows, shape = rows_at(fit, cells)
    weights = to_numpy(dense_array("cell_weights", cell_weights))
    if weights.shape not in ((), shape) or not (weights > 0).all():
        raise ValueError(f"cell_weights must be one positive number, or one for each of the {shape} cells")
    variances = []
    for span in _spans(len(rows[0].index)):
        index = rows[mode].index[span]
        loadings = math.prod((each[span] for each in without(rows, mode)), start=np.tile(fit.cp()[0], (len(index), 1)))
        if isinstance(rows[mode], _PopulationRows):
            variances.append((loadings @ covariance_of_a_new_row(fit) * loadings).sum(1))
        else:
            variances.append(
                np.einsum("cr,crs,cs->c", loadings, fit.posterior[0, rows[mode].positions[index]], loadings)
            )
    if problem := overfitted_pooling(fit) or few_subjects(fit):
        checks.warn(problem, checks.ModelWarning)
    deviation = np.sqrt(predictive_variance(fit, np.concatenate(variances).reshape(shape).clip(0), weights))
    expected, reach = _expected(fit, rows).reshape(shape), statistics.NormalDist().inv_cdf((1 + level) / 2) * deviation
    return np.stack([expected - reach, expected + reach])
