"""Long tables, with a row per cell: a Series with a MultiIndex, and `from_frame`."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from .._base import checks
from .._base.arrays import is_instance, real_array, to_numpy
from .._base.types import Array
from .._operands.cells import DenseCells, SparseCells
from . import labelled
from .axes import Axis, axis_of, comparable, name_cell, own_order, positions, require_distinct
from .frames import as_pandas
from .sparse import Reserve, distinct_cells, row_major_order
from .spelling import warn_of_near_duplicates

_DENSE_CELLS = 1 << 22  # a table with more cells than this, and under a tenth of them filled, stays sparse


@dataclass(frozen=True, repr=False, eq=False)
class LongTable:
    """Labelled cells from `from_frame`. `factorize` and its relatives take it as their tensor.

    Attributes
    ----------
    shape : tuple of int
    """

    __module__ = "ndtorch"  # where pickles look for it
    _axes: tuple[Axis, ...]
    _codes: Array  # (modes, rows)
    _values: Array
    _weights: Array | None = None
    _absent: str = "missing"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.labels or ()) for axis in self._axes)

    def __repr__(self) -> str:
        modes = " x ".join(f"{axis.name} {size}" for axis, size in zip(self._axes, self.shape, strict=True))
        return f"<LongTable of {modes}: {len(self._values)} cells stored, the others {self._absent}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_axes": [vars(axis) for axis in self._axes]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _axes=tuple(Axis(**axis) for axis in state["_axes"]))


def _encode(name: Hashable, keys: Any, every_category: bool = False) -> tuple[Axis, Array]:
    """Labels follow their own order if they have one, and their first appearance otherwise."""
    labels = keys.unique()
    if every_category and is_instance(keys, "pandas", "CategoricalIndex") and not keys.hasnans:
        labels = type(keys)(keys.categories, dtype=keys.dtype)
    elif (ascending := own_order(labels)) is not None:
        labels = labels[list(ascending)]
    warn_of_near_duplicates(name, labels.tolist() if labels.dtype.kind in "OU" else [])
    return axis_of(name, labels), labels.get_indexer(keys)


def table_of_series(series: Any) -> LongTable:
    if series.index.has_duplicates:
        require_distinct("tensor", series.index[series.index.duplicated(keep=False)].tolist())
    anonymous = series.index.set_names([None] * series.index.nlevels)
    encoded = [_encode(name, anonymous.get_level_values(level)) for level, name in enumerate(series.index.names)]
    axes, codes = zip(*encoded, strict=True)
    return LongTable(axes, np.array(codes, np.int64), labelled.values_of("tensor", series))


def from_frame(
    frame: Any,
    modes: Sequence[Hashable],
    value: Hashable | None = None,
    *,
    weights: Hashable | None = None,
    repeats: Literal["error", "sum", "mean"] = "error",
) -> LongTable:
    """A long table, as a tensor that `factorize` and its relatives take.

    Parameters
    ----------
    frame : DataFrame
        Of pandas, polars or Arrow.
    modes : sequence of column names
        Each gives a mode its name and labels. Levels of the index count as columns.
    value : column name, optional
        Cells with no row are then missing. Without it, rows are counted, and cells with no row are zeros.
    weights : column name, optional
        Cell weights, such as the exposures that go with rates.
    repeats : "error", "sum" or "mean"
        What several rows for one cell mean. "sum" adds their values, and any weights. "mean" takes their weighted
        mean, and weighs the cell by all its replicates. Both pass over rows whose value is NaN.

    Returns
    -------
    LongTable

    Examples
    --------
    >>> import pandas
    >>> visits = pandas.DataFrame({"child": ["a", "a", "b"], "age": [1, 2, 2], "height": [75, 86, 88]})
    >>> nd.from_frame(visits, ["child", "age"], "height").shape
    (2, 2)
    """
    if not is_instance(frame := as_pandas(frame), "pandas", "DataFrame"):
        raise TypeError(f"frame must be a table of pandas, polars or Arrow, but got {type(frame).__name__}")
    checks.choice("repeats", repeats, ("error", "sum", "mean"))
    modes = [modes] if isinstance(modes, str) or not isinstance(modes, Iterable) else list(modes)
    if not modes or not len(frame):
        raise ValueError(f"from_frame needs at least one mode and one row, but got {len(modes)} and {len(frame)}")
    require_distinct("modes, with value,", modes if value is None else [*modes, value])
    if value is None and (weights is not None or repeats == "mean"):
        raise ValueError(
            "without a value, rows are counted, so neither weights nor repeats='mean' applies; to count rows by "
            "their weights, pass that column as the value with repeats='sum'"
        )
    import pandas

    keys = [pandas.Index(_column(frame, "modes", mode), tupleize_cols=False) for mode in modes]
    axes, codes = zip(*(_encode(mode, key, value is None) for mode, key in zip(modes, keys, strict=True)), strict=True)
    values = np.ones(len(frame)) if value is None else labelled.values_of("value", _column(frame, "value", value))
    row_weights = None if weights is None else labelled.values_of("weights", _column(frame, "weights", weights))
    rows = LongTable(axes, np.array(codes, np.int64), values, row_weights, "zero" if value is None else "missing")
    if blank := int(frame.isna().all(axis=1).sum()) if all(key.hasnans for key in keys) else 0:
        message = f"{blank} of the table's rows are blank; drop them, as with frame.dropna(how='all')"
        if blank > 1 and value is not None and repeats == "error":
            raise ValueError(message)
        checks.warn(f"{message}. Meanwhile each mode has an element with no label", UserWarning)
    return _pooled(rows, "sum" if value is None else repeats)


def _column(frame: Any, argument: str, name: Hashable) -> Any:
    levels = [level for level in frame.index.names if level is not None]
    if isinstance(name, Hashable) and list(frame.columns).count(name) == 1:
        return frame[name]
    if isinstance(name, Hashable) and name in levels and name not in frame.columns:
        return frame.index.get_level_values(name).to_series()
    columns = checks.listing([*frame.columns, *levels], 40)
    raise ValueError(f"{argument} must name one column, but got {checks.shown(name)}; the columns are {columns}")


def _pooled(rows: LongTable, repeats: str) -> LongTable:
    indices, order, owner = (np.array(each) for each in _distinct(rows))
    count, values = indices.shape[1], rows._values[order]
    seen = ~np.isnan(values)
    weights = np.where(seen, 1.0 if rows._weights is None else rows._weights[order], 0.0)
    if not (fine := (weights >= 0) & (weights < np.inf)).all():
        cell = name_cell(rows._axes, indices[:, owner[fine.argmin()]].tolist())
        raise ValueError(f"weights must be finite and nonnegative, but that of {cell} is {weights[fine.argmin()]}")
    if count == len(values):
        return rows
    if repeats == "error":
        cell = name_cell(rows._axes, indices[:, np.bincount(owner).argmax()].tolist())
        raise ValueError(
            f"{np.bincount(owner).max()} rows have the cell {cell}; pass repeats='mean' for replicates or "
            "repeats='sum' for counts, or add the column that tells them apart to modes"
        )
    mass, counted = np.bincount(owner, weights, count), weights > 0 if repeats == "mean" else seen
    sums = np.bincount(owner, np.where(counted, values, 0) * (weights if repeats == "mean" else 1), count)
    divisor = mass if repeats == "mean" else np.bincount(owner, seen, count) > 0
    pooled = np.divide(sums, divisor, out=np.full(count, np.nan), where=divisor > 0)
    pooled = pooled.astype(np.float32) if values.dtype == np.float32 else pooled
    weighted = repeats == "mean" or rows._weights is not None
    return LongTable(rows._axes, indices, pooled, mass if weighted else None, rows._absent)


def _distinct(table: LongTable) -> tuple[Array, Array, Array]:
    indices, order, owner = distinct_cells(table.shape, tuple(torch.from_numpy(table._codes)))
    return torch.stack(indices).numpy(), order.numpy(), owner.numpy()


def cells_of(
    table: LongTable, mask: Any, weights: Any, absent: str | None, reserve: Reserve
) -> tuple[DenseCells | SparseCells, tuple[Axis, ...], str]:
    """With the table's axes, and the meaning of its absent cells."""
    absent, shape, codes = absent or table._absent, table.shape, tuple(table._codes)
    zeros = absent == "zero"
    dense = math.prod(shape) <= max(_DENSE_CELLS, 10 * len(table._values))
    reserve(8 * math.prod(shape) * (1 + (mask is not None) + (weights is not None)) if dense else 8 * table._codes.size)
    mask, weights = _extra("mask", mask, table, zeros), _extra("cell_weights", weights, table, zeros)
    if table._weights is not None:
        own = _extra("weights", table._weights, table, zeros)
        weights = own if weights is None else own * (weights if zeros else _per_row(weights, table))

    def scattered(extra: Array | None, fill: float) -> Array | None:
        if extra is None or extra.shape == shape:
            return extra
        array = np.full(shape, fill, extra.dtype if extra.dtype.kind == "f" else np.float64)
        array[codes] = extra
        return array

    if dense:
        values = np.full(shape, 0.0 if zeros else np.nan, np.float32 if table._values.dtype == np.float32 else float)
        values[codes] = table._values
        return DenseCells(values, scattered(mask, 1), None, scattered(weights, 1)), table._axes, absent
    order = row_major_order(shape, tuple(torch.from_numpy(table._codes))).numpy()
    if not zeros:
        mask, weights = (None if extra is None else _per_row(extra, table)[order] for extra in (mask, weights))
    indices, stored = tuple(torch.from_numpy(table._codes[:, order].copy())), torch.from_numpy(table._values[order])
    return SparseCells(shape, indices, stored, not zeros, mask, weights, per_cell=not zeros), table._axes, absent


def _per_row(extra: Array, table: LongTable) -> Array:
    return extra[tuple(table._codes)] if extra.shape == table.shape else extra


def _extra(name: str, extra: Any, table: LongTable, zeros: bool) -> Array | None:
    """A mask or weights, as one value per row, or broadcast to the table's shape. Absent zeros need the latter."""
    if extra is None:
        return None
    shape, rows = table.shape, len(table._values)
    if labelled.is_long(extra) and extra.index.nlevels == len(shape):
        values = _by_keys(name, extra, table, zeros)
    else:
        values = to_numpy(real_array(name, labelled.aligned(name, extra, table._axes)))
    if values.shape == (rows,) and (len(shape) > 1 or not labelled.is_labelled(extra)):
        if zeros and rows < math.prod(shape):
            raise ValueError(f"{name} has one value per row, but with absent='zero' the absent cells need one too")
        if len(shape) > 1 and not zeros:
            return values
        whole = np.empty(shape, values.dtype)
        whole[tuple(table._codes)] = values
        return whole
    if values.ndim not in (0, len(shape)) or any(
        n not in (1, size) for n, size in zip(values.shape, shape, strict=False)
    ):
        raise ValueError(f"{name} must have one value per row of the table, or shape {shape}, but has {values.shape}")
    return np.broadcast_to(values, shape)


def _by_keys(name: str, series: Any, table: LongTable, every_cell: bool) -> Array:
    names = [axis.name for axis in table._axes]
    if set(series.index.names) == set(names) and None not in names:
        series = series.reorder_levels(names)
    if every_cell and len(series) < math.prod(table.shape):
        raise ValueError(f"{name} has {len(series)} rows, but with absent='zero' every cell of {table.shape} needs one")
    codes = np.indices(table.shape).reshape(len(names), -1) if every_cell else table._codes
    labels = [comparable(axis.labels or ()) for axis in table._axes]
    wanted = list(
        zip(*([own[code] for code in row.tolist()] for own, row in zip(labels, codes, strict=True)), strict=True)
    )
    values = labelled.values_of(name, series)[positions(name, wanted, series.index.tolist())]
    return values.reshape(table.shape) if every_cell else values
