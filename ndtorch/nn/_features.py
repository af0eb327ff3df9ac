"""A table's columns, as the features of a lattice: each one's order, and its knots or its number of categories."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._base import checks
from .._base.arrays import is_instance, to_numpy
from .._base.types import Array
from .._inputs.data import dense_array
from .._inputs.frames import as_pandas
from .._inputs.model import read_modes
from .._inputs.orders import per_mode
from .._orders.poset import Poset

_DIRECTIONS: dict[Any, int] = {None: 0, "increasing": 1, "decreasing": -1}
_MOST_CATEGORIES = 1 << 20
# Quantiles crowd a little towards both ends, where a long tail would otherwise be one straight piece.
_CROWDING = 0.5


class Feature(NamedTuple):
    size: int  # its knots, or its categories
    knots: Array | None  # None if it is categorical
    direction: int  # 1 if the output rises along them, -1 if it falls, and otherwise 0
    edges: Array | None  # (2, count), of a partial order on its categories


def read_features(table: Any, orders: Any, knots: int, categorical: Iterable[Any], dtype: torch.dtype) -> list[Feature]:
    values, names, coded = _columns(as_pandas(table))
    categories = {*read_modes("categorical", categorical, names), *coded}
    features = []
    for column, (cited, order) in enumerate(per_mode("orders", {} if orders is None else orders, names, None)):
        name, seen = f"feature {column if names[column] is None else names[column]!r}", values[:, column]
        seen = seen[~np.isnan(seen)]
        if isinstance(order, Poset) and column not in categories:
            raise ValueError(f"{cited} is a Poset, so {name} must hold integer codes, and be listed in categorical")
        if not (isinstance(order, Poset) or order is None or (isinstance(order, str) and order in _DIRECTIONS)):
            raise ValueError(
                f"{cited} must be None, 'increasing', 'decreasing' or a Poset, but got {checks.shown(order)}; a sum of "
                "products keeps no other shape"
            )
        if not len(seen) or np.isinf(seen).any():
            raise ValueError(f"{name} must have a value in some row, and no infinite one")
        if column in categories:
            features.append(_categorical(name, seen, order, coded.get(column)))
        else:
            own = _knots(name, seen, knots, dtype)
            features.append(Feature(len(own), own, _DIRECTIONS[order], None))
    return features


def _columns(table: Any) -> tuple[Array, list[Hashable], dict[int, list[Hashable]]]:
    """The values; the columns' names; and the categories of those that pandas has coded."""
    names, coded = None, {}
    if is_instance(table, "pandas", "DataFrame"):
        names, columns = list(table.columns), [column for _, column in table.items()]
        for position, column in enumerate(columns):
            if hasattr(column, "cat"):
                coded[position], columns[position] = list(column.cat.categories), column.cat.codes.where(column.notna())
            elif column.dtype.kind not in "biuf":
                raise TypeError(
                    f"feature {names[position]!r} holds {column.dtype}; give numbers, or integer codes such as "
                    "column.astype('category').cat.codes and list it in categorical"
                )
        table = np.array([column.to_numpy(np.float64, na_value=np.nan) for column in columns]).T
    values = np.asarray(to_numpy(dense_array("X", table)), np.float64)
    if values.ndim != 2 or not values.size:
        raise ValueError(f"X must have shape (n, features), with at least one of each, but has {values.shape}")
    return values, names or [None] * values.shape[1], coded


def _knots(name: str, values: Array, count: int, dtype: torch.dtype) -> Array:
    rounded = torch.from_numpy(values).to(dtype).double().numpy()
    if np.isinf(rounded).any():
        raise ValueError(f"{name} is beyond the range of {dtype}; rescale it, or pass X as a float64 tensor")
    distinct, shares = np.unique(rounded), np.linspace(0, 1, count)
    if len(distinct) <= count:
        return distinct
    shares = (1 - _CROWDING) * shares + _CROWDING * (1 - np.cos(np.pi * shares)) / 2
    knots = np.unique(np.quantile(rounded, shares, method="nearest"))
    if len(knots) < count:  # one value fills several quantiles, so the spare knots go among the other values
        others = rounded[~np.isin(rounded, knots)]
        knots = np.union1d(
            knots, np.quantile(others, np.linspace(0, 1, count - len(knots) + 2)[1:-1], method="nearest")
        )
    return knots


def _categorical(name: str, codes: Array, order: Any, categories: list[Hashable] | None) -> Feature:
    """pandas codes a missing value as -1."""
    if (wrong := codes[(codes != codes.round()) | (codes < -1) | (codes >= _MOST_CATEGORIES)]).size:
        raise ValueError(f"{name} is categorical, so it must hold integer codes from 0, but it has {wrong[0]:g}")
    size = len(categories) if categories else max(int(codes.max()) + 1, 1)
    if not isinstance(order, Poset):
        return Feature(size, None, _DIRECTIONS[order], None)
    labels: list[Any] = list(order.labels)
    if categories and set(labels) <= set(categories):
        code_of = np.array([categories.index(label) for label in labels])
    else:
        are_codes = all(checks.is_integer(label) and 0 <= label < _MOST_CATEGORIES for label in labels)
        code_of = np.array(labels if are_codes else range(len(labels)))
    if (unordered := np.setdiff1d(codes[codes >= 0], code_of)).size:
        raise ValueError(f"{name} has the code {unordered[0]:g}, which its Poset of {len(labels)} elements lacks")
    return Feature(max(size, int(code_of.max()) + 1), None, 0, code_of[order._edges.numpy()])
