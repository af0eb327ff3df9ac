"""What is known about each row of a pooled mode, as the columns of a regression."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import is_instance, to_numpy
from .._base.coordinates import coordinates_of
from .._base.covariates import Covariate, Covariates, names_of
from .._base.types import Array
from .axes import Axis, matching
from .frames import as_pandas

_COLLINEAR = 1e-8  # the share of a column that the earlier ones leave unexplained


class Column(NamedTuple):
    values: Array  # of any dtype
    categories: tuple[Hashable, ...] | None = None  # of a categorical, in its own sequence


def read_covariates(given: Any, axis: Axis, size: int) -> Covariates:
    """For a new fit. A text or categorical column gets an indicator for each of its values but the first."""
    columns = _matched(given, axis, size)
    kinds = tuple(Covariate(name, _categories(name, column)) for name, column in columns.items())
    design = _design(kinds, columns, axis)
    _require_independent(names_of(kinds), design)
    return Covariates(kinds, design)


def read_covariates_like(given: Any, axis: Axis, size: int, learned: Covariates | None) -> Covariates | None:
    """For new rows of a fit."""
    if learned is None and given is not None:
        raise ValueError("this fit has no covariates, so it cannot use those of new rows; leave covariates out")
    if learned is None:
        return None
    names = [kind.name for kind in learned.kinds]
    if given is None:
        raise ValueError(f"this fit has the covariates {checks.listing(names)}; pass them for the new rows too")
    columns = _matched(given, axis, size, names)
    return Covariates(learned.kinds, _design(learned.kinds, columns, axis))


def indicators(kind: Covariate, values: Array, rows: Sequence[Hashable] | None = None) -> Array:
    """(values, the covariate's columns)"""
    if (missing := np.flatnonzero(_is_missing(values))).size:
        where = checks.listing([row if rows is None else rows[row] for row in missing.tolist()])
        raise ValueError(f"the covariate {kind.name!r} is missing for {where}; fill it in, or drop those rows")
    if kind.categories is None:
        if (numbers := coordinates_of(values if values.dtype != object else values.tolist())) is None:
            raise ValueError(
                f"the covariate {kind.name!r} must be finite numbers, but is {checks.listing(values.tolist())}"
            )
        return numbers[:, None]
    place = {category: code for code, category in enumerate(kind.categories)}
    if unseen := [value for value in dict.fromkeys(values.tolist()) if value not in place]:
        raise ValueError(
            f"the covariate {kind.name!r} has the categories {checks.listing(unseen)}, which the fit has not seen; "
            f"it knows {checks.listing(kind.categories)}"
        )
    return np.eye(len(place))[[place[value] for value in values.tolist()], 1:]


def _design(kinds: Sequence[Covariate], columns: Mapping[Hashable, Column], axis: Axis) -> Array:
    return np.hstack([indicators(kind, columns[kind.name].values, axis.labels) for kind in kinds])


def _is_missing(values: Array) -> Array:
    if values.dtype != object:
        return values != values
    return np.array([value is None or type(value).__name__ == "NAType" or value != value for value in values], bool)


def _categories(name: Hashable, column: Column) -> tuple[Hashable, ...] | None:
    present = dict.fromkeys(column.values[~_is_missing(column.values)].tolist())
    if column.categories is not None:
        return tuple(category for category in column.categories if category in present)
    are_text = [isinstance(value, str | bytes) for value in present]
    if any(are_text) and not all(are_text):
        raise ValueError(f"the covariate {name!r} mixes text with other values: {checks.listing(present)}")
    return tuple(sorted(present)) if any(are_text) else None


def _matched(given: Any, axis: Axis, size: int, names: Sequence[Hashable] | None = None) -> dict[Hashable, Column]:
    """With a value for each element of the mode, in its sequence."""
    given = as_pandas(given)
    given = given.to_frame() if is_instance(given, "pandas", "Series") else given
    if isinstance(given, Mapping) and any(is_instance(each, "pandas", "Series") for each in given.values()):
        import pandas

        given = pandas.DataFrame(given)
    if is_instance(given, "pandas", "DataFrame"):
        columns = _of_frame(given, axis, names)
    elif isinstance(given, Mapping):
        columns = {name: Column(_vector(each)) for name, each in given.items()}
    elif hasattr(given, "__len__") and not isinstance(given, str) and np.ndim(given) in (1, 2):
        table = _vector(given)
        columns = dict(enumerate(map(Column, table.reshape(len(table), -1).T)))
    else:
        raise TypeError(f"covariates must be a table, a dict of columns or an array, but got {checks.shown(given)}")
    if lacking := [name for name in names or () if name not in columns]:
        raise ValueError(f"covariates lacks {checks.listing(lacking)}, which the fit has")
    if not columns:
        raise ValueError("covariates has no column; leave it out")
    for name, column in columns.items():
        if column.values.shape != (size,):
            raise ValueError(
                f"the covariate {name!r} must have {size} values, one per row, but has {column.values.shape}"
            )
    return columns


def _vector(values: Any) -> Array:
    return np.array(values, object) if isinstance(values, list | tuple) else np.asarray(to_numpy(values))


def _of_frame(frame: Any, axis: Axis, names: Sequence[Hashable] | None) -> dict[Hashable, Column]:
    """Its labels are in the column that has the mode's name, or else in its index. Rows may repeat if they agree."""
    if frame.columns.has_duplicates:
        raise ValueError(
            f"covariates has several columns named {checks.listing(frame.columns[frame.columns.duplicated()])}"
        )
    frame = frame.set_index(axis.name) if axis.name is not None and axis.name in frame.columns else frame
    frame = frame if names is None else frame[[name for name in names if name in frame.columns]]
    if axis.labels is not None and frame.index.has_duplicates:
        varying = frame.groupby(level=list(range(frame.index.nlevels)), observed=True).nunique(dropna=False) > 1
        if varying.any(axis=None):
            row, column = np.argwhere(varying.to_numpy())[0]
            raise ValueError(
                f"the covariate {varying.columns[column]!r} has several values for {varying.index.tolist()[row]!r}; "
                "give only columns that are constant within each row of the pooled mode"
            )
        frame = frame[~frame.index.duplicated()]
    frame = frame.iloc[matching("covariates", axis.labels, tuple(frame.index.tolist()))]
    return {
        name: Column(column.to_numpy(object), tuple(column.cat.categories.tolist()) if hasattr(column, "cat") else None)
        for name, column in frame.items()
    }


def _require_independent(names: Sequence[Hashable], design: Array) -> None:
    if not design.shape[1]:
        raise ValueError("every covariate is the same for all rows, so none has an effect to learn; leave them out")
    if design.shape[1] + 2 > len(design):
        raise ValueError(
            f"covariates has {design.shape[1]} columns, counting each category, but only {len(design)} rows to learn "
            "them from; leave out names, ids and rare categories"
        )
    centred = design - design.mean(0)
    unexplained = abs(np.linalg.qr(centred).R.diagonal())
    is_constant = np.ptp(design, axis=0) == 0
    if (dependent := np.flatnonzero(is_constant | (unexplained <= _COLLINEAR * np.linalg.norm(centred, axis=0)))).size:
        raise ValueError(
            f"the covariate {names[dependent[0]]!r} is constant, or follows from those before it, so its effect "
            "cannot be learned; leave it out"
        )
