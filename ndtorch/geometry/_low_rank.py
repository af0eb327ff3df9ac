"""Ranks one and two, without a search."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from .._api.factorization import Factorization
from .._api.project import project
from .._base import checks
from .._base.types import Array
from .._engine.solve import solve
from .._inputs.arguments import Arguments
from .._inputs.data import Data
from .._inputs.request import read_request
from .._losses import read_loss
from .._operands.cp import cp_to_tensor
from .._orders.poset import Poset
from ._common import CP, LIMIT, along, read_tensor, read_tolerance, unfold
from ._cones import differences
from ._existence import existence

_BETAS: dict[str | float, int] = {"gaussian": 2, "poisson": 1, "multinomial": 1, "exponential": 0}  # the paper's cases
_ROUNDS = 10_000


def _measured(data: Data, posets: list[Poset], cp: CP, loss: Any = "gaussian") -> Factorization:
    """A solution as a `Factorization`: exactly feasible, normalised, labelled and with its loss."""
    arguments = Arguments(loss=loss, init=cp, restarts=1, max_iter=0, tol=0, seed=0)
    restarts = solve(read_request(data, len(cp[0]), posets, arguments)).restarts
    direct = dataclasses.replace(restarts.description, solver=None)
    return Factorization(dataclasses.replace(restarts, description=direct, converged=np.ones(1, bool)))


def rank_one(tensor: Any, orders: Any = None, *, loss: Any = "gaussian") -> Factorization:
    """The best ND approximation of rank one, for one of the paper's four likelihoods.

    "poisson" and "multinomial" are the product of the projected marginals. "exponential" is the fixed point of
    a problem that is convex in the logarithms. These three are global optima for any data in their domain.

    "gaussian" needs the paper's condition, that every fibre is in its order cone. For a matrix it is the leading
    singular pair, and optimal. Beyond matrices it is the power method's fixed point, proved only to be stationary.
    """
    values, posets, data = read_tensor(tensor, orders)
    beta, modes = _BETAS.get(read_loss(loss).name), range(values.ndim)
    if beta is None:
        raise ValueError(f"loss must be gaussian, poisson, multinomial or exponential, but got {loss!r}; use factorize")
    vectors: list[Array] = [np.ones(size) for size in values.shape]
    _measured(data, posets, (np.ones(1), [vector[:, None] for vector in vectors]), loss)  # checks the domain
    peak = abs(values).max() or 1.0
    values /= peak

    def contracted(others: list[Array], mode: int) -> Array:
        return along([None if each == mode else others[each][None] for each in modes], values).ravel()

    if beta == 2:
        for mode, poset in enumerate(posets):
            if (differences(poset) @ unfold(values, mode)).min() < -read_tolerance(None, data):
                raise ValueError(
                    f"the direct Gaussian solution needs nonnegative, monotone data, but a fibre along mode {mode} "
                    "is not; use factorize(tensor, 1, orders)"
                )
        vectors = [_leading_vector(unfold(values, mode)) for mode in modes]
    for _ in range(_ROUNDS):
        before = list(vectors)
        for mode in modes:
            others = vectors if beta == 2 else [vector ** (beta - 1) for vector in vectors]
            vector = project(contracted(others, mode), posets[mode])
            vectors[mode] = vector / (vector.max() or 1.0)
        if all(np.allclose(old, new, 1e-13, 1e-15 * beta) for old, new in zip(before, vectors, strict=True)):
            break
    else:
        warnings.warn(f"the fixed point was not reached in {_ROUNDS} rounds", checks.ConvergenceWarning, stacklevel=2)
    model = cp_to_tensor(np.ones(1), [vector[:, None] for vector in vectors])
    weight = (values * model ** (beta - 1)).sum() / ((model**beta).sum() or 1.0)
    return _measured(data, posets, (np.array([weight * peak]), [vector[:, None] for vector in vectors]), loss)


def _leading_vector(matrix: Array) -> Array:
    return abs(np.linalg.svd(matrix, full_matrices=False)[0][:, 0])


def rank_two(matrix: Any, orders: Any = None, volume: str = "min", *, tol: float | None = None) -> Factorization:
    """The provably best Gaussian ND approximation of rank two, from the SVD.

    That needs the rank-two SVD to have a finite ND rank; otherwise a ValueError shows the inequality that fails.
    The factors are not unique. `volume` makes the columns of the second factor as alike ("min") or as different
    ("max") as they can be. `tol` is as in `has_finite_rank`.
    """
    checks.choice("volume", volume, ("min", "max"))
    values, posets, data = read_tensor(matrix, orders)
    if values.ndim != 2:
        raise ValueError(f"matrix must have 2 modes, but has shape {values.shape}")
    return _measured(data, posets, split_rank_two(values, posets, volume, read_tolerance(tol, data)))


def split_rank_two(values: Array, posets: list[Poset], volume: str, tol: float) -> CP:
    left, singular, right = np.linalg.svd(values, full_matrices=False)
    left, singular, right = left[:, :2], singular[:2], right[:2].T
    truncated, rows = left * singular @ right.T, [differences(poset) for poset in posets]
    if along(rows, truncated).min() < -tol * abs(truncated).max():
        raise ValueError(
            f"the rank-two SVD has no ND factorization, since {existence(truncated, posets, tol, LIMIT).certificate}. "
            "No optimum is provable this way; use factorize(matrix, 2, orders)"
        )
    if len(singular) < 2 or singular[1] <= max(tol, 1e-14) * singular[0]:
        return np.array([singular[0], 0.0]), [abs(side[:, [0, 0]]) for side in (left, right)]

    # Turn the row space so that a nonnegative vector is a positive multiple of right @ (1, slope).
    a, b = right.sum(0) / np.linalg.norm(right.sum(0))
    turn = np.array([[a, -b], [b, a]])
    left, right = left * (singular / singular[0]) @ turn, right @ turn
    if volume == "min":  # the narrowest pair that spans the images of the first mode's facets
        inner = rows[0] @ left
        inner = inner[inner[:, 0] > max(tol, 1e-14) * inner[:, 0].max()]
        slopes = np.sort(inner[:, 1] / inner[:, 0])[[0, -1]]
    else:  # the widest pair inside the second mode's cone
        outer = rows[1] @ right
        outer = outer[abs(outer[:, 1]) > max(tol, 1e-14) * abs(outer).max()]
        walls = -outer[:, 0] / outer[:, 1]
        slopes = np.array([walls[outer[:, 1] > 0].max(), walls[outer[:, 1] < 0].min()])
    pair = np.array([[1, 1], slopes])
    factors = left @ np.linalg.inv(pair).T, right @ pair
    return np.full(2, singular[0]), [project(factor, poset, 0) for factor, poset in zip(factors, posets, strict=True)]
