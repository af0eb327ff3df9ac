"""A given tensor's ND rank, and a matrix's tri-factorization."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._api.factorization import Factorization
from .._api.fitting import run_request
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs.arguments import Arguments
from .._inputs.factors import axes_of_factors
from .._inputs.request import read_request
from .._operands.cp import cp_to_tensor
from .._orders.poset import Poset
from ._common import CP, LIMIT, Deadline, along, check_limit, read_posets, read_tensor, read_tolerance, unfold
from ._cones import differences, extreme_rays
from ._existence import existence
from ._low_rank import split_rank_two
from ._nearest import coefficients


class RankBounds(NamedTuple):
    """Bounds on a tensor's ND rank. Both are infinite if it has no ND factorization.

    `lower` is proved, with values below the tolerance counted as zeros. `witness` is a (weights, factors) pair
    with `upper` components, whose relative error in the Frobenius norm is `error`.
    """

    lower: float
    upper: float
    witness: CP | None
    error: float

    @property
    def exact(self) -> bool:
        return self.lower == self.upper


def rank_bounds(
    tensor: Any, orders: Any, *, tol: float | None = None, restarts: int = 32, seed: Any = 0, limit: int = LIMIT
) -> RankBounds:
    """Bound the ND rank from below by linear algebra and zero patterns, and from above by a factorization.

    Shorter factorizations are sought with `restarts` starts, and count if their relative error is at most
    10 * `tol`. A search that fails, or runs out of the time that `limit` allows, proves nothing.
    `tol` is as in `has_finite_rank`.
    """
    values, posets, data = read_tensor(tensor, orders)
    tol, peak = read_tolerance(tol, data), abs(values).max() or 1.0
    values /= peak
    deadline = Deadline(limit)
    witness = existence(values, posets, tol, limit).decomposition
    if witness is None:
        return RankBounds(math.inf, math.inf, None, math.nan)

    def error(cp: CP) -> float:
        return float(np.linalg.norm(cp_to_tensor(*cp) - values) / np.linalg.norm(values)) if len(cp[0]) else 0.0

    lower = _lower_bound(values, posets, max(tol, 1e-14))
    if values.ndim == 2 and lower == 2 == np.linalg.matrix_rank(values, rtol=max(tol, 1e-14)):
        witness = split_rank_two(values, posets, "min", max(tol, 1e-14))
    failed, rank = lower - 1, lower
    search = Arguments(solver="hals", restarts=restarts, seed=seed, tol=1e-14, max_iter=2000, progress=False)
    search = search.updated({"callback": lambda _: deadline.has_passed()})
    while failed < rank < len(witness[0]) and not deadline.has_passed():
        fit = run_request(read_request(values, rank, posets, search), Factorization, warn_of_convergence=False)
        if error((fit.weights, fit.factors)) <= 10 * tol:
            witness = fit.weights, fit.factors
        else:
            failed = rank
        rank = (failed + len(witness[0])) // 2
    return RankBounds(min(lower, len(witness[0])), len(witness[0]), (witness[0] * peak, witness[1]), error(witness))


def _lower_bound(values: Array, posets: list[Poset], tol: float) -> int:
    """The facets turn an ND factorization into a nonnegative one of the same length.

    There, each row's support is a union of the terms' supports. Rows whose supports do not contain one another
    need subsets of terms that do not either, and Sperner's theorem limits how many those are.
    """
    positive, bound = along([differences(poset) for poset in posets], values) > tol, 0
    for mode in range(values.ndim):
        sizes = np.unique(unfold(positive, mode), axis=0).sum(1)
        rivals = np.bincount(sizes[sizes > 0]).max(initial=0)
        sperner = next(terms for terms in itertools.count() if math.comb(terms, terms // 2) >= rivals)
        bound = max(bound, sperner, int(np.linalg.matrix_rank(unfold(values, mode), rtol=tol)))
    return bound


def tri_factorization(
    matrix: Any, orders: Any = None, *, tol: float | None = None, limit: int = LIMIT
) -> tuple[Array, Array, Array]:
    """(V1, H, V2) with `matrix == V1 @ H @ V2.T`, where H >= 0 and the columns of each V are the extreme rays.

    `matrix` may be a `Factorization`, and then H has a nonnegative rank of at most its rank.
    """
    if isinstance(matrix, Factorization):
        axes = None if orders is None else axes_of_factors(matrix)
        posets = read_posets(matrix.orders if orders is None else orders, matrix.shape, axes, lenient=True)
        cp = to_numpy(matrix.weights), [to_numpy(factor).astype(np.float64) for factor in matrix.factors]
    else:
        values, posets, data = read_tensor(matrix, orders)
        answer = existence(values, posets, read_tolerance(tol, data), limit)
        if answer.decomposition is None:
            raise ValueError(f"matrix has no ND factorization, since {answer.certificate}; see nearest_finite_rank")
        cp = answer.decomposition
    if len(posets) != 2:
        raise ValueError(f"matrix must have 2 modes, but has {len(posets)}")
    first, second = (extreme_rays(poset, limit=limit) for poset in posets)
    check_limit(limit, len(first), "rows of H", len(second))
    core, deadline = np.zeros((len(first), len(second))), Deadline(limit)
    for weight, a, b in zip(cp[0], cp[1][0].T, cp[1][1].T, strict=True):
        core += weight * np.outer(
            _on_rays(a, posets[0], first, limit, deadline), _on_rays(b, posets[1], second, limit, deadline)
        )
    return first.T, core, second.T


def _on_rays(column: Array, poset: Poset, rays: Array, limit: int, deadline: Deadline) -> Array:
    if not poset.is_simplicial:
        return coefficients(column, [rays], limit, deadline)
    rises = differences(poset)
    return (rises @ column).clip(0)[(rises @ rays.T).argmax(0)]  # each ray rises at one element alone
