"""Timing, and the rows of the results."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

LONG = 3.0  # seconds; a longer call is timed once


class Curve(NamedTuple):
    """The losses at which whole calls of growing length end."""

    seconds: list[float]
    losses: list[float]


class Row(NamedTuple):
    work: str
    ours: float  # seconds, and infinite if the goal was not reached
    peer: str = ""
    theirs: float = math.nan
    note: str = ""
    curves: tuple[Curve, Curve] | None = None  # ours and theirs
    ratio: float = math.nan  # for a row that has no times
    figures: dict[str, str] | None = None  # by their headings, for a table that is not one of times


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start, result


def settle() -> None:
    """Another library's threads spin for a while after its last call."""
    time.sleep(0.2)


def timed(work: Callable[[], Any], seconds: float = 1.0) -> tuple[float, Any]:
    """The median of 3 to 25 calls, or one call of over three seconds. The caller has warmed the code up."""
    settle()
    first, result = once(work)
    more = 0 if first > LONG else int(min(24, max(2, seconds / first)))
    return statistics.median([first] + [once(work)[0] for _ in range(more)]), result
