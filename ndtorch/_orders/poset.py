"""Finite partial orders."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._base.types import Array
from . import graph
from .plan import Plan, plan_of_edges

Elements = int | Iterable[Hashable]
MOST_ELEMENTS = 30_000_000


class Poset:
    """A partial order on the positions of one mode. Immutable, hashable and picklable.

    Parameters
    ----------
    elements : int or sequence of labels
        A count, or the labels in the order of the tensor's axis.
    relations : iterable of (lower, upper)
        Pairs of labels (of positions, when `elements` is a count). Redundant pairs are allowed.

    Examples
    --------
    >>> treatments = nd.Poset(["placebo", "A", "B"], [("placebo", "A"), ("placebo", "B")])
    >>> nd.project([3, 1, 5], treatments)
    array([2., 2., 5.])
    """

    __module__ = "ndtorch"  # where pickles look for it
    __slots__ = ("_edges", "_labels", "_size")
    _size: int
    _labels: tuple[Hashable, ...] | None
    _edges: torch.Tensor

    def __init__(self, elements: Elements, relations: Iterable[tuple[Hashable, Hashable]] = ()) -> None:
        size, labels = _read_elements(elements)
        pairs = _read_relations(relations, size, labels)
        try:
            edges = graph.transitive_reduction(size, graph.canonical(size, pairs[:, pairs[0] != pairs[1]]))
        except graph.CycleError as error:
            cycle = " < ".join(repr(labels[i] if labels else i) for i in error.cycle)
            raise ValueError(f"the relations contain a cycle: {cycle}") from None
        self._fill(size, labels, edges)

    def _fill(self, size: int, labels: tuple[Hashable, ...] | None, edges: Array) -> None:
        with torch.inference_mode(False):  # autograd must be able to save the edges
            tensor = torch.from_numpy(graph.canonical(size, edges))
        for name, value in (("_size", size), ("_labels", labels), ("_edges", tensor)):
            object.__setattr__(self, name, value)

    @classmethod
    def _from_covers(cls, size: int, labels: tuple[Hashable, ...] | None, edges: Array) -> Poset:
        poset = object.__new__(cls)
        poset._fill(size, labels, edges)
        return poset

    @classmethod
    def chain(cls, elements: Elements) -> Poset:
        """The total order in which each element is below the next."""
        size, labels = _read_elements(elements)
        return cls._from_covers(size, labels, _steps(size))

    @classmethod
    def antichain(cls, elements: Elements) -> Poset:
        """The order with no relations."""
        return cls._from_covers(*_read_elements(elements), _steps(0))

    @classmethod
    def umbrella(cls, elements: Elements, peak: Hashable) -> Poset:
        """The order that rises to the element `peak` and falls after it."""
        size, labels = _read_elements(elements)
        top, steps = _positions("peak", [peak], size, labels)[0], _steps(size)
        return cls._from_covers(size, labels, np.hstack([steps[:, :top], steps[::-1, top:]]))

    @classmethod
    def star(cls, elements: Elements, root: Hashable) -> Poset:
        """The paper's tree order: the element `root` is below all the others."""
        size, labels = _read_elements(elements)
        bottom = _positions("root", [root], size, labels)[0]
        leaves = np.delete(np.arange(size), bottom)
        return cls._from_covers(size, labels, np.stack([np.full_like(leaves, bottom), leaves]))

    @classmethod
    def from_networkx(cls, graph: Any) -> Poset:
        """The order of a directed acyclic graph whose edges point upward. Elements follow `graph.nodes`."""
        if not (hasattr(graph, "is_directed") and graph.is_directed()):
            raise TypeError(f"graph must be a directed networkx graph, but got {type(graph).__name__}")
        return cls(list(graph.nodes), graph.edges())

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The elements, in axis order. They are the positions for a poset built from a count."""
        return tuple(range(self._size)) if self._labels is None else self._labels

    @property
    def edges(self) -> torch.Tensor:
        """The covering edges as positions: (2, E) int64, lower ends in row 0."""
        return self._edges.clone()

    @property
    def is_simplicial(self) -> bool:
        """Whether the order cone is simplicial, that is, no element covers two others."""
        return bool(np.bincount(self._edges.numpy()[1]).max(initial=0) <= 1)

    def incidence(self) -> torch.Tensor:
        """The sparse (E, n) matrix D with -1 at each edge's lower end and +1 at its upper end.

        A vector x is nondecreasing exactly when D @ x >= 0. D has torch's default dtype.
        """
        lower, upper = self._edges.numpy()
        rows = np.arange(len(lower))
        indices = torch.from_numpy(np.hstack([[rows, lower], [rows, upper]]))
        signs = torch.from_numpy(np.repeat([-1.0, 1.0], len(rows))).to(torch.get_default_dtype())
        shape = (len(rows), self._size)
        return torch.sparse_coo_tensor(indices, signs, shape, device="cpu", check_invariants=True).coalesce()

    def dual(self) -> Poset:
        """The same elements with every relation reversed."""
        return self._from_covers(self._size, self._labels, self._edges.numpy()[::-1])

    def _plan(self, size: int) -> Plan:
        return plan_of_edges(size, self._edges.numpy().tobytes())

    def _summary(self) -> str | None:
        return f"poset with {self._edges.shape[1]} covering edges" if self._edges.numel() else None

    def _saved(self) -> tuple[dict[str, Any], Array]:
        return {"order": "poset", "poset_labels": self._labels}, self._edges.numpy()

    @classmethod
    def _restored(cls, labels: tuple[Hashable, ...] | None, edges: Any, size: int) -> Poset:
        """Built as from relations, since the kernels trust a poset's edges."""
        if labels is not None and len(labels) != size:
            raise ValueError(f"a poset's labels do not number {size}")
        return cls._from_covers(size, labels, Poset(size, edges.T)._edges.numpy())

    def __mul__(self, other: Poset) -> Poset:
        """The product order, row-major. Its labels are pairs, unless both posets come from counts."""
        if not isinstance(other, Poset):
            return NotImplemented
        rows, columns = len(self), len(other)
        _within_limit(rows * columns)
        down = self._edges.numpy()[:, :, None] * columns + np.arange(columns)
        across = other._edges.numpy()[:, :, None] + np.arange(rows) * columns
        labelled = self._labels is not None or other._labels is not None
        labels = tuple(itertools.product(self.labels, other.labels)) if labelled else None
        edges = np.hstack([down.reshape(2, -1), across.reshape(2, -1)])
        return self._from_covers(rows * columns, labels, edges)

    def __add__(self, other: Poset) -> Poset:
        """The disjoint union. If labels clash, all become (0, label) or (1, label)."""
        if not isinstance(other, Poset):
            return NotImplemented
        labels = None
        if self._labels is not None or other._labels is not None:
            labels = self.labels + other.labels
            if len(set(labels)) < len(labels):
                labels = tuple((side, label) for side, part in enumerate((self, other)) for label in part.labels)
        edges = np.hstack([self._edges.numpy(), other._edges.numpy() + len(self)])
        return self._from_covers(len(self) + len(other), labels, edges)

    def __len__(self) -> int:
        return self._size

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Poset):
            return NotImplemented
        return self.labels == other.labels and np.array_equal(self._edges.numpy(), other._edges.numpy())

    def __hash__(self) -> int:
        return hash((self._size, self._edges.numpy().tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_covers, (self._size, self._labels, self._edges.numpy())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Poset is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Poset is immutable")

    def __repr__(self) -> str:
        count = self._edges.shape[1]
        if self._size > 12 or count > 12:
            return f"<Poset of {self._size} elements and {count} covering edges>"
        labels = self.labels
        relations = [(labels[lower], labels[upper]) for lower, upper in self._edges.T.tolist()]
        return f"Poset({self._size if self._labels is None else list(labels)}, {relations})"


def _steps(size: int) -> Array:
    return np.stack([np.arange(size - 1), np.arange(1, size)])


def plain_labels(values: Any) -> tuple[Hashable, ...]:
    """Labels as Python objects. NumPy's dates stay as they are: `tolist` would turn some into integers."""
    dates = isinstance(values, np.ndarray) and values.dtype.kind in "mM"
    return tuple(values.tolist() if hasattr(values, "tolist") and not dates else values)


def _within_limit(size: int) -> int:
    if size > MOST_ELEMENTS:
        raise ValueError(f"a poset may have at most {MOST_ELEMENTS:,} elements, but this one would have {size:,}")
    return size


def _read_elements(elements: Any) -> tuple[int, tuple[Hashable, ...] | None]:
    if checks.is_integer(elements):
        return _within_limit(checks.integer("elements", elements, 0)), None
    if isinstance(elements, set | frozenset | Mapping | str | bytes) or not isinstance(elements, Iterable):
        raise TypeError(f"elements must be a count or a sequence of labels, but got {type(elements).__name__}")
    if isinstance(elements, Sized):
        _within_limit(len(elements))
    labels = plain_labels(elements)
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise ValueError(f"elements must be distinct, but these repeat: {checks.listing(repeated)}")
    return len(labels), labels


def _read_relations(relations: Any, size: int, labels: Sequence[Hashable] | None) -> Array:
    ends: list[Hashable] = []
    for pair in plain_labels(relations):
        if isinstance(pair, str | set) or not hasattr(pair, "__len__") or len(pair) != 2:  # type: ignore[arg-type]
            raise ValueError(f"relations must hold (lower, upper) pairs, but one is {checks.shown(pair)}")
        ends += pair  # type: ignore[arg-type]
    return np.array(_positions("relations", ends, size, labels), dtype=np.int64).reshape(-1, 2).T


def _positions(name: str, wanted: Sequence[Hashable], size: int, labels: Sequence[Hashable] | None) -> list[int]:
    elements = range(size) if labels is None else labels
    if labels is None and all(type(label) is int and 0 <= label < size for label in wanted):
        return list(wanted)  # type: ignore[arg-type]
    position = dict(zip(elements, range(size), strict=True))
    try:
        return [position[label] for label in wanted]
    except KeyError as error:
        raise ValueError(
            f"{name} names {error.args[0]!r}, which is not among the elements ({checks.listing(elements)})"
        ) from None
