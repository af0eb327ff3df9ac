"""A mode's name and labels, and matching one set of labels to another."""

import datetime
import decimal
import math
import numbers
import sys
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks
from .._base.coordinates import calendar_of

Labels = tuple[Hashable, ...]


@dataclass(frozen=True)
class Axis:
    name: Hashable = None
    labels: Labels | None = None  # a missing one is NaN
    ascending: tuple[int, ...] | None = None  # positions in the labels' own order, if they have one
    categories: Labels | None = None  # from low to high, for an ordered categorical
    levels: Labels | None = None  # the names of a MultiIndex's levels, whose labels are tuples


def axis_of(name: Hashable, index: Any) -> Axis:
    """From a pandas index, or None."""
    if index is None:
        return Axis(name)
    if index.nlevels > 1:
        return Axis(name, tuple(index.tolist()), levels=tuple(index.names))
    missing = index.isna()
    labels = tuple(index.tolist())
    if missing.any():
        return Axis(name, tuple(math.nan if gap else label for label, gap in zip(labels, missing, strict=True)))
    categories = tuple(index.categories) if getattr(index, "ordered", False) else None
    return Axis(name, labels, own_order(index), categories)


def axis_of_labels(name: Hashable, labels: Labels) -> Axis:
    if "pandas" not in sys.modules:  # then they are a poset's, and give no order of their own
        return Axis(name, labels)
    return axis_of(name, sys.modules["pandas"].Index(labels, tupleize_cols=False))


def own_order(index: Any) -> tuple[int, ...] | None:
    """The sorting permutation for numbers, dates, intervals and ordered categories. Text has none."""
    import pandas

    if isinstance(index, pandas.CategoricalIndex) and index.ordered:
        return tuple(np.argsort(index.codes, kind="stable").tolist())
    ordered = (numbers.Real, decimal.Decimal, datetime.date, datetime.time, datetime.timedelta)
    labels = index.tolist()
    have_order = all(isinstance(label, (*ordered, pandas.Period, pandas.Interval)) for label in labels)
    if not index.hasnans and (have_order or calendar_of(labels)):
        return tuple(sorted(range(len(labels)), key=labels.__getitem__))
    return None


def joined_axis(parts: Sequence[Axis]) -> Axis:
    """The axis of shards laid end to end."""
    if any(part.labels is None for part in parts):
        return Axis(parts[0].name)
    labels = tuple(label for part in parts for label in part.labels or ())
    if parts[0].levels is not None:
        return Axis(parts[0].name, labels, levels=parts[0].levels)
    import pandas

    index = pandas.Index(labels, tupleize_cols=False)
    if parts[0].categories is not None:
        index = pandas.CategoricalIndex(index, parts[0].categories, ordered=True)
    return axis_of(parts[0].name, index)


def comparable(labels: Sequence[Hashable]) -> list[Hashable]:
    """With one and the same object for every NaN, which then equals itself in lists and as a key."""

    def key(label: Hashable) -> Hashable:
        if isinstance(label, tuple):
            return tuple(map(key, label))
        return math.nan if isinstance(label, float) and math.isnan(label) else label

    return list(map(key, labels))


def require_distinct(what: str, labels: Sequence[Hashable]) -> None:
    if repeated := [label for label, count in Counter(comparable(labels)).items() if count > 1]:
        raise ValueError(f"{what} has duplicate keys: {checks.listing(repeated)}")


def positions(what: str, wanted: Sequence[Hashable], found: Sequence[Hashable]) -> list[int]:
    """Where each of the `wanted` labels is among those `found` in `what`. Repeats serve only in the same sequence."""
    wanted, found = comparable(wanted), comparable(found)
    if wanted == found:
        return list(range(len(found)))
    place = {label: position for position, label in enumerate(found)}
    if len(place) < len(found):
        require_distinct(f"{what} must be matched by label, but", found)
    if lacking := [label for label in wanted if label not in place]:
        raise ValueError(f"{what} lacks the labels {checks.listing(lacking)}; it has {checks.listing(found)}")
    return [place[label] for label in wanted]


def matching(what: str, wanted: Labels | None, found: Labels | None) -> list[int] | slice:
    """`positions` if both sides have labels, and otherwise everything as it stands.

    pandas gives the labels 0, 1, 2, ... to what has none. They count unless the other side has none of them.
    """
    if wanted is None or found is None:
        return slice(None)
    if found == tuple(range(len(found))) and len(found) == len(wanted) and set(found).isdisjoint(wanted):
        return slice(None)
    return positions(what, wanted, found)


def name_cell(axes: Sequence[Axis], index: Sequence[int]) -> str:
    labels = (i if axis.labels is None else axis.labels[i] for axis, i in zip(axes, index, strict=True))
    return f"({', '.join(map(repr, labels))})"
