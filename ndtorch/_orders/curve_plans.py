"""The plans of curves: polygons with a corner at any coordinate, and cubic splines."""

from __future__ import annotations

import zlib
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base import costs, kernels
from .._base.types import Array
from .plan import NO_EDGES, Plan

DEGREE = 3
_SIGNS = {None: 0, "increasing": 1, "decreasing": -1, "convex": 1, "concave": -1}
_SLACK = 1e-5  # as a share of a column's peak; rounding to float32 leaves a curve this near its cone
_ROUNDING = 3e-7  # as such a share too; a corner or a rise of less may be float32's rounding
_RANDOM_GENERATORS = 4


class Shape(NamedTuple):
    trend: str | None
    curvature: str | None
    df: int | None
    scale: str = "linear"


class Grid(NamedTuple):
    points: Array  # the distinct coordinates, spread over [0, 1] so that a curve with a trend rises
    point_of: Array  # each position of the mode
    rises: bool


class Generators(NamedTuple):
    rows: Array  # (generators, coefficients)
    signed_count: int  # the first so many may have a negative multiple


def generators(at: Array, rises: bool, convexity: int, signed: bool, corners: Array) -> Array:
    """Of the polygons of one shape on [0, 1], at `at`, as (..., generators, points) for (..., count) `corners`."""
    corner = corners[..., None]
    if not convexity:
        return (at >= corner if rises else at == corner).astype(np.float64)
    if convexity < 0 and not rises:  # tents, with their peaks at the corners
        return np.minimum(at / corner.clip(1e-300), (1 - at) / (1 - corner).clip(1e-300)) + (at == corner) * (
            corner % 1 == 0
        )
    if convexity < 0:
        return np.minimum(at, corner)
    right = np.maximum(at - corner, 0)
    return right if rises or signed else np.concatenate([right, np.maximum(corner - at, 0)], -2)


class Polygon(Plan):
    title, is_order = "curve", False
    coordinates: Array

    def __init__(self, shape: Shape, coordinates: Array) -> None:
        super().__init__(len(coordinates), NO_EDGES)
        self.shape, self.coordinates, self.convexity = shape, coordinates, _SIGNS[shape.curvature]
        self.trend, self.is_logarithmic = _SIGNS[shape.trend], shape.scale == "log"
        if self.is_logarithmic:
            positive = np.unique(coordinates[coordinates > 0])
            self._least = positive[0]
            self._step = np.median(np.diff(np.log(positive))) if len(positive) > 1 else 1.0
        points, point_of = np.unique(self._spread(coordinates), return_inverse=True)
        self.grid = Grid(points, point_of.astype(np.int64), shape.trend is not None)

    def to_scale(self, at: Array) -> Array:
        """Below the least positive coordinate, the logarithm is continued by a line. It puts zero one step down."""
        if not self.is_logarithmic:
            return at
        return np.log(np.maximum(at, self._least)) + self._step * (np.minimum(at, self._least) / self._least - 1)

    def from_scale(self, places: Array) -> Array:
        if not self.is_logarithmic:
            return places
        below = np.minimum(places - np.log(self._least), 0)
        return np.exp(places - below) * (1 + below / self._step)

    def _spread(self, at: Array) -> Array:
        at, own = self.to_scale(at), self.to_scale(self.coordinates)
        low, high = own.min() / 2, own.max() / 2  # halved, so that no difference overflows
        return ((high - at / 2 if self.shape.trend == "decreasing" else at / 2 - low) / (high - low or 1.0)).clip(0, 1)

    @cached_property
    def projector(self) -> _core.Projector:
        return _core.polygon_projector(self.grid, self.convexity)

    @property
    def line(self) -> Array:
        return np.argsort(self.coordinates, kind="stable")

    def fingerprint(self) -> list[str | int]:
        return [self.title, str(tuple(self.shape)[: 3 + self.is_logarithmic]), zlib.crc32(self.coordinates.tobytes())]

    def _values_at_points(self, columns: Array) -> Array:
        values = np.empty((len(self.grid.points), columns.shape[1]))
        values[self.grid.point_of] = columns
        return values

    def between(self, columns: Array, at: Array, signed: bool) -> Array:
        values = self._values_at_points(columns)
        return np.stack([np.interp(self._spread(at), self.grid.points, column) for column in values.T], -1)

    @property
    def uniforms_per_column(self) -> int:
        return 2 * _RANDOM_GENERATORS + 1

    def _random_polygons(self, at: Array, uniform: Array) -> Array:
        """A few generators, with their corners near one place, over a small constant."""
        places, sizes, centre = np.split(uniform, [_RANDOM_GENERATORS, 2 * _RANDOM_GENERATORS], -1)
        corners = at[((0.6 * centre + 0.4 * places) * len(at)).astype(np.int64)]
        parts = generators(at, self.grid.rises, self.convexity or (0 if self.grid.rises else -1), False, corners)
        if parts.shape[-2] > _RANDOM_GENERATORS:  # hinges that open either way
            sizes = np.concatenate([sizes, 1 - sizes], -1) ** 3
        curves = (sizes[..., None] * parts).sum(-2)
        return curves + 0.05 * curves.max(-1, keepdims=True) + 1e-3

    def _random_values(self, uniform: Array) -> Array:
        return self._random_polygons(self.grid.points, uniform)

    def random_columns(self, uniform: Array) -> Array:
        columns = np.ascontiguousarray(self._random_values(uniform)[..., self.grid.point_of])
        return columns / columns.mean(-1, keepdims=True)

    def _inequalities_at(self, at: Array, signed: bool) -> Any:
        """On a polygon's values at ascending points."""
        from scipy import sparse

        identity = sparse.eye_array(len(at), format="csr")
        rises = identity[1:] - identity[:-1]
        slopes = (sparse.diags_array(1 / np.diff(at)) @ rises).tocsr() if len(at) > 1 else rises
        parts = [identity[:0] if signed else identity, rises if self.grid.rises else rises[:0]]
        return sparse.vstack(
            [*parts, self.convexity * (slopes[1:] - slopes[:-1]) if self.convexity else rises[:0]], "csr"
        )

    def coefficients(self, columns: Array, signed: bool) -> Array:
        return self._values_at_points(columns)

    def inequalities(self, signed: bool, column: Array) -> Any:
        return self._inequalities_at(self._control_points(), signed)

    def basis(self) -> Any:
        from scipy import sparse

        return sparse.eye_array(len(self.grid.points), format="csr")[self.grid.point_of]

    def _control_points(self) -> Array:
        """Where its coefficients stand."""
        return self.grid.points

    def face_dimension(self, column: Array, signed: bool) -> int:
        """The corners of the polygon of its coefficients, less those that the trend ties, or that lie at zero."""
        at, values = self._control_points(), self.coefficients(column[:, None], signed)[:, 0]
        rounding = _ROUNDING * abs(values).max()
        if self.convexity and len(at) > 2:
            chords = values[:-2] + (values[2:] - values[:-2]) * (at[1:-1] - at[:-2]) / (at[2:] - at[:-2])
            values = values[np.r_[True, abs(values[1:-1] - chords) > rounding, True]]
        if self.grid.rises:
            values = values[np.r_[True, np.diff(values) > rounding]]
        return len(values) if signed else int((values > rounding).sum())

    def _violation_of_shape(self, columns: Array) -> str | None:
        rows = np.ascontiguousarray(columns.T, np.float64)
        nearest = np.empty_like(rows)
        kernels.load(_core.instruction_sets()[-1]).project(self.projector, rows, None, False, nearest)
        distances = abs(nearest - rows)
        if not (far := np.flatnonzero(distances.max(1) > _SLACK * abs(rows).max(1))).size:
            return None
        misses = distances[far[0]]
        return f"column {far[0]} is {misses.max():.3g} off the nearest such curve in row {misses.argmax()}"


class Spline(Polygon):
    """Its coefficients, placed at their knot averages, are a polygon of the shape. So it has that shape throughout."""

    is_straight_between = False

    def __init__(self, shape: Shape, coordinates: Array) -> None:
        super().__init__(shape, coordinates)
        assert shape.df
        breaks = np.quantile(self.grid.points, np.linspace(0, 1, shape.df - DEGREE + 1))
        self.knots = np.pad(breaks, DEGREE, "edge")
        self.averages = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], DEGREE).mean(-1)

    @property
    def cost(self) -> float:
        return costs.SPLINE.at(len(self.averages) ** 2.5 / self.size)

    def _design(self, at: Array) -> Any:
        from scipy.interpolate import BSpline

        return BSpline.design_matrix(at, self.knots, DEGREE)

    @cached_property
    def _at_points(self) -> Any:
        return self._design(self.grid.points)

    def _generators(self, signed: bool) -> Generators:
        """A constant comes first, unless the others span it. A line follows it if both ends of the curve are loose."""
        at, rises, convexity = self.averages, self.grid.rises, self.convexity
        if not (rises or convexity):
            return Generators(np.eye(len(at)), len(at) * signed)
        has_loose_ends = signed and not rises
        rows = generators(at, rises, convexity, signed, at[1:-1] if has_loose_ends else at if convexity else at[1:])
        leading = (
            [np.ones_like(at), at] if has_loose_ends else [] if convexity < 0 and not rises else [np.ones_like(at)]
        )
        rows = np.vstack([*leading, rows])
        return Generators(rows[rows.any(1)], len(leading) * signed)

    @cached_property
    def projector(self) -> _core.Projector:
        firsts = self._at_points.indices[:: DEGREE + 1].astype(np.int64)
        values = self._at_points.data.reshape(-1, DEGREE + 1)
        return _core.spline_projector(self.grid, firsts, values, self._generators(False), self._generators(True))

    def coefficients(self, columns: Array, signed: bool) -> Array:
        from scipy.optimize import nnls

        rows, signed_count = self._generators(signed)
        rows = np.vstack([rows, -rows[:signed_count]])
        orthonormal, triangle = np.linalg.qr(self._at_points.toarray())
        targets = orthonormal.T @ self._values_at_points(columns)
        return np.stack([nnls(triangle @ rows.T, each, maxiter=100 * len(rows))[0] @ rows for each in targets.T], -1)

    def _control_points(self) -> Array:
        return self.averages

    def basis(self) -> Any:
        return self._at_points[self.grid.point_of]

    def between(self, columns: Array, at: Array, signed: bool) -> Array:
        return self._design(self._spread(at)) @ self.coefficients(columns, signed)

    def _random_values(self, uniform: Array) -> Array:
        coefficients = self._random_polygons(self.averages, uniform)
        return (self._at_points @ coefficients.reshape(-1, len(self.averages)).T).T.reshape(*uniform.shape[:-1], -1)


@lru_cache(maxsize=32)
def plan_of_curve(shape: Shape, size: int, coordinates: bytes | None) -> Polygon:
    at = np.arange(size, dtype=np.float64) if coordinates is None else np.frombuffer(coordinates)
    if len(at) != size:
        raise ValueError(f"the curve has {len(at)} coordinates in at, but its mode has {size} elements")
    if shape.scale == "log" and not (at.min() >= 0 and at.max() > 0):
        raise ValueError(
            f"scale='log' needs coordinates that are positive or zero, but they run from {at.min():g} to {at.max():g}"
        )
    if shape.df and (distinct := len(np.unique(at))) < shape.df:
        remedy = f"lower df to {distinct}, or leave it out" if distinct > DEGREE else "leave df out"
        raise ValueError(f"a curve with df={shape.df} needs as many distinct coordinates, but has {distinct}; {remedy}")
    return (Spline if shape.df else Polygon)(shape, at)
