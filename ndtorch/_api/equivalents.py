"""`equivalents`: whether other factors give the very same model."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from .._backends import host_backend
from .._base.types import Array
from .._inputs.arguments import Seed
from .._inputs.options import definite_seed
from .._orders.cone import Cone
from .._orders.constraints import plan_of
from .._results.restarts import Restarts
from .._uniqueness.mixing import Side
from .._uniqueness.search import Batch, Search
from .factorization import Factorization
from .rescaling import replayed

MOST_UNKNOWNS = 2000  # modes * rank**2
MOST_WORK = 10**8  # the sum of the sizes * rank**3
_LEAST_WEIGHT = 1e-9  # beside the greatest; a lighter component is absent


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Equivalents:
    """The result of `equivalents`. Ranges are on the scale that the fit has, and include the fit itself.

    Attributes
    ----------
    fit : Factorization
    unique : bool
        Whether no factors near these give the same model, but for the scale and numbering of components.
    fits : list of Factorization
        Other factorizations of the model: those found with the least and the greatest of each weight, and a few more.
    """

    __module__ = "ndtorch"  # where pickles look for it

    fit: Factorization
    unique: bool
    fits: list[Factorization]
    _weights: Array  # (2, rank)
    _factors: list[Array]  # (2, size, rank)

    def factors(self) -> list[tuple[Any, Any]]:
        """Per mode, (lower, upper) for `fit.factors[mode]`."""
        return list(map(self.fit._bounds, self._factors))

    def weights(self) -> tuple[Any, Any]:
        """(lower, upper) for `fit.weights`. A weight that has no limit gets infinity."""
        return self.fit._bounds(self._weights)

    def __repr__(self) -> str:
        if self.unique:
            return "The factors are locally unique."
        ranges = (f"  component {r}: weight {low:.4g} to {high:.4g}" for r, (low, high) in enumerate(self._weights.T))
        lines = ["The factors are not unique: others give the same model.", *ranges]
        if any(map(any, self.fit._restarts.description.penalties or ())):
            lines.append("They have the same loss, but not the same penalty, which chose this one among them.")
        return "\n".join(lines)


def equivalents(fit: Factorization, *, seed: Seed = None) -> Equivalents:
    """Find other factors that satisfy every constraint of a fit, and give the very same model.

    No data can tell those apart, so a finding should hold for all of them. Orders, curves, and signed, known and
    fixed columns are respected. Penalties are not: they choose one factorization, but the data do not.

    For a nonnegative matrix at rank 2 the ranges are exact. Elsewhere they come from a search, so the true ones may be
    wider.

    Parameters
    ----------
    fit : Factorization
        Its number of modes times rank² may be at most 2,000, and the sum of its sizes times rank³ at most 10⁸.
    seed : int or generator, optional

    Returns
    -------
    Equivalents

    Examples
    --------
    >>> table = np.array([[2.0, 1], [1, 2], [3, 3]]) @ [[1, 2, 3, 4], [1, 1.5, 4, 9]]
    >>> nd.equivalents(nd.factorize(table, 2, [None, "increasing"], seed=0), seed=0).unique
    False
    """
    if not isinstance(fit, Factorization):
        raise TypeError(f"fit must be a Factorization, but got {type(fit).__name__}")
    if not _is_affordable(fit, MOST_WORK):
        raise ValueError(
            f"equivalents takes fits whose modes * rank**2 is at most {MOST_UNKNOWNS:,} and whose sum of sizes * "
            f"rank**3 is at most {MOST_WORK:,}, but this one has shape {fit.shape} and rank {fit.rank}; lower the rank"
        )
    study = _Study(fit._own(), np.random.default_rng(definite_seed(seed)))
    bounds = [np.repeat(each.astype(np.float64), 2, 0) for each in (study.own.weights, *study.own.factors)]
    extreme: dict[tuple[int, int], Restarts] = {}
    for batch in study.batches():
        found = study.on_scale(batch)
        for side, pick in enumerate((np.argmin, np.argmax)):
            for r, best in enumerate(pick(batch.weights, axis=0)):
                if (side, r) not in extreme or (-1) ** side * (found.weights[best, r] - bounds[0][side, r]) < 0:
                    extreme[side, r] = study.exemplar(found.take(np.array([best])))
        for bound, values in zip(bounds, (found.weights, *found.factors), strict=True):
            bound[:] = np.minimum(bound[0], values.min(0)), np.maximum(bound[1], values.max(0))
    study.open_limits(bounds)
    distinct = {b"".join(each.tobytes() for each in (fit.weights, *fit.factors)): fit for fit in extreme.values()}
    device = fit.weights.device if torch.is_tensor(fit.weights) else None
    return Equivalents(
        fit, study.is_unique, [Factorization(each.on(device)) for each in distinct.values()], bounds[0], bounds[1:]
    )


def _is_affordable(fit: Factorization, work: float) -> bool:
    return len(fit.shape) * fit.rank**2 <= MOST_UNKNOWNS and sum(fit.shape) * fit.rank**3 <= work


def is_known_not_unique(fit: Factorization) -> bool:
    """False also if finding out would take long."""
    return _is_affordable(fit, MOST_WORK / 10) and not _Study(fit._own(), np.random.default_rng(0)).is_unique


class _Study:
    """The search runs on the components that are present. An absent one's free columns may be anything."""

    def __init__(self, own: Restarts, generator: np.random.Generator) -> None:

        description, rank = own.description, own.weights.shape[1]
        self.own, self._generator = own, generator
        factors = [factor[0].astype(np.float64) for factor in own.factors]
        self._norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
        sizes = own.weights[0] * self._norms.prod(0)
        if not np.isfinite(sizes).all():
            raise ValueError("fit has factors that are not finite")
        self._unit, self._present = sizes.max() or 1.0, sizes > _LEAST_WEIGHT * sizes.max()
        self._weights = sizes / self._unit
        self._columns = [
            factor / np.where(norms > 0, norms, 1) for factor, norms in zip(factors, self._norms, strict=True)
        ]
        known = description.known or [0] * len(factors)
        self._held = [
            np.arange(rank) < (rank if mode in description.fixed_modes else count) for mode, count in enumerate(known)
        ]
        self._cones = [
            Cone(plan_of(order, len(factors[mode])), mode in description.signed_modes)
            for mode, order in enumerate(description.orders)
        ]
        rounding = max(4 * float(np.finfo(own.weights.dtype).eps), 1e-11)
        sides = [
            Side(columns[:, self._present], cone.plan, cone.signed, held[self._present], rounding)
            for columns, cone, held in zip(self._columns, self._cones, self._held, strict=True)
        ]
        self._search = Search(sides, self._weights[self._present], generator) if self._present.any() else None
        self._is_loose = ~self._present & ~np.all(self._held, 0)
        self.is_unique = (self._search is None or self._search.is_unique) and not self._is_loose.any()

    def _copies(self, count: int) -> Batch:

        return Batch(np.tile(self._weights, (count, 1)), [np.tile(each, (count, 1, 1)) for each in self._columns])

    def batches(self) -> Iterator[Batch]:
        if self._is_loose.any():
            yield self._with_other_absent_columns()
        for found in self._search.batches() if self._search else ():
            whole = self._copies(len(found.weights))
            for target, values in zip((whole.weights, *whole.factors), (found.weights, *found.factors), strict=True):
                target[..., self._present] = values
            yield whole

    def _with_other_absent_columns(self) -> Batch:
        """Random ones of no weight; and then each free component, with all its weight passed to an absent one."""
        rank, is_free = len(self._weights), ~np.any(self._held, 0)
        swaps = [
            (r, s) for r in np.flatnonzero(self._is_loose & is_free) for s in np.flatnonzero(self._present & is_free)
        ]
        batch = self._copies(8 + len(swaps))
        for factor, cone, held in zip(batch.factors, self._cones, self._held, strict=True):
            random = cone.random_columns(np.random.PCG64(self._generator.integers(2**62)), range(8), rank).mT
            factor[:8] = np.where(
                self._is_loose & ~held, random / np.linalg.norm(random, axis=1, keepdims=True), factor[:8]
            )
        for position, (r, s) in enumerate(swaps, 8):
            batch.weights[position, [r, s]] = self._weights[[s, r]]
            for factor in batch.factors:
                factor[position, :, r] = factor[position, :, s]
        return batch

    def on_scale(self, batch: Batch) -> Restarts:
        """As float64 restarts, scaled like the fit."""
        norms = np.where(self._norms > 0, self._norms, 1)
        factors = [
            np.where(held, given, (factor if cone.signed else factor.clip(0)) * norm)
            for factor, norm, cone, held, given in zip(
                batch.factors, norms, self._cones, self._held, self.own.factors, strict=True
            )
        ]
        bare = dataclasses.replace(self.own, column_norms=None, prior_mean=None, prior_covariance=None, posterior=None)
        copies = bare.converted(lambda array: array[:, :0]).take(np.zeros(len(batch.weights), int))
        found = dataclasses.replace(copies, weights=batch.weights * self._unit / norms.prod(0), factors=factors)
        return replayed(found, self.own.description.rescalings)

    def exemplar(self, found: Restarts) -> Restarts:
        """One of them as a whole fit: in the fit's dtype, in its cones despite rounding, and with its pooled prior."""
        factors = []
        for factor, cone, held in zip(found.factors, self._cones, self._held, strict=True):
            projected = host_backend().into_cone(cone, torch.from_numpy(factor).mT.contiguous(), None).mT.numpy()
            factors.append(np.where(held, factor, projected))
        pooled: dict[str, Any] = {}
        if (mode := self.own.description.pooled) is not None:
            change = np.linalg.lstsq(self.own.factors[mode][0], factors[mode][0])[0]
            pooled = self.own.components_mapped(lambda array: array @ change)
        return dataclasses.replace(found, factors=factors, **pooled).converted(
            lambda array: array.astype(self.own.weights.dtype)
        )

    def open_limits(self, bounds: list[Array]) -> None:
        """Put infinity where a component can grow without limit, in whichever array carries its scale."""
        unbounded = np.zeros(len(self._weights), bool)
        unbounded[self._present] = self._search.unbounded if self._search else False
        sink = None
        for norms, _, into in self.own.description.rescalings:
            sink = into if into is not None or sink is None or norms[sink] is not None else sink
        if sink is None:
            bounds[0][1, unbounded] = np.inf
        else:
            bounds[1 + sink][..., unbounded] = np.array([-np.inf if self._cones[sink].signed else 0, np.inf])[
                :, None, None
            ]
