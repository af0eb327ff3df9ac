"""Axes, colours and labels that stay legible."""

import datetime
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, dates, pyplot, ticker

from .._base import checks
from .._base.coordinates import coordinates_of
from .._base.types import Array
from .._orders.plan import Plan

MOST_LABELS = 40  # beyond this many elements, text would cover the picture
_INCHES_PER_LABEL = 0.2
_CURVE_POINTS = 200


def axes_or_new(ax: Any, size: tuple[float, float] = (5.0, 3.6)) -> Any:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def check_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, but got {type(value).__name__}")


def colours(count: int) -> list[Any]:
    """All different."""
    if count <= len(pyplot.rcParams["axes.prop_cycle"]):
        return [f"C{each}" for each in range(count)]
    if count <= 20:  # the dark shades first
        return [colormaps["tab20"](2 * each % 20 + each // 10) for each in range(count)]
    return list(map(tuple, colormaps["turbo"].resampled(count)(np.arange(count))))


def text_of(label: Hashable) -> str:
    return ", ".join(map(text_of, label)) if isinstance(label, tuple) else str(label).removesuffix(" 00:00:00")


class Ruler(NamedTuple):
    """A mode laid along the horizontal axis."""

    rows: Array  # its positions, from left to right
    names: list[Any]
    is_line: bool  # whether neighbours may be joined
    is_metric: bool  # whether the names are coordinates
    is_logarithmic: bool = False

    @staticmethod
    def of(plan: Plan, labels: tuple[Hashable, ...] | None) -> "Ruler":
        line = plan.line
        if plan.coordinates is not None:
            own = coordinates_of(labels or ())
            labels = (
                labels
                if own is not None and np.array_equal(own, plan.coordinates)
                else tuple(plan.coordinates.tolist())
            )
        rows = np.arange(plan.size) if line is None else line
        names: list[Any] = [row if labels is None else labels[row] for row in rows.tolist()]
        are_numbers = all(checks.is_real(name) and np.isfinite(name) for name in names)
        are_dates = all(isinstance(name, datetime.date | np.datetime64) and name == name for name in names)
        is_metric = (are_numbers or are_dates) and (line is not None or labels is None or plan.size > MOST_LABELS)
        return Ruler(rows, names, line is not None, is_metric, plan.is_logarithmic)

    @property
    def x(self) -> Any:
        return self.names if self.is_metric else np.arange(len(self.rows))

    def finer(self, plan: Plan) -> tuple[Any, Array]:
        """For a curve: many places on the axis, and their coordinates."""
        assert plan.coordinates is not None
        own = plan.coordinates[self.rows]
        places = plan.to_scale(own)
        between = np.interp(np.linspace(0, len(own) - 1, _CURVE_POINTS), np.arange(len(own)), places)
        at = plan.from_scale(np.append(between, np.linspace(places[0], places[-1], _CURVE_POINTS)))
        at = np.union1d(at.clip(own[0], own[-1]), own)
        if not self.is_metric:
            return np.interp(at, own, np.arange(len(own))), at
        return at if checks.is_real(self.names[0]) else np.datetime64(0, "s") + (at * 86_400).astype("m8[s]"), at

    @property
    def inches(self) -> float:
        all_are_named = not self.is_metric and len(self.rows) <= MOST_LABELS
        return max(3.4, 0.8 + _INCHES_PER_LABEL * len(self.rows)) if all_are_named else 3.4

    def label(self, ax: Any) -> None:
        if not self.is_metric:
            shown = np.arange(0, len(self.rows), 1 if len(self.rows) <= MOST_LABELS else -(-len(self.rows) // 10))
            texts = [text_of(self.names[i]) for i in shown]
            crowded = {"rotation": 90 if len(texts) > 12 else 45, "ha": "center" if len(texts) > 12 else "right"}
            ax.set_xticks(shown, texts, parse_math=False, **(crowded if sum(map(len, texts)) > 30 else {}))
        elif not checks.is_real(self.names[0]):
            locator = dates.AutoDateLocator(minticks=3, maxticks=6)
            ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        elif _is_geometric(values := np.unique(np.array(self.names, float))) or self.is_logarithmic:
            _use_logarithms(ax, values)
        elif all(map(checks.is_integer, self.names)):
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))


def _use_logarithms(ax: Any, values: Array) -> None:
    if values[0] > 0:
        ax.set_xscale("log")
        return
    ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(values[1])), linscale=0.6)
    ax.set_xlim(-0.2 * ax.xaxis.get_transform().linthresh, 1.3 * values[-1])


def _is_geometric(values: Array) -> bool:
    """Whether sorted values, such as doses, are spread far more evenly in their logarithms. One may be zero."""
    positive = values[1:] if values[0] == 0 else values
    if len(positive) < 3 or positive[0] <= 0 or positive[-1] < 20 * positive[0]:
        return False
    linear, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (positive, np.log(positive)))
    return bool(logarithmic < 0.8 * linear)
