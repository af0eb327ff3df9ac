"""Labels as JSON."""

import datetime
import decimal
import fractions
from typing import Any

import numpy as np

from .._base.arrays import is_instance


def encode(label: Any) -> Any:
    """JSON's own scalars stay, a tuple is a list, and anything else is {type: parts}."""
    kind = type(label).__name__
    if isinstance(label, np.datetime64 | np.timedelta64):
        return {"numpy": [label.dtype.str, int(label.astype(np.int64))]}
    if isinstance(label, np.generic):
        return encode(label.item())
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [encode(each) for each in label]
    if type(label).__module__.startswith("pandas"):
        if kind == "Timestamp":
            return {kind: [label.isoformat(), getattr(label.tz, "key", None)]}
        if kind == "Timedelta":
            return {kind: [label.value]}
        if kind == "Period":
            return {kind: [label.ordinal, label.freqstr]}
        if kind == "Interval":
            return {kind: [encode(label.left), encode(label.right), label.closed]}
    if is_instance(label, "cftime", "datetime"):
        return {"cftime": [label.calendar, label.has_year_zero, *label.timetuple()[:6], label.microsecond]}
    if type(label) in (datetime.datetime, datetime.date, datetime.time):
        return {kind: [label.isoformat()]}
    if isinstance(label, datetime.timedelta):
        return {"timedelta": [label.days, label.seconds, label.microseconds]}
    if type(label) in (decimal.Decimal, fractions.Fraction):
        return {kind: [str(label)]}
    if isinstance(label, bytes):
        return {"bytes": [label.hex()]}
    if isinstance(label, frozenset):
        return {"frozenset": [encode(tuple(label))]}
    raise TypeError(
        f"the label {label!r} is a {kind}, which cannot be saved; use text, numbers, dates or tuples of them"
    )


def _climate_date(calendar: str, has_year_zero: bool, *fields: int) -> Any:
    """Of its calendar's own class, as xarray wants it."""
    import cftime

    kind: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*fields, has_year_zero=has_year_zero)


_BUILDERS: dict[str, Any] = {
    "cftime": _climate_date,
    "numpy": lambda dtype, count: np.int64(count).astype(dtype),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "Decimal": decimal.Decimal,
    "Fraction": fractions.Fraction,
    "bytes": bytes.fromhex,
    "frozenset": frozenset,
}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    parts = decode(parts)
    if kind in _BUILDERS:
        return _BUILDERS[kind](*parts)
    import pandas

    if kind == "Timestamp":
        return pandas.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pandas.Timestamp(parts[0])
    if kind == "Period":
        return pandas.Period(ordinal=parts[0], freq=parts[1])
    return {"Timedelta": pandas.Timedelta, "Interval": pandas.Interval}[kind](*parts)
