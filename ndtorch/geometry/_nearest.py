"""Least squares over the rays of the finite-rank cone."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear, nnls

from .._api.project import project
from .._base.types import Array
from ._common import LIMIT, Deadline, along, check_limit, like, read_tensor
from ._cones import extreme_rays
from ._interior import SimplicialCone, is_sparse_enough

_FEW_CELLS = 200  # on so few, the working set is quick, and exact to rounding
_SETTLED = 1e-12  # the largest inner product of a unit ray with the residual, as a share of the tensor's norm


def nearest_finite_rank(tensor: Any, orders: Any, *, limit: int = LIMIT) -> Any:
    """The tensor of finite ND rank that is nearest in the Frobenius norm.

    The problem is convex. It is solved to rounding over the rays, or for larger tensors on simplicial orders to about
    1e-6 of their norm.
    """
    values, posets, data = read_tensor(tensor, orders)
    ordered = [mode for mode, poset in enumerate(posets) if poset.edges.numel()]
    if len(ordered) <= 1:  # then every monotone tensor has a finite rank
        mode = max(ordered, default=0)
        return like(project(values, posets[mode], mode), tensor, data)
    own, deadline = [posets[mode] for mode in ordered], Deadline(limit)
    slices = np.moveaxis(values, ordered, range(-len(ordered), 0))  # a view: unordered modes are independent
    is_large = math.prod(map(len, own)) > _FEW_CELLS
    if is_large and all(poset.is_simplicial for poset in own) and is_sparse_enough(own, limit):
        nearest = SimplicialCone(own, limit).nearest
    else:
        rays = [extreme_rays(poset, limit=limit) for poset in own]

        def nearest(tensor: Array, deadline: Deadline) -> Array:
            return along([each.T for each in rays], coefficients(tensor, rays, limit, deadline))

    for index in np.ndindex(slices.shape[: -len(ordered)]):
        slices[index] = nearest(slices[index], deadline)
    return like(values, tensor, data)


def coefficients(tensor: Array, rays: Sequence[Array], limit: int, deadline: Deadline) -> Array:
    """Nonnegative weights, one per product of rays, whose sum is nearest to `tensor`. Few are not zero.

    A working set takes in the rays that the residual points along, until there are none.
    """
    counts, peak = [len(each) for each in rays], abs(tensor).max() or 1.0
    check_limit(limit, max(counts), "extreme rays", math.prod(counts) // max(counts))
    lengths = [np.linalg.norm(each, axis=1) for each in rays]
    units = [each / length[:, None] for each, length in zip(rays, lengths, strict=True)]
    target = residual = tensor.ravel() / peak
    settled = _SETTLED * np.linalg.norm(target)
    chosen: Array = np.empty(0, np.int64)
    weights: Array = np.empty(0)
    while True:
        pull = along(units, residual.reshape(tensor.shape)).ravel()
        pull[chosen] = 0
        wanted = np.argsort(-pull)[: min(int((pull > settled).sum()), 16 + len(chosen))]
        if not len(wanted):
            break
        trial = np.concatenate([chosen, wanted])
        check_limit(
            limit, len(trial), "active rays", len(target) * max(1, len(trial) // 50)
        )  # each meets all the others
        deadline.check()
        design = np.ones((len(trial), 1))
        for unit, index in zip(units, np.unravel_index(trial, counts), strict=True):
            design = (design[:, :, None] * unit[index][:, None]).reshape(len(trial), -1)
        solution = _nonnegative_least_squares(design.T, target, float(settled))
        before, residual = residual, target - solution @ design
        chosen, weights = trial[solution > 0], solution[solution > 0]
        if np.linalg.norm(residual - before) <= 0.1 * settled:  # what pulls is rounding
            break
    dense = np.zeros(counts)
    dense.flat[chosen] = weights * peak
    return dense / functools.reduce(np.multiply.outer, lengths)


def _nonnegative_least_squares(design: Array, target: Array, settled: float) -> Array:
    """SciPy's `nnls` is fast but can end at a wrong point when columns are dependent, so its answer is checked."""
    try:
        solution = nnls(design, target)[0]
        pull = (target - design @ solution) @ design
        if np.where(solution > 0, abs(pull), pull).max() <= settled:
            return solution
    except RuntimeError:
        pass
    return lsq_linear(design, target, (0, np.inf), "bvls", tol=1e-15, max_iter=30 * design.shape[1]).x.clip(0)
