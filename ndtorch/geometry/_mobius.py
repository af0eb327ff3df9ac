"""The Möbius transform, and the reduction of ND to nonnegative factorizations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve_triangular

from .._api.factorization import Factorization
from .._base.types import Array
from .._inputs.data import read_data
from .._inputs.factors import axes_of_factors
from .._orders.constraints import plan_of
from .._orders.poset import Poset
from ._common import LIMIT, check_limit, like, read_posets, read_tensor, unfold
from ._cones import closure, indicators


def transform(poset: Poset, columns: Array, inverse: bool, limit: int = LIMIT) -> Array:
    """Of a (size, count) array.

    In a Hasse diagram without cycles each pair is joined by one path at most, so the transform is the inverse
    of I - A for the adjacency matrix A. Any other poset needs the table of its relation.
    """
    size, plan = len(poset), plan_of(poset, len(poset))
    if plan.is_free:
        return columns
    adjacency = scipy.sparse.csr_array((np.ones(plan.edges.shape[1]), plan.edges[::-1]), shape=(size, size))
    is_forest = adjacency.nnz + connected_components(adjacency, directed=False)[0] == size
    if is_forest:
        matrix = scipy.sparse.eye_array(size, format="csr") - adjacency
    else:
        check_limit(limit, size, "downsets", size)
        matrix = scipy.sparse.csr_array(indicators(closure(size, plan.edges[::-1]), size), dtype=np.float64)
    if inverse == is_forest:
        return matrix @ columns
    rising = np.argsort(plan.levels, kind="stable")
    return spsolve_triangular(matrix[rising][:, rising], columns[rising], unit_diagonal=True)[np.argsort(rising)]


def _along_modes(tensor: Any, orders: Any, inverse: bool, limit: int) -> Any:
    values, posets, data = read_tensor(tensor, orders)
    for mode, poset in enumerate(posets):
        moved = transform(poset, unfold(values, mode), inverse, limit)
        values = np.moveaxis(moved.reshape(np.moveaxis(values, mode, 0).shape), 0, mode)
    return like(values, tensor, data)


def mobius(tensor: Any, orders: Any, *, limit: int = LIMIT) -> Any:
    """Sum each cell with all those below it, which takes a PMF to its CDF. Linear in time on forests."""
    return _along_modes(tensor, orders, False, limit)


def mobius_inverse(tensor: Any, orders: Any, *, limit: int = LIMIT) -> Any:
    """Undo `mobius`, which takes a CDF to its PMF. Linear in time on forests."""
    return _along_modes(tensor, orders, True, limit)


def _reduce(cp: Any, orders: Any, check: Callable[[Poset, Array], str | None], inverse: bool) -> tuple[Any, list[Any]]:
    weights, factors = cp
    shape = [len(factor) for factor in factors]
    converted, axes = [], None if orders is getattr(cp, "orders", None) else axes_of_factors(cp)
    for mode, (poset, factor) in enumerate(zip(read_posets(orders, shape, axes, lenient=True), factors, strict=True)):
        if not poset.is_simplicial:
            raise ValueError(f"the reduction needs simplicial orders, but that of mode {mode} has a collider")
        columns = read_tensor(factor, None)[0]
        if problem := check(poset, columns.reshape(len(poset), -1)):
            raise ValueError(f"factor {mode} is outside its cone: {problem}")
        converted.append(like(transform(poset, columns, inverse), factor, read_data(factor)))
    return weights, converted


def to_nonnegative(cp: Any, orders: Any = None) -> tuple[Any, list[Any]]:
    """From an ND factorization of T, the nonnegative one of `mobius_inverse(T)`, as (weights, factors).

    `cp` is a `Factorization`, which knows its orders, or a (weights, factors) pair. Orders must be simplicial.
    """
    if orders is None and not isinstance(cp, Factorization):
        raise TypeError("orders is needed with a plain (weights, factors) pair, but got None")
    orders = cp.orders if orders is None else orders
    return _reduce(cp, orders, lambda poset, columns: plan_of(poset, len(poset)).violation(columns), True)


def from_nonnegative(cp: Any, orders: Any) -> tuple[Any, list[Any]]:
    """From a nonnegative factorization of R, the ND one of `mobius(R)`, as (weights, factors)."""
    return _reduce(cp, orders, lambda poset, columns: plan_of(None, len(poset)).violation(columns), False)
