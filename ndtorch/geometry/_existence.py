"""Whether a tensor has an exact ND factorization, with the evidence either way."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog

from .._api.project import project
from .._base.types import Array
from .._orders.poset import Poset
from ._common import CP, LIMIT, Deadline, along, check_limit, read_tensor, read_tolerance, unfold
from ._cones import differences, extreme_rays
from ._facets import entangled_modes, integer_facet, product_rays
from ._mobius import transform
from ._nearest import coefficients

Terms = list[tuple[tuple[int, ...], float]]  # positions along some modes, and a coefficient


@dataclass(frozen=True, repr=False)
class Inequality:
    """`(coefficients * T).sum() >= 0` holds for every T of finite ND rank. The tensor at hand gives `value`."""

    value: float
    _terms: Terms
    _posets: list[Poset]

    @property
    def coefficients(self) -> Array:
        dense = np.zeros([len(poset) for poset in self._posets], type(self._terms[0][1]))
        for cell, coefficient in self._terms:
            dense[cell] = coefficient
        return dense

    @property
    def terms(self) -> dict[tuple[Hashable, ...], float]:
        """The coefficients that are not zero, by the labels of their cells."""
        labels = [poset.labels for poset in self._posets]
        return {tuple(own[i] for own, i in zip(labels, cell, strict=True)): value for cell, value in self._terms}

    def __repr__(self) -> str:
        terms = sorted(self.terms.items(), key=lambda term: term[1] < 0)
        text = " ".join(
            f"{'-' if value < 0 else '+'} {f'{abs(value):g} ' * (abs(value) != 1)}T[{', '.join(map(repr, cell))}]"
            for cell, value in terms
        )
        return f"{text.removeprefix('+ ')} >= 0 fails: it is {self.value:.6g}"


class Existence:
    """The answer of `has_finite_rank`: true or false, with a certificate that is built when first asked for."""

    def __init__(self, decompose: Callable[[], CP] | None, violated: Callable[[], Iterator[Inequality]]) -> None:
        self._decompose, self._violated = decompose, violated

    def __bool__(self) -> bool:
        return self._decompose is not None

    @functools.cached_property
    def decomposition(self) -> CP | None:
        """An ND factorization (weights, factors) of the tensor, not always the shortest. None if there is none."""
        return self._decompose() if self._decompose else None

    @functools.cached_property
    def violations(self) -> list[Inequality]:
        """Violated facets, worst first: all of them where at most one order has a collider, up to `limit`."""
        return list(self._violated())

    @property
    def certificate(self) -> CP | Inequality:
        """The decomposition, or else the worst violated inequality."""
        return self.decomposition or next(self._violated())

    def __repr__(self) -> str:
        return "finite ND rank" if self else f"no finite ND rank: {self.certificate}"


def is_monotone(tensor: Any, orders: Any, *, tol: float | None = None) -> bool:
    """Whether the tensor is nonnegative and nondecreasing on the product poset: necessary for a finite ND rank.

    `tol` is as in `has_finite_rank`.
    """
    values, posets, data = read_tensor(tensor, orders)
    slack = read_tolerance(tol, data) * abs(values).max()
    return all((differences(poset) @ unfold(values, mode)).min() >= -slack for mode, poset in enumerate(posets))


def has_finite_rank(tensor: Any, orders: Any, *, tol: float | None = None, limit: int = LIMIT) -> Existence:
    """Whether the tensor has an exact ND factorization of some rank, for any posets.

    An inequality may fail by `tol` times the largest cell. The default is 1e-10, or 1e-6 for float32. If at most
    one order has a collider, time is linear in the cells and facets; otherwise rays are enumerated.
    """
    values, posets, data = read_tensor(tensor, orders)
    return existence(values, posets, read_tolerance(tol, data), limit)


def existence(values: Array, posets: list[Poset], tol: float, limit: int) -> Existence:
    slack, rows = tol * abs(values).max(), [differences(poset) for poset in posets]
    gaps = along(rows, values)

    def inequality(value: float, parts: list[Terms], modes: list[int]) -> Inequality:
        terms, position = [], np.argsort(modes)
        for choice in itertools.product(*parts):
            cell = [index for indices, _ in choice for index in indices]
            terms.append((tuple(cell[each] for each in position), math.prod(factor for _, factor in choice)))
        return Inequality(float(value), terms, posets)

    def row(mode: int, index: int) -> Terms:
        span = slice(*rows[mode].indptr[index : index + 2])
        return [((int(i),), int(sign)) for i, sign in zip(rows[mode].indices[span], rows[mode].data[span], strict=True)]

    def products() -> Iterator[Inequality]:
        failing = np.argwhere(gaps < -slack)
        for index in failing[np.argsort(gaps[*failing.T], kind="stable")[:limit]]:
            yield inequality(gaps[*index], [row(*each) for each in enumerate(index)], list(range(len(posets))))

    if gaps.min() < -slack:
        return Existence(None, products)
    hard = entangled_modes(posets)
    if not hard:
        return Existence(lambda: _by_fibres(values, posets, slack, limit), lambda: iter(()))

    # Differences along the simplicial modes leave slices that must each lie in the cone of the other modes.
    easy = [mode for mode in range(len(posets)) if mode not in hard]
    slices = along([rows[mode] if mode in easy else None for mode in range(len(posets))], values).transpose(easy + hard)
    rays, found = [extreme_rays(posets[mode], limit=limit) for mode in hard], []
    deadline = Deadline(limit)
    for index in np.ndindex(slices.shape[: len(easy)]):
        weights = coefficients(slices[index], rays, limit, deadline)
        excess = along([each.T for each in rays], weights) - slices[index]
        if abs(excess).max() > max(slack, 1e-11 * abs(slices[index]).max()):
            normal = _separating(slices[index], excess, product_rays([posets[mode] for mode in hard], limit))
            terms = [(tuple(cell), normal[*cell].item()) for cell in np.argwhere(normal).tolist()]
            parts = [*map(row, easy, index), terms]
            violated = inequality((normal * slices[index]).sum(), parts, easy + hard)
            return Existence(None, functools.partial(iter, [violated]))
        found += [((*index, *cell), weights[*cell]) for cell in np.argwhere(weights)]

    def by_rays() -> CP:
        check_limit(limit, len(found), "terms", sum(map(len, posets)))
        indices = np.array([cell for cell, _ in found], np.int64).reshape(-1, len(posets)).T
        factors = {mode: _upsets(posets[mode], index) for mode, index in zip(easy, indices, strict=False)}
        factors |= {
            mode: each[index].T * 1.0 for mode, each, index in zip(hard, rays, indices[len(easy) :], strict=True)
        }
        return np.array([weight for _, weight in found]), [factors[mode] for mode in range(len(posets))]

    return Existence(by_rays, lambda: iter(()))


def _upsets(poset: Poset, bottoms: Array) -> Array:
    return transform(poset, (np.arange(len(poset))[:, None] == bottoms) * 1.0, inverse=False)


def _by_fibres(values: Array, posets: list[Poset], slack: float, limit: int) -> CP:
    """One term per fibre of the mode with colliders, or else of the longest mode, once the others are differenced."""
    kept = max(range(len(posets)), key=lambda mode: (not posets[mode].is_simplicial, len(posets[mode])))
    fibres = unfold(
        along([None if mode == kept else differences(each) for mode, each in enumerate(posets)], values), kept
    )
    used = np.flatnonzero(fibres.max(0) > 1e-4 * slack)
    check_limit(limit, len(used), "terms", sum(map(len, posets)))
    indices = np.unravel_index(used, [1 if mode == kept else len(poset) for mode, poset in enumerate(posets)])
    factors = [
        project(fibres[:, used], poset, 0) if mode == kept else _upsets(poset, indices[mode])
        for mode, poset in enumerate(posets)
    ]
    return np.ones(len(used)), factors


def _separating(tensor: Array, excess: Array, rays: Array) -> Array:
    """A violated facet, which is a vertex of a linear programme. Failing that, the way to the nearest point."""
    flat = tensor.ravel() / abs(tensor).max()
    options = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    result = linprog(flat, -rays, np.zeros(len(rays)), [rays.mean(0)], [1], (None, None), "highs-ds", options=options)
    normal = integer_facet(result.x, rays) if result.success else None
    return normal.reshape(tensor.shape) if normal is not None and normal @ flat < 0 else excess / abs(excess).max()
