"""An order compiled for projection: its kind, and the tables that each backend reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import torch

from .._base import checks
from .._base.types import Array
from . import graph
from .cover import Cover, build_cover
from .poset import Poset

Kind = Literal["free", "chain", "forest", "graph", "unimodal"]
NAMES = ("increasing", "decreasing", "unimodal")
_FEW_IDEALS = 32
NO_EDGES = np.empty((2, 0), dtype=np.int64)


@dataclass(frozen=True)
class UnimodalAlong:
    """Unimodal when the positions are read in the sequence `path`, as for labels stored out of order."""

    __module__ = "ndtorch"  # where pickles look for it
    path: tuple[int, ...]


Order = Poset | Literal["increasing", "decreasing", "unimodal"] | None
ResolvedOrder = Order | UnimodalAlong


class Plan:
    """What a backend needs to know of an order.

    A "chain" runs along the axis. A "forest" points one way: away from its roots if `sign` is 1, towards
    them if it is -1, which is also the sign of a decreasing chain. For "unimodal", `edges` joins neighbours.
    """

    def __init__(self, size: int, edges: Array, path: Array | None = None) -> None:
        self.size, self.edges, self.path = size, edges, path
        self.kind: Kind = "graph"
        self.sign = 1
        self._covers: dict[torch.device, Cover] = {}
        self._paths: dict[torch.device, torch.Tensor] = {}
        steps = edges[1] - edges[0]
        if not len(steps):
            self.kind = "free"
        elif path is not None:
            self.kind = "unimodal"
        elif len(steps) == size - 1 and abs(steps[0]) == 1 and (steps == steps[0]).all():
            self.kind, self.sign = "chain", int(steps[0])
        elif np.bincount(edges[1]).max() == 1:
            self.kind = "forest"
        elif np.bincount(edges[0]).max() == 1:
            self.kind, self.sign = "forest", -1

    @cached_property
    def levels(self) -> Array:
        """Heights that rise strictly along every edge."""
        if self.kind == "chain":
            return np.arange(self.size)[:: self.sign]
        return graph.levels(self.size, self.edges)

    @cached_property
    def table(self) -> Array:
        """The structure as one int64 array, in the layout that this kind's CPU kernel documents."""
        size, (lower, upper) = self.size, self.edges
        if self.kind == "forest":
            parents, children = self.edges[:: self.sign]
            parent = np.full(size, -1)
            parent[children] = parents
            return np.concatenate([np.argsort(-self.sign * self.levels, kind="stable"), parent])
        if self.kind == "graph":
            keys = np.concatenate([2 * lower, 2 * upper + 1])
            arcs = np.argsort(keys, kind="stable")
            offsets = np.searchsorted(keys[arcs], np.arange(2 * size + 1))
            return np.concatenate([lower, upper, offsets, np.concatenate([upper, lower])[arcs], arcs % len(lower)])
        return np.empty(0, dtype=np.int64) if self.path is None else self.path

    @cached_property
    def ideals(self) -> Array | None:
        """If the lower sets are few, a row for each: its bits, and the earlier set and element that make it."""
        if self.size >= _FEW_IDEALS:
            return None
        below = [0] * self.size
        for lower, upper in self.edges.T.tolist():
            below[upper] |= 1 << lower
        sets, seen = [(0, 0, 0)], {0}
        for number, (bits, _, _) in enumerate(sets):
            for element in range(self.size):
                larger = bits | 1 << element
                if larger not in seen and not below[element] & ~bits:
                    seen.add(larger)
                    sets.append((larger, number, element))
            if len(sets) > _FEW_IDEALS:
                return None
        return np.array(sets, dtype=np.int64)

    def violation(self, columns: Array, signed: bool = False) -> str | None:
        """Why the (size, count) array is not in the cone, if it is not."""
        if not signed and (columns < 0).any():
            row, column = np.argwhere(columns < 0)[0]
            return f"column {column} is negative in row {row}"
        steps = columns[self.edges[1]] - columns[self.edges[0]]
        unimodal = self.kind == "unimodal"
        broken = (np.cumsum(steps < 0, 0) > 0) & (steps > 0) if unimodal else steps < 0
        if not broken.any():
            return None
        edge, column = np.argwhere(broken)[0]
        lower, upper = self.edges[:, edge]
        return f"column {column} {'rises again' if unimodal else 'falls'} from row {lower} to row {upper}"

    def cover(self, device: torch.device) -> Cover:
        """The cover of the edges by chains and stars, kept on `device`."""
        if device not in self._covers:
            self._covers[device] = build_cover(self.size, self.edges, self.levels, device)
        return self._covers[device]

    def path_on(self, device: torch.device) -> torch.Tensor:
        if device not in self._paths:
            self._paths[device] = torch.tensor(self.path, device=device)
        return self._paths[device]


def check_order(name: str, order: Any) -> None:
    if order is None or isinstance(order, Poset) or (isinstance(order, str) and order in NAMES):
        return
    error = ValueError if isinstance(order, str) else TypeError
    raise error(f"{name} must be None, {checks.listing(NAMES)} or a Poset, but got {checks.shown(order)}")


def plan_of(order: ResolvedOrder | str, size: int) -> Plan:
    if isinstance(order, Poset):
        return plan_of_edges(size, order._edges.numpy().tobytes())
    return _plan_of_name(order, size)


@lru_cache(maxsize=32)
def plan_of_edges(size: int, edges: bytes) -> Plan:
    return Plan(size, np.frombuffer(edges, dtype=np.int64).reshape(2, -1))


@lru_cache(maxsize=32)
def _plan_of_name(order: str | UnimodalAlong | None, size: int) -> Plan:
    if order is None:
        return Plan(size, NO_EDGES)
    path = np.array(order.path) if isinstance(order, UnimodalAlong) else np.arange(size)
    edges = np.stack([path[:-1], path[1:]])
    if order == "increasing" or order == "decreasing":
        return Plan(size, edges if order == "increasing" else edges[::-1])
    return Plan(size, edges, path)
