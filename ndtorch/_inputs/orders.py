"""The `orders` argument, resolved to one order on the positions of each mode."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._orders.plan import ResolvedOrder, UnimodalAlong, check_order
from .._orders.poset import Poset
from .labelled import Axis, positions


def per_mode(name: str, value: Any, names: Sequence[Any], default: Any) -> list[tuple[str, Any]]:
    """A sequence with one entry per mode, or a dict by mode index or name, as (how to cite it, entry)."""
    if isinstance(value, Mapping):
        entries: dict[int, tuple[str, Any]] = {}
        for key, entry in value.items():
            mode = checks.mode_index(name, key, names)
            if mode in entries:
                raise ValueError(f"{name} names mode {mode} twice")
            entries[mode] = f"{name}[{key!r}]", entry
        return [entries.get(mode, (name, default)) for mode in range(len(names))]
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
        raise TypeError(f"{name} must be a sequence with one entry per mode, or a dict by mode, but got {value!r}")
    if len(value) != len(names):
        raise ValueError(f"{name} has {len(value)} entries, but the tensor has {len(names)} modes")
    return [(f"{name}[{mode}]", entry) for mode, entry in enumerate(value)]


def read_orders(orders: Any, shape: Sequence[int], axes: Sequence[Axis]) -> list[ResolvedOrder]:
    if len(shape) == 1 and isinstance(orders, str | Poset):
        orders = [orders]
    entries = per_mode("orders", {} if orders is None else orders, [axis.name for axis in axes], None)
    return [_resolve(*entry, mode, shape[mode], axes[mode]) for mode, entry in enumerate(entries)]


def _resolve(cited: str, order: Any, mode: int, size: int, axis: Axis) -> ResolvedOrder:
    if isinstance(order, UnimodalAlong):  # from the `orders` of an earlier fit
        order = "unimodal" if axis.labels is not None or len(order.path) != size else order
    if not isinstance(order, UnimodalAlong):
        check_order(cited, order)
    where = f"mode {mode if axis.name is None else axis.name!r} of the tensor"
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
        raise ValueError(
            f"{cited} is {order!r}, but the labels of {where} ({checks.listing(axis.labels)}) have no order of "
            f"their own; {remedy}make them an ordered categorical"
        )
    if order == "unimodal":
        return UnimodalAlong(axis.ascending)
    path = np.array(axis.ascending)[:: 1 if order == "increasing" else -1]
    return Poset._from_covers(size, axis.labels, np.stack([path[:-1], path[1:]]))
