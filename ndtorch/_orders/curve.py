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
_PROVISIONAL_DF = 7  # where the search of df="auto" begins


class Curve:
    """Columns that are smooth, convex or concave, on unevenly spaced numbers or dates. It serves as an order.

    Parameters
    ----------
    trend : "increasing" or "decreasing", optional
    curvature : "convex" or "concave", optional
        Either word alone is an order too.
    df : int or "auto", optional
        Make each column a cubic spline of this many coefficients, at least 4, with knots at the quantiles of the
        distinct coordinates. Without it, a column is straight between neighbouring coordinates. With "auto",
        `factorize` chooses the number from the data, and the curve in the fit's `orders` has it.
    at : sequence of numbers or dates, optional
        Each element's coordinate. A dict or Series gives them by label. By default they are the mode's labels, or
        0, 1, 2, ... if it has none. Elements with one coordinate get one value.
    scale : "linear" or "log"
        With "log", the curve is in the logarithm of the coordinates, as suits doses. All coordinates stay in their own
        units. A zero stands one typical step below the least positive coordinate.

    References
    ----------
    de Boor (1978), A Practical Guide to Splines, on the shape that a spline takes from its coefficients.

    Examples
    --------
    >>> doses = [0, 1, 10, 100, 1000]
    >>> nd.project([0.0, 3, 2, 6, 6], nd.Curve("increasing", "concave", at=doses, scale="log")).round(2)
    array([0.  , 2.17, 3.67, 5.17, 6.  ])
    """

    __module__ = "ndtorch"  # where pickles look for it

    _scale = "linear"  # for curves that were pickled without it

    def __init__(
        self,
        trend: Literal["increasing", "decreasing"] | None = None,
        curvature: Literal["convex", "concave"] | None = None,
        *,
        df: int | Literal["auto"] | None = None,
        at: Any = None,
        scale: Literal["linear", "log"] = "linear",
    ) -> None:
        if isinstance(trend, str) and trend in CURVATURES:
            raise ValueError(f"trend must be {checks.listing(TRENDS)} or None; write Curve(curvature={trend!r})")
        self._trend = None if trend is None else checks.choice("trend", trend, TRENDS)
        self._curvature = None if curvature is None else checks.choice("curvature", curvature, CURVATURES)
        self._df: Any = (
            df if df is None or (isinstance(df, str) and df == "auto") else checks.integer("df", df, DEGREE + 1)
        )
        self._scale = checks.choice("scale", scale, ("linear", "log"))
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
    def df(self) -> int | str | None:
        return self._df

    @property
    def scale(self) -> str:
        return self._scale

    @property
    def at(self) -> Array | None:
        """The coordinates as numbers. Dates count in days since 1970."""
        return None if self._at is None else self._at.numpy().copy()

    def _placed(self, at: Array, follows_labels: bool = False) -> Curve:
        placed = copy.copy(self)
        placed._at, placed._labels, placed._follows_labels = torch.from_numpy(at), None, follows_labels
        return placed

    def _with_df(self, df: int | None) -> Curve:
        changed = copy.copy(self)
        changed._df = df
        return changed

    def _provisional(self, size: int) -> Curve:
        """For df="auto": a spline of a middling size, or a polygon if there are too few coordinates for any."""
        distinct = size if self._at is None else len(np.unique(self._at.numpy()))
        return self._with_df(min(distinct, _PROVISIONAL_DF) if distinct > DEGREE else None)

    def _key(self) -> tuple[Shape, bytes | None]:
        shape = Shape(self._trend, self._curvature, self._df, self._scale)
        return shape, None if self._at is None else self._at.numpy().tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and (self._key(), self._labels) == (other._key(), other._labels)

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        given = [
            f"{name}={value!r}" for name, value in self._key()[0]._asdict().items() if value not in (None, "linear")
        ]
        if self._at is not None:
            given.append(f"at=<{len(self._at)} coordinates from {self._at.min():g} to {self._at.max():g}>")
        return f"Curve({', '.join(given)})"

    def _plan(self, size: int) -> Polygon:
        shape, at = self._key()
        if self._df == "auto":
            raise ValueError('df="auto" is chosen by factorize; give a number here, or the curve in a fit\'s orders')
        return plan_of_curve(shape, size, at)

    def _summary(self) -> str:
        kind = f"spline of {self._df} coefficients" if self._df else "curve"
        return " ".join(filter(None, [self._trend, self._curvature, kind, "on a log scale" * (self._scale == "log")]))

    def _saved(self) -> tuple[dict[str, Any], Array | None]:
        return {"order": "curve", **self._key()[0]._asdict(), "follows_labels": self._follows_labels}, self.at

    @staticmethod
    def _restored(entry: dict[str, Any], at: Array | None, size: int) -> Curve:
        curve = Curve(entry["trend"], entry["curvature"], df=entry["df"], at=at, scale=entry.get("scale", "linear"))
        curve._follows_labels = bool(entry["follows_labels"])
        curve._plan(size)
        return curve

    def _for_operators(self) -> tuple[Tensor | None, str]:
        words = [self._trend or "", self._curvature or "", f"df={self._df or ''}", *["log"] * (self._scale == "log")]
        return self._at, "curve:" + ",".join(words)


def parse_curve(text: str, at: Any = None) -> Curve:
    """From words such as "increasing,concave,df=8", as the command line and the operators have them."""
    words = [word.strip() for word in text.split(",") if word.strip() not in ("", "df=")]
    trends, curvatures = ([word for word in words if word in names] for names in (TRENDS, CURVATURES))
    dfs: list[Any] = [int(word[3:]) for word in words if word.startswith("df=") and word[3:].isdecimal()]
    dfs += ["auto"] * ("df=auto" in words)
    scales = ["log" for word in words if word in ("log", "scale=log")]
    if len(words) > len(trends[:1] + curvatures[:1] + dfs[:1] + scales[:1]):
        raise ValueError(
            f"a curve takes a trend, a curvature, a df and log, such as increasing,concave,df=8, but got {text!r}"
        )
    chosen: list[Any] = [each[0] if each else None for each in (trends, curvatures, dfs)]
    return Curve(*chosen[:2], df=chosen[2], at=at, scale="log" if scales else "linear")


def _read_coordinates(at: Any) -> Array:
    if isinstance(at, str) or not hasattr(at, "__len__"):
        raise TypeError(f"at must be a sequence of numbers or dates, but got {checks.shown(at)}")
    values = to_numpy(at) if isinstance(at, Tensor) else at if isinstance(at, list | tuple) else np.asarray(at)
    coordinates = coordinates_of(values)
    if coordinates is None or coordinates.ndim != 1 or not len(coordinates):
        raise ValueError(f"at must hold one finite number or date per element, but got {checks.shown(at)}")
    return coordinates
