"""The `orders` argument, resolved to one order on the positions of each mode."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import is_instance
from .._base.coordinates import coordinates_of
from .._orders.constraints import ResolvedOrder, UnimodalAlong, check_order
from .._orders.curve import CURVATURES, Curve, parse_curve
from .._orders.poset import Poset
from .axes import Axis, matching, positions, require_distinct
from .spelling import remedy_for_text

_REMEDY_FOR_GAPS = "label those slices, or drop them. For a table's blank rows, use frame.dropna(how='all')"


class _UnorderedLabels(ValueError):
    """An order by name was asked of labels, such as text, that have none of their own."""


def per_mode(name: str, value: Any, names: Sequence[Any], default: Any) -> list[tuple[str, Any]]:
    """A sequence with one entry per mode, or a dict by mode index or name, as (how to cite it, entry)."""
    if is_instance(value, "pandas", "Series"):
        value = value.to_dict()
    if isinstance(value, Mapping):
        entries: dict[int, tuple[str, Any]] = {}
        for key, entry in value.items():
            mode = checks.mode_index(name, key, names)
            if mode in entries:
                raise ValueError(f"{name} names mode {mode} twice")
            entries[mode] = f"{name}[{key!r}]", entry
        return [entries.get(mode, (name, default)) for mode in range(len(names))]
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
        raise TypeError(
            f"{name} must be a sequence with one entry per mode, or a dict by mode, but got {checks.shown(value)}"
        )
    if len(value) != len(names):
        raise ValueError(f"{name} has {len(value)} entries, but the tensor has {len(names)} modes")
    return [(f"{name}[{mode}]", entry) for mode, entry in enumerate(value)]


def read_orders(orders: Any, shape: Sequence[int], axes: Sequence[Axis]) -> list[ResolvedOrder]:
    if len(shape) == 1 and isinstance(orders, str | Poset | Curve):
        orders = [orders]
    entries = per_mode("orders", {} if orders is None else orders, [axis.name for axis in axes], None)
    return [resolve_order(*entry, mode, shape[mode], axes[mode]) for mode, entry in enumerate(entries)]


def read_orders_of_factors(orders: Any, shape: Sequence[int], axes: Sequence[Axis]) -> list[ResolvedOrder]:
    """`read_orders`, with each order resolved as by `resolve_leniently`."""
    orders = [orders] if len(shape) == 1 and isinstance(orders, str | Poset | Curve) else orders
    entries = per_mode("orders", {} if orders is None else orders, [axis.name for axis in axes], None)
    return [resolve_leniently(*entry, mode, shape[mode], axes[mode]) for mode, entry in enumerate(entries)]


def resolve_leniently(cited: str, order: Any, mode: int, size: int, axis: Axis) -> ResolvedOrder:
    """For the functions that have always taken text labels by position. They go on doing so, with a warning."""
    labels = order._labels if isinstance(order, Poset) else None
    if labels and axis.labels == tuple(range(size)) and set(labels).isdisjoint(range(size)):
        axis = Axis(axis.name)  # what pandas has merely numbered
    try:
        return resolve_order(cited, order, mode, size, axis)
    except _UnorderedLabels as error:
        checks.warn(f"{error}. Meanwhile they are taken in the sequence in which they stand", UserWarning)
        return order


def resolve_order(cited: str, order: Any, mode: int, size: int, axis: Axis) -> ResolvedOrder:
    if isinstance(order, UnimodalAlong):  # from the `orders` of an earlier fit
        order = "unimodal" if axis.labels is not None or len(order.path) != size else order
    check_order(cited, order)
    where = f"mode {mode if axis.name is None else axis.name!r} of the tensor"
    if isinstance(order, Curve) or order in CURVATURES:
        return _resolve_curve(cited, order, where, size, axis)
    if order is not None and axis.labels is not None and (not isinstance(order, Poset) or order._labels is not None):
        require_distinct(f"{where} is ordered, but", axis.labels)
        if any(isinstance(label, float) and math.isnan(label) for label in axis.labels):
            raise ValueError(f"{where} is ordered, but has missing labels; {_REMEDY_FOR_GAPS}")
    if isinstance(order, Poset):
        if axis.labels is not None and order._labels is not None:
            positions(cited, axis.labels, order.labels)
            moved = np.array(positions(where, order.labels, axis.labels))
            return Poset._from_covers(size, axis.labels, moved[order._edges.numpy()])
        if len(order) != size:
            raise ValueError(f"{cited} has {len(order)} elements, but {where} has {size}")
        return order
    if order is None or axis.labels is None or size == 1 or axis.ascending == tuple(range(size)):
        return order
    if axis.ascending is None:
        remedy = "" if order == "unimodal" else "pass Poset.chain([...]) with the labels from low to high, or "
        remedy = remedy_for_text(axis.labels) or f"; {remedy}make them an ordered categorical"
        raise _UnorderedLabels(
            f"{cited} is {order!r}, but the labels of {where} ({checks.listing(axis.labels)}) have no order of "
            f"their own{remedy}"
        )
    if order == "unimodal":
        return UnimodalAlong(axis.ascending)
    path = np.array(axis.ascending)[:: 1 if order == "increasing" else -1]
    return Poset._from_covers(size, axis.labels, np.stack([path[:-1], path[1:]]))


def _resolve_curve(cited: str, order: Any, where: str, size: int, axis: Axis) -> ResolvedOrder:
    """With one coordinate per position, unless those are the positions' own numbers."""
    curve = order if isinstance(order, Curve) else parse_curve(order)
    if axis.labels is not None and (curve.at is None or curve._follows_labels):
        if (at := coordinates_of(axis.labels)) is None:
            remedy = remedy_for_text(axis.labels) or "; give each a coordinate, as in Curve(..., at=[...])"
            remedy = f"; {_REMEDY_FOR_GAPS}" if math.nan in axis.labels else remedy
            raise ValueError(
                f"{cited} is a curve, but the labels of {where} ({checks.listing(axis.labels)}) are not all finite "
                f"numbers or dates{remedy}"
            )
        order = curve = curve._placed(at, follows_labels=True)
    elif curve.at is not None and curve._labels is not None:
        order = curve = curve._placed(curve.at[matching(f"at of {cited}", axis.labels, curve._labels)])
    try:
        (curve._provisional(size) if curve.df == "auto" else curve)._plan(size)
    except ValueError as error:
        raise ValueError(f"{cited} does not suit {where}: {error}") from None
    return order
