"""The orders as a caller gives them: None, a name, or an object. Each knows its plan, summary and saved form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, Protocol

import numpy as np

from .._base import checks
from .._base.types import Array
from .curve import CURVATURES, TRENDS, Curve, parse_curve
from .plan import NO_EDGES, Chain, Plan, Unimodal, Unordered
from .poset import Poset

NAMES = (*TRENDS, "unimodal", *CURVATURES)


class Constraint(Protocol):
    """Its methods are private because public classes have them."""

    def _plan(self, size: int) -> Plan: ...

    def _summary(self) -> str | None:
        """A few words for `print(fit)`, or None if it constrains nothing."""

    def _saved(self) -> tuple[dict[str, Any], Array | None]:
        """Its entry in a saved fit's header, whose "order" names it, and any array that goes with that."""


@dataclass(frozen=True)
class _Named:
    name: str | None

    def _plan(self, size: int) -> Plan:
        return _plan_of_name(self.name, size)

    def _summary(self) -> str | None:
        return self.name

    def _saved(self) -> tuple[dict[str, Any], None]:
        return {"order": self.name}, None


@dataclass(frozen=True)
class UnimodalAlong:
    """Unimodal when the positions are read in the sequence `path`, as for labels stored out of order."""

    __module__ = "ndtorch"  # where pickles look for it

    path: tuple[int, ...]

    def _plan(self, size: int) -> Plan:
        return _plan_along(self.path)

    def _summary(self) -> str:
        return "unimodal"

    def _saved(self) -> tuple[dict[str, Any], None]:
        return {"order": "unimodal", "path": self.path}, None


Order = Poset | Curve | Literal["increasing", "decreasing", "unimodal", "convex", "concave"] | None
ResolvedOrder = Order | UnimodalAlong


def check_order(name: str, order: Any) -> None:
    if order is None or isinstance(order, Poset | Curve | UnimodalAlong) or (isinstance(order, str) and order in NAMES):
        return
    error = ValueError if isinstance(order, str) else TypeError
    raise error(f"{name} must be None, {checks.listing(NAMES)}, a Curve or a Poset, but got {checks.shown(order)}")


def constraint_of(order: ResolvedOrder | str) -> Constraint:
    return _Named(order) if order is None or isinstance(order, str) else order


def plan_of(order: ResolvedOrder | str, size: int) -> Plan:
    return constraint_of(order)._plan(size)


def restored(entry: dict[str, Any], array: Array | None, size: int) -> ResolvedOrder:
    """The inverse of `Constraint._saved`. It trusts nothing in the file."""
    if entry["order"] == "poset":
        return Poset._restored(entry["poset_labels"], array, size)
    if entry["order"] == "curve":
        return Curve._restored(entry, array, size)
    check_order("an order", entry["order"])
    if "path" not in entry:
        return entry["order"]
    if sorted(entry["path"]) != list(range(size)):
        raise ValueError("a unimodal path is not a permutation")
    return UnimodalAlong(tuple(entry["path"]))


@lru_cache(maxsize=32)
def _plan_of_name(name: str | None, size: int) -> Plan:
    if name in CURVATURES:
        return parse_curve(str(name))._plan(size)
    if name is None or size < 2:
        return Unordered(size, NO_EDGES)
    positions = np.arange(size, dtype=np.int64)
    if name == "unimodal":
        return Unimodal(positions)
    return Chain(size, np.stack([positions[:-1], positions[1:]])[:: 1 if name == "increasing" else -1])


@lru_cache(maxsize=32)
def _plan_along(path: tuple[int, ...]) -> Plan:
    return Unimodal(np.array(path, np.int64)) if len(path) > 1 else Unordered(len(path), NO_EDGES)
