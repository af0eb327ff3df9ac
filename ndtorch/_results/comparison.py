"""Comparing the restarts of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.types import Array
from .restarts import Restarts


@dataclass(frozen=True, repr=False)
class RestartTable:
    """One entry per restart, best first.

    Attributes
    ----------
    loss, n_iter, converged : arrays
    match : array
        The factor match to the best restart, from 0 to 1: the mean over aligned components of the product of
        their columns' cosines.
    optimum : array
        Which distinct optimum the restart reached, counting from 0 at the best.
    """

    __module__ = "ndtorch"  # where pickles look for it
    loss: Array
    n_iter: Array
    converged: Array
    match: Array
    optimum: Array

    @property
    def n_optima(self) -> int:
        return int(self.optimum.max()) + 1

    def __len__(self) -> int:
        return len(self.loss)

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(vars(self)).rename_axis("restart")

    def __repr__(self) -> str:
        lines = [
            f"{len(self)} restarts, {self.n_optima} distinct optima",
            "restart          loss  n_iter  converged  match  optimum",
        ]
        for i, (loss, n_iter, converged, match, optimum) in zip(
            range(20), zip(*vars(self).values(), strict=True), strict=False
        ):
            lines.append(f"{i:7}  {loss:12.6g}  {n_iter:6}  {converged!s:>9}  {match:5.3f}  {optimum:7}")
        return "\n".join(lines + [f"... and {len(self) - 20} more"] * (len(self) > 20))


def best_match(reference: Sequence[Array], factors: Sequence[Array]) -> tuple[Array, Array]:
    """For each restart, its components in the sequence of the reference's, and their mean similarity.

    Two components are as similar as the product over modes of their columns' cosines.
    """
    from scipy.optimize import linear_sum_assignment

    def unit(columns: Array) -> Array:
        columns = np.nan_to_num(columns.astype(np.float64))
        return columns / np.maximum(np.linalg.norm(columns, axis=-2, keepdims=True), 1e-300)

    cosines = np.prod([unit(own).T @ unit(others) for own, others in zip(reference, factors, strict=True)], 0)
    orders = np.array([linear_sum_assignment(each, maximize=True)[1] for each in cosines])
    return orders, np.take_along_axis(cosines, orders[:, :, None], 2).mean((1, 2))


def compare(restarts: Restarts, rtol: float) -> RestartTable:
    restarts = restarts.on(None)
    match = best_match([factor[0] for factor in restarts.factors], restarts.factors)[1]

    # Exact fits differ by rounding alone, which is small beside the loss at which the fits began.
    began = max((abs(history[0]) for history in restarts.history if len(history)), default=0.0)
    floor = began * (1e-9 if restarts.weights.dtype == np.float32 else 1e-12)
    optimum, leader = np.zeros(len(match), np.int64), restarts.objective[0]
    for restart, objective in enumerate(restarts.objective[1:], 1):
        distinct = not objective - leader <= rtol * abs(leader) + floor
        optimum[restart], leader = optimum[restart - 1] + distinct, objective if distinct else leader
    return RestartTable(restarts.loss.copy(), restarts.n_iter.copy(), restarts.converged.copy(), match, optimum)
