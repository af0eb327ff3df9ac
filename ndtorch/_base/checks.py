"""Checks of scalar arguments, and the package's warnings."""

import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 100


class ConvergenceWarning(UserWarning):
    """An iteration ended at its limit, short of its tolerance."""

    __module__ = "ndtorch"  # where pickles look for it


class ModelWarning(UserWarning):
    """The data do not determine the model that was asked for."""

    __module__ = "ndtorch"


def warn(message: str, category: type[Warning]) -> None:
    """At the line that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("ndtorch.", "torch._dynamo.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def shown(value: Any) -> str:
    """A value for a message. A container of data is only named, and long text is cut short."""
    if getattr(value, "shape", ()) != () or hasattr(value, "data_vars"):
        return f"a {type(value).__name__}"
    text = _BRIEF.repr(value)
    return text if len(text) <= 120 else f"a {type(value).__name__}"


def too_little_memory(needed: int, limit: int, remedy: str) -> ValueError:
    return ValueError(
        f"this fit needs a memory_limit of at least {needed} bytes ({needed / 2**20:,.1f} MiB), but {limit} are "
        f"allowed; raise the limit, or {remedy}"
    )


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def integer(name: str, value: Any, least: int) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, but got {shown(value)}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}")
    return int(value)


def nonnegative(name: str, value: Any) -> float:
    if not is_real(value):
        raise TypeError(f"{name} must be a real number, but got {shown(value)}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and nonnegative, but got {value}")
    return float(value)


def share(name: str, value: Any) -> float:
    if not is_real(value) or not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, but got {shown(value)}")
    return float(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {listing(options, len(options))}, but got {shown(value)}")
    return value


def mode_index(name: str, mode: Any, names: Sequence[Any]) -> int:
    """The position of a mode given by index or name. `names` holds None for a mode without one."""
    if is_integer(mode):
        if not -len(names) <= mode < len(names):
            raise ValueError(f"{name} refers to mode {mode}, but the tensor has {len(names)} modes")
        return int(mode) % len(names)
    if not isinstance(mode, str):
        raise TypeError(f"{name} takes a mode's index or name, but got {shown(mode)}")
    if mode not in names:
        known = [each for each in names if each is not None]
        remedy = f"the modes are named {listing(known)}" if known else "the modes have no names; use an index"
        raise ValueError(f"{name} refers to mode {mode!r}, but {remedy}")
    return list(names).index(mode)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Items for a message, cut short after `most`."""
    items = items if isinstance(items, Sequence) else list(items)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(shown, items[:most])) + rest
