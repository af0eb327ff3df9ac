"""Comparing the restarts of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.types import Array
from .fits import Fits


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


def compare(fits: Fits, rtol: float) -> RestartTable:
    from scipy.optimize import linear_sum_assignment

    fits = fits.on(None)
    cosines = np.ones(())
    for factor in fits.factors:
        factor = factor.astype(np.float64)
        unit = factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)
        cosines = cosines * (unit[0].T @ unit)
    match = np.array([each[linear_sum_assignment(each, maximize=True)].mean() for each in cosines])

    # Exact fits differ by rounding alone, which is small beside the loss at which the fits began.
    began = max((abs(history[0]) for history in fits.history if len(history)), default=0.0)
    floor = began * (1e-9 if fits.weights.dtype == np.float32 else 1e-12)
    optimum, leader = np.zeros(len(match), np.int64), fits.objective[0]
    for restart, objective in enumerate(fits.objective[1:], 1):
        distinct = not objective - leader <= rtol * abs(leader) + floor
        optimum[restart], leader = optimum[restart - 1] + distinct, objective if distinct else leader
    return RestartTable(fits.loss.copy(), fits.n_iter.copy(), fits.converged.copy(), match, optimum)
