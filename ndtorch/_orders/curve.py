"""`Curve`: a constraint of shape on numbers or dates."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._base import checks
from .._base.arrays import is_instance, to_numpy
from .._base.coordinates import coordinates_of
from .._base.types import Array
from .curve_plans import DEGREE, Polygon, Shape, plan_of_curve

TRENDS, CURVATURES = ("increasing", "decreasing"), ("convex", "concave")


class Curve:
    """Columns that are smooth, convex or concave, on unevenly spaced numbers or dates. It serves as an order.

    Parameters
    ----------
    trend : "increasing" or "decreasing", optional
    curvature : "convex" or "concave", optional
        Either word alone is an order too.
    df : int, optional
        Make each column a cubic spline of this many coefficients, at least 4, with knots at the quantiles of the
        distinct coordinates. Without it, a column is straight between neighbouring coordinates.
    at : sequence of numbers or dates, optional
        Each element's coordinate. A dict or Series gives them by label. By default they are the mode's labels, or
        0, 1, 2, ... if it has none. Elements with one coordinate get one value.

    Examples
    --------
    `nd.factorize(heights, 3, {"age": nd.Curve("increasing", df=10)})`
    """

    __module__ = "ndtorch"  # where pickles look for it

    def __init__(
        self,
        trend: Literal["increasing", "decreasing"] | None = None,
        curvature: Literal["convex", "concave"] | None = None,
        *,
        df: int | None = None,
        at: Any = None,
    ) -> None:
        if isinstance(trend, str) and trend in CURVATURES:
            raise ValueError(f"trend must be {checks.listing(TRENDS)} or None; write Curve(curvature={trend!r})")
        self._trend = None if trend is None else checks.choice("trend", trend, TRENDS)
        self._curvature = None if curvature is None else checks.choice("curvature", curvature, CURVATURES)
        self._df = None if df is None else checks.integer("df", df, DEGREE + 1)
        self._labels: tuple[Hashable, ...] | None = None  # that `at` was given by
        if isinstance(at, Mapping) or is_instance(at, "pandas", "Series"):
            self._labels, at = tuple(at.keys()), [value for _, value in at.items()]
        self._at = None if at is None else torch.from_numpy(_read_coordinates(at))
        self._follows_labels = False  # whether `at` was read off a mode's labels, and so is not to outlast them

    @property
    def trend(self) -> str | None:
        return self._trend

    @property
    def curvature(self) -> str | None:
        return self._curvature

    @property
    def df(self) -> int | None:
        return self._df

    @property
    def at(self) -> Array | None:
        """The coordinates as numbers. Dates count in days since 1970."""
        return None if self._at is None else self._at.numpy().copy()

    def _placed(self, at: Array, follows_labels: bool = False) -> Curve:
        placed = copy.copy(self)
        placed._at, placed._labels, placed._follows_labels = torch.from_numpy(at), None, follows_labels
        return placed

    def _key(self) -> tuple[Shape, bytes | None]:
        return Shape(self._trend, self._curvature, self._df), None if self._at is None else self._at.numpy().tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and (self._key(), self._labels) == (other._key(), other._labels)

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in self._key()[0]._asdict().items() if value]
        if self._at is not None:
            given.append(f"at=<{len(self._at)} coordinates from {self._at.min():g} to {self._at.max():g}>")
        return f"Curve({', '.join(given)})"

    def _plan(self, size: int) -> Polygon:
        shape, at = self._key()
        return plan_of_curve(shape, size, at)

    def _summary(self) -> str:
        kind = f"spline of {self._df} coefficients" if self._df else "curve"
        return " ".join(filter(None, [self._trend, self._curvature, kind]))

    def _saved(self) -> tuple[dict[str, Any], Array | None]:
        return {"order": "curve", **self._key()[0]._asdict(), "follows_labels": self._follows_labels}, self.at

    @staticmethod
    def _restored(entry: dict[str, Any], at: Array | None, size: int) -> Curve:
        curve = Curve(entry["trend"], entry["curvature"], df=entry["df"], at=at)
        curve._follows_labels = bool(entry["follows_labels"])
        curve._plan(size)
        return curve

    def _for_operators(self) -> tuple[Tensor | None, str]:
        return self._at, "curve:" + ",".join([self._trend or "", self._curvature or "", f"df={self._df or ''}"])


def parse_curve(text: str, at: Any = None) -> Curve:
    """From words such as "increasing,concave,df=8", as the command line and the operators have them."""
    words = [word.strip() for word in text.split(",") if word.strip() not in ("", "df=")]
    trends, curvatures = ([word for word in words if word in names] for names in (TRENDS, CURVATURES))
    dfs = [int(word[3:]) for word in words if word.startswith("df=") and word[3:].isdecimal()]
    if len(words) > len(trends[:1] + curvatures[:1] + dfs[:1]):
        raise ValueError(
            f"a curve takes a trend, a curvature and a df, such as increasing,concave,df=8, but got {text!r}"
        )
    chosen: list[Any] = [each[0] if each else None for each in (trends, curvatures, dfs)]
    return Curve(*chosen[:2], df=chosen[2], at=at)


def _read_coordinates(at: Any) -> Array:
    if isinstance(at, str) or not hasattr(at, "__len__"):
        raise TypeError(f"at must be a sequence of numbers or dates, but got {checks.shown(at)}")
    values = to_numpy(at) if isinstance(at, Tensor) else at if isinstance(at, list | tuple) else np.asarray(at)
    coordinates = coordinates_of(values)
    if coordinates is None or coordinates.ndim != 1 or not len(coordinates):
        raise ValueError(f"at must hold one finite number or date per element, but got {checks.shown(at)}")
    return coordinates
