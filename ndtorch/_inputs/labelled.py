"""pandas and xarray objects, as arrays and axes. Neither package is imported unless the caller has done so."""

import datetime
import decimal
import math
import numbers
import sys
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._base.arrays import real_array
from .._base.types import Array
from .._operands.cells import SparseCells

_DENSE_CELLS = 1 << 22  # a long table with more cells than this, and under a tenth of them filled, stays sparse


@dataclass(frozen=True)
class Axis:
    name: Hashable = None
    labels: tuple[Hashable, ...] | None = None
    ascending: tuple[int, ...] | None = None  # positions in the labels' own order, if they have one
    categories: tuple[Hashable, ...] | None = None  # from low to high, for an ordered categorical


def _is(value: Any, module: str, kind: str) -> bool:
    return sys.modules.get(module) is not None and isinstance(value, getattr(sys.modules[module], kind))


def is_labelled(value: Any) -> bool:
    return _is(value, "xarray", "DataArray") or _is(value, "pandas", "DataFrame") or _is(value, "pandas", "Series")


def unlabel(data: Any, mask: Any, weights: Any) -> tuple[Any, list[Axis], Any, Any]:
    """The values and axes of `data`, with `mask` and `weights` matched to them by label."""
    extras = {"mask": mask, "cell_weights": weights}
    if _is(data, "pandas", "Series") and data.index.nlevels > 1:
        return _long_table(data, extras)
    values, names, indexes = _parts("tensor", data)
    axes = [_axis(name, index) for name, index in zip(names, indexes, strict=True)]
    mask, weights = (_aligned(name, extra, axes) if is_labelled(extra) else extra for name, extra in extras.items())
    return values, axes, mask, weights


def relabel(values: Array, axes: list[Axis], like: Any) -> Any:
    """Values laid out as `unlabel` gave them, back in the container and sequence of `like`."""
    if _is(like, "xarray", "DataArray"):
        return like.copy(data=values)
    if like.ndim == 2:
        return type(like)(values, like.index, like.columns)
    if len(axes) > 1:
        keys = zip(axes, zip(*like.index, strict=True), strict=True)
        values = values[tuple(positions("tensor", wanted, axis.labels or ()) for axis, wanted in keys)]
    return type(like)(values, like.index, name=like.name)


def _parts(name: str, data: Any) -> tuple[Any, list[Any], list[Any]]:
    if _is(data, "xarray", "DataArray"):
        return real_array(name, data.values), list(data.dims), [data.indexes.get(dim) for dim in data.dims]
    return _numbers(name, data), [index.name for index in data.axes], list(data.axes)


def _numbers(name: str, data: Any) -> Array:
    dtypes = list(data.dtypes) if data.ndim == 2 else [data.dtype]
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        cells = data.to_numpy(dtype=object)
        for position in np.argwhere(data.notna().to_numpy()):
            value = cells[tuple(position)]
            if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
                where = checks.listing(index[[i]].tolist()[0] for index, i in zip(data.axes, position, strict=True))
                raise TypeError(f"{name} must hold real numbers, but has {value!r} at {where}")
        return np.where(data.notna().to_numpy(), cells, np.nan).astype(np.float64)
    narrow = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
    return data.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)


def _axis(name: Hashable, index: Any) -> Axis:
    if index is None:
        return Axis(name)
    _check_keys(f"mode {name!r}" if name is not None else "an axis of tensor", index)
    ascending = _own_order(index)
    categories = tuple(index.categories) if getattr(index, "ordered", False) else None
    return Axis(name, tuple(index.tolist()), None if ascending is None else tuple(ascending.tolist()), categories)


def _check_keys(what: str, index: Any) -> None:
    if index.has_duplicates:
        raise ValueError(f"{what} has duplicate keys: {checks.listing(index[index.duplicated()].unique().tolist())}")
    missing = (np.array(index.codes) < 0).any(0) if _is(index, "pandas", "MultiIndex") else index.isna()
    if missing.any():
        raise ValueError(f"{what} has missing labels: {checks.listing(index[missing].tolist())}")


def _own_order(index: Any) -> Array | None:
    """The sorting permutation for numbers, dates, intervals and ordered categories. Text has none."""
    import pandas

    if isinstance(index, pandas.CategoricalIndex) and index.ordered:
        return np.argsort(index.codes)
    ordered = (numbers.Real, decimal.Decimal, datetime.date, datetime.time, datetime.timedelta)
    labels = index.tolist()
    if all(isinstance(label, (*ordered, pandas.Period, pandas.Interval)) for label in labels):
        return np.array(sorted(range(len(labels)), key=labels.__getitem__), dtype=np.int64)
    return None


def positions(what: str, wanted: tuple[Hashable, ...], found: tuple[Hashable, ...]) -> list[int]:
    """Where each of the `wanted` labels is among those `found` in `what`."""
    place = {label: position for position, label in enumerate(found)}
    lacking = [label for label in wanted if label not in place]
    if lacking:
        raise ValueError(f"{what} lacks the labels {checks.listing(lacking)}; it has {checks.listing(found)}")
    return [place[label] for label in wanted]


def _aligned(name: str, extra: Any, axes: list[Axis]) -> Any:
    """A labelled mask or weights, arranged to broadcast along the modes that it has."""
    values, names, indexes = _parts(name, extra)
    known = [axis.name for axis in axes]
    if None not in names and set(names) <= set(known) and len(set(names)) == len(names):
        modes = [known.index(each) for each in names]
    elif len(names) == len(axes) and not _is(extra, "xarray", "DataArray"):
        modes = list(range(len(axes)))
    else:
        raise ValueError(f"{name} has the modes {names}, which are not among the tensor's {known}")
    for own, (mode, index) in enumerate(zip(modes, indexes, strict=True)):
        wanted, found = axes[mode].labels, _axis(names[own], index).labels
        if wanted is not None and found is not None and wanted != found:
            values = values.take(positions(name, wanted, found), own)
    return np.expand_dims(values.transpose(np.argsort(modes)), tuple(set(range(len(axes))) - set(modes)))


def _long_table(series: Any, extras: dict[str, Any]) -> tuple[Any, list[Axis], Any, Any]:
    """Labels follow their own order if they have one, and their first appearance otherwise."""
    _check_keys("tensor", series.index)
    axes, codes = [], []
    for level, name in enumerate(series.index.names):
        keys = series.index.set_names([None] * series.index.nlevels).get_level_values(level)
        labels = keys.unique()
        ascending = _own_order(labels)
        labels = labels if ascending is None else labels[ascending]
        axes.append(_axis(name, labels))
        codes.append(labels.get_indexer(keys))
    shape = tuple(len(axis.labels or ()) for axis in axes)

    def per_row(name: str, extra: Any) -> Any:
        if _is(extra, "pandas", "Series") and extra.index.nlevels == len(axes):
            if set(extra.index.names) == set(series.index.names) and None not in extra.index.names:
                extra = extra.reorder_levels(series.index.names)
            _check_keys(name, extra.index)
            return _numbers(name, extra)[positions(name, tuple(series.index), tuple(extra.index))]
        values = _aligned(name, extra, axes) if is_labelled(extra) else np.asarray(real_array(name, extra))
        if values.shape == series.shape:
            return values
        if values.ndim not in (0, len(shape)) or any(
            n not in (1, size) for n, size in zip(values.shape, shape, strict=False)
        ):
            raise ValueError(
                f"{name} must have one value per row of the table, or shape {shape}, but has {values.shape}"
            )
        return np.broadcast_to(values, shape)[tuple(codes)]

    columns = [_numbers("tensor", series)] + [
        None if extra is None else per_row(name, extra) for name, extra in extras.items()
    ]
    if math.prod(shape) > max(_DENSE_CELLS, 10 * len(series)):
        order = np.lexsort(codes[::-1])
        values, mask, weights = (None if column is None else torch.from_numpy(column[order]) for column in columns)
        assert values is not None
        indices = torch.from_numpy(np.array(codes, np.int64)[:, order])
        return SparseCells(shape, indices, values, True, mask, weights, per_cell=True), axes, None, None

    def dense(column: Array | None, fill: float) -> Array | None:
        if column is None:
            return None
        array = np.full(shape, fill, column.dtype)
        array[tuple(codes)] = column
        return array

    return dense(columns[0], np.nan), axes, dense(columns[1], 0), dense(columns[2], 0)


def joined_axis(parts: list[Axis]) -> Axis:
    """The axis of shards laid end to end."""
    if any(part.labels is None for part in parts):
        return Axis(parts[0].name)
    import pandas

    labels = pandas.Index([label for part in parts for label in part.labels or ()], tupleize_cols=False)
    if parts[0].categories is not None:
        labels = pandas.CategoricalIndex(labels, parts[0].categories, ordered=True)
    return _axis(parts[0].name, labels)
