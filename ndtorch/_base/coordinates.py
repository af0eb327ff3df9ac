"""Numbers, dates and intervals, as places on a line."""

import datetime
import decimal
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import is_instance
from .types import Array

_DTYPES = {  # NumPy counts a timedelta64 as a real number, so those come last
    "M8[us]": (datetime.date, np.datetime64),
    "m8[us]": (datetime.timedelta, np.timedelta64),
    "f8": (numbers.Real, decimal.Decimal),
}


def calendar_of(labels: Sequence[Any] | Array) -> str | None:
    """Its name, if all are dates of one calendar of climate models, such as "noleap" or "360_day"."""
    if not len(labels) or not all(is_instance(label, "cftime", "datetime") for label in labels):
        return None
    names = {label.calendar for label in labels}
    return names.pop() if len(names) == 1 else None


def _epoch_of(date: Any) -> Any:
    return date.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)


def as_times_or_numbers(labels: Sequence[Any] | Array) -> Array | None:
    """As a vector of dates, durations or numbers, if they are all of one such kind. An interval is its midpoint."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "biufmM":
        return labels
    if calendar_of(labels):
        return np.datetime64(0, "us") + np.array([each - _epoch_of(each) for each in labels], "m8[us]")
    points = [_without_zone(getattr(label, "mid", getattr(label, "start_time", label))) for label in labels]
    kinds = set(map(type, points))
    dtype = next((name for name, types in _DTYPES.items() if all(issubclass(kind, types) for kind in kinds)), None)
    return None if dtype is None else np.array(points, dtype if points else "f8")


def _without_zone(label: Any) -> Any:
    is_zoned = isinstance(label, datetime.datetime) and label.tzinfo is not None
    return label.astimezone(datetime.UTC).replace(tzinfo=None) if is_zoned else label


def coordinates_of(labels: Sequence[Any] | Array, with_dates: bool = True) -> Array | None:
    """Labels as finite numbers, if they are such. Dates and durations count in days."""
    array = as_times_or_numbers(labels)
    if array is not None and array.dtype.kind in "mM" and with_dates:
        array = (array - np.datetime64(0, "D") if array.dtype.kind == "M" else array) / np.timedelta64(1, "D")
    if array is None or array.dtype.kind in "mM" or not np.isfinite(array).all():
        return None
    return array.astype(np.float64)
