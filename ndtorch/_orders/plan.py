"""An order on the positions of one mode, as an object that answers all that solvers and backends ask of it."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import torch

from .. import _core
from .._base import costs
from .._base.types import Array
from . import graph
from .cover import Cover, build_cover

NO_EDGES = np.empty((2, 0), dtype=np.int64)


class Plan(ABC):
    """The defaults suit any cone that has a compiled projector: a device then leaves it to the host."""

    title: ClassVar[str]  # in checkpoints

    direction: int | None = None  # 1 or -1 along a chain, and 0 with no order; devices have kernels for these
    path: Array | None = None  # the positions from end to end, if the turn of a unimodal column may lie anywhere
    has_cover = False  # whether Dykstra's method applies
    is_order = True  # whether every rising function of a column in the cone is in it too, as "mu" needs
    is_convex = True
    is_straight_between = True  # whether a column is interpolated linearly between its positions
    coordinates: Array | None = None  # of the positions, if it has its own
    trend = 0  # along those: 1 if columns rise, and -1 if they fall
    is_logarithmic = False

    def __init__(self, size: int, edges: Array) -> None:
        self.size = size
        self.edges = edges  # (2, count): the neighbours that a projection may tie, lower ends first

    @property
    def cost(self) -> float:
        """Of projecting one element."""
        return costs.PROJECTION[self.title]

    @property
    def is_free(self) -> bool:
        return self.direction == 0

    @property
    @abstractmethod
    def projector(self) -> _core.Projector | None:
        """None if there is nothing to do but clip."""

    @property
    def line(self) -> Array | None:
        """The positions in the sequence that a drawn curve follows, if the order is a single line."""
        return None

    @cached_property
    def levels(self) -> Array:
        """Heights that rise strictly along every edge."""
        return graph.levels(self.size, self.edges)

    def fingerprint(self) -> list[str | int]:
        """What a checkpoint knows it by."""
        return [self.title, zlib.crc32(self.edges.tobytes())]

    def is_exact_in_torch(self, device: torch.device) -> bool:
        """Whether the portable code projects onto it without iterating."""
        return False

    def edges_on(self, device: torch.device) -> torch.Tensor:
        return _edges_on(self, device)

    def cover(self, device: torch.device) -> Cover:
        """The cover of the edges by chains and stars, kept on `device`."""
        return _cover_on(self, device)

    @property
    def uniforms_per_column(self) -> int:
        return self.size + 2

    @abstractmethod
    def random_columns(self, uniform: Array) -> Array:
        """Positive columns of mean one in the cone, along the last axis, from `uniforms_per_column` numbers each."""

    def to_scale(self, at: Array) -> Array:
        """Coordinates, on the scale on which columns are interpolated and have their shape."""
        return at

    def from_scale(self, places: Array) -> Array:
        return places

    def between(self, columns: Array, at: Array, signed: bool) -> Array:
        """The (size, count) columns at other coordinates, if it has its own."""
        raise NotImplementedError

    # The cone as inequalities on a column's coefficients. Matrices are SciPy's sparse ones.

    def coefficients(self, columns: Array, signed: bool) -> Array:
        return columns

    def basis(self) -> Any:
        """What turns coefficients into a column."""
        from scipy import sparse

        return sparse.eye_array(self.size, format="csr")

    def inequalities(self, signed: bool, column: Array) -> Any:
        """Rows that are nonnegative on the cone, or on a convex part of it that holds this column."""
        from scipy import sparse

        identity, (lower, upper) = self.basis(), self._edges_near(column)
        return sparse.vstack([identity[upper] - identity[lower], identity[:0] if signed else identity], "csr")

    def _edges_near(self, column: Array) -> Array:
        return self.edges

    def face_dimension(self, column: Array, signed: bool) -> int:
        """Of the least face of the cone that holds this column. Ties move as one, and zeros not at all."""
        from scipy.sparse import coo_array, csgraph

        lower, upper = self.edges[:, column[self.edges[0]] == column[self.edges[1]]]
        blocks = np.arange(self.size)
        if len(lower):
            ties = coo_array((np.ones(len(lower)), (lower, upper)), (self.size, self.size))
            blocks = csgraph.connected_components(ties, directed=False)[1]
        return len(np.unique(blocks if signed else blocks[column != 0]))

    def violation(self, columns: Array, signed: bool = False) -> str | None:
        """Why the (size, count) array is not in the cone, if it is not."""
        if not signed and (columns < 0).any():
            row, column = np.argwhere(columns < 0)[0]
            return f"column {column} is negative in row {row}"
        return self._violation_of_shape(columns)

    def _violation_of_shape(self, columns: Array) -> str | None:
        return self._first_broken(columns[self.edges[1]] < columns[self.edges[0]], "falls")

    def _first_broken(self, broken: Array, verb: str) -> str | None:
        if not broken.any():
            return None
        edge, column = np.argwhere(broken)[0]
        lower, upper = self.edges[:, edge]
        return f"column {column} {verb} from row {lower} to row {upper}"

    def _rising_values(self, uniform: Array) -> Array:
        """Sorted noise alone would make long columns all alike, so each has a power of its own."""
        values = np.sort((1 - uniform[..., : self.size]) ** np.exp(3 * uniform[..., -1:] - 1.25) + 0.01, -1)
        return values / values.mean(-1, keepdims=True)

    def _rising_with(self, heights: Array, uniform: Array) -> Array:
        columns = np.empty_like(heights)
        np.put_along_axis(columns, np.argsort(heights, -1), self._rising_values(uniform), -1)
        return columns


@lru_cache(maxsize=64)
def _edges_on(plan: Plan, device: torch.device) -> torch.Tensor:
    return torch.tensor(plan.edges.copy(), device=device)


@lru_cache(maxsize=64)
def _cover_on(plan: Plan, device: torch.device) -> Cover:
    return build_cover(plan.size, plan.edges, plan.levels, device)


class Unordered(Plan):
    title, direction, projector = "free", 0, None

    def is_exact_in_torch(self, device: torch.device) -> bool:
        return True

    def random_columns(self, uniform: Array) -> Array:
        values = 1 - uniform[..., : self.size]
        return values / values.mean(-1, keepdims=True)


class Chain(Plan):
    """Along the axis, one way or the other."""

    title = "chain"
    direction: int

    def __init__(self, size: int, edges: Array) -> None:
        super().__init__(size, edges)
        self.direction = int(edges[1, 0] - edges[0, 0])

    @cached_property
    def projector(self) -> _core.Projector:
        return _core.chain_projector(self.size, self.direction)

    @property
    def line(self) -> Array:
        return np.arange(self.size)

    @cached_property
    def levels(self) -> Array:
        return np.arange(self.size)[:: self.direction]

    def is_exact_in_torch(self, device: torch.device) -> bool:
        return True

    def random_columns(self, uniform: Array) -> Array:
        return np.ascontiguousarray(self._rising_values(uniform)[..., :: self.direction])


class Unimodal(Plan):
    title, is_convex = "unimodal", False
    path: Array

    def __init__(self, path: Array) -> None:
        super().__init__(len(path), np.stack([path[:-1], path[1:]]))
        self.path = path

    @cached_property
    def projector(self) -> _core.Projector:
        return _core.unimodal_projector(self.path)

    @property
    def line(self) -> Array:
        return self.path

    def is_exact_in_torch(self, device: torch.device) -> bool:
        return True

    def random_columns(self, uniform: Array) -> Array:
        peak = uniform[..., -2:-1] * self.size
        return self._rising_with(-abs(np.argsort(self.path) + 0.5 - peak), uniform)

    def _edges_near(self, column: Array) -> Array:
        is_past_the_peak = np.arange(self.size - 1) >= column[self.path].argmax()
        return np.where(is_past_the_peak, self.edges[::-1], self.edges)

    def _violation_of_shape(self, columns: Array) -> str | None:
        steps = np.diff(columns[self.path], axis=0)
        return self._first_broken((np.cumsum(steps < 0, 0) > 0) & (steps > 0), "rises again")


class Graph(Plan):
    """Any poset."""

    title, has_cover = "graph", True

    @cached_property
    def projector(self) -> _core.Projector:
        return _core.poset_projector(self.size, np.ascontiguousarray(self.edges))

    def is_exact_in_torch(self, device: torch.device) -> bool:
        return self.cover(device).disjoint

    @property
    def uniforms_per_column(self) -> int:
        return 2 * self.size + 2

    def random_columns(self, uniform: Array) -> Array:
        return self._rising_with(self.levels + 0.5 * uniform[..., self.size : -2], uniform)


class Forest(Graph):
    """It points away from its roots if `sign` is 1, and towards them if it is -1."""

    title = "forest"

    def __init__(self, size: int, edges: Array, sign: int) -> None:
        super().__init__(size, edges)
        self._sign = sign

    @cached_property
    def projector(self) -> _core.Projector:
        above, children = self.edges[:: self._sign]
        parents = np.full(self.size, -1, np.int64)
        parents[children] = above
        return _core.forest_projector(np.argsort(-self._sign * self.levels, kind="stable"), parents, self._sign)

    @property
    def line(self) -> Array | None:
        return np.argsort(self.levels) if self.levels.max() == self.size - 1 else None


@lru_cache(maxsize=32)
def plan_of_edges(size: int, covering_edges: bytes) -> Plan:
    """The simplest plan that has these edges."""
    edges = np.frombuffer(covering_edges, dtype=np.int64).reshape(2, -1)
    steps = edges[1] - edges[0]
    if not len(steps):
        return Unordered(size, edges)
    if len(steps) == size - 1 and abs(steps[0]) == 1 and (steps == steps[0]).all():
        return Chain(size, edges)
    if np.bincount(edges[1]).max() == 1:
        return Forest(size, edges, 1)
    return Forest(size, edges, -1) if np.bincount(edges[0]).max() == 1 else Graph(size, edges)
