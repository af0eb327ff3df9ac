"""Joint moves: the directions that leave the model as it is to first order, and that no cone forbids.

They are the Jacobian's null space, less the scalings, within the tangent cones. A direction has one block for each
column, in the coordinates of its mode's span, and times its component's weight.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from .._base.types import Array
from .mixing import SAME, Mixing, Side

_TIGHT = 1e-7  # a slack below this is none
_LEAST_DAMPING = 1e-9  # with less, rounding would move the point along the null space
_CORRECTIONS, _HALVINGS = 12, 6


def _onto_cone(normals: Array, vector: Array) -> Array:
    """The nearest point at which `normals @ point` is nonnegative, by Moreau's decomposition."""
    from scipy.optimize import nnls

    if not len(normals):
        return vector
    return vector + normals.T @ nnls(normals.T, -vector, maxiter=100 * len(vector) + 1000)[0]


def _block_diagonal(blocks: Iterable[Array]) -> Array:
    from scipy.linalg import block_diag

    return block_diag(*blocks)


def _null_space(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < SAME**2 * max(values.max(initial=0), 1)]


def _in_spans(sides: list[Side], point: Mixing) -> list[Array]:
    return [side.span.T @ mixtures for side, mixtures in zip(sides, point.mixtures, strict=True)]


def _product_without(matrices: list[Array], *modes: int) -> Array:
    return math.prod((each for mode, each in enumerate(matrices) if mode not in modes), start=np.ones_like(matrices[0]))


def _normal_matrix(factors: list[Array]) -> Array:
    """J'J for a CP model of these factors, with a term that rules out rescaling."""
    grams, rank = [factor.T @ factor for factor in factors], factors[0].shape[1]

    def block(first: int, second: int) -> Array:
        others, own = _product_without(grams, first, second), factors[first]
        if first != second:
            return np.einsum("rs,is,jr->risj", others, own, factors[second]).reshape(own.size, -1)
        gauge = _block_diagonal(np.outer(own[:, r], own[:, r]) for r in range(rank))
        return np.kron(others, np.eye(len(own))) + (gauge if first else 0)

    return np.block([[block(first, second) for second in range(len(factors))] for first in range(len(factors))])


class Tangents:
    def __init__(self, sides: list[Side], point: Mixing) -> None:
        self._sides, self._point, rank = sides, point, len(point.weights)
        self._columns = list(itertools.product(range(len(sides)), range(rank)))
        stops = np.cumsum([sides[mode].span.shape[1] for mode, _ in self._columns])
        self._blocks = list(map(slice, [0, *stops[:-1]], stops))
        self._null = _null_space(_normal_matrix(_in_spans(sides, point)))
        self._tight = [self._tight_rows(mode, r) for mode, r in self._columns]
        normals = np.vstack([rows @ self._null[block] for rows, block in zip(self._tight, self._blocks, strict=True)])
        sizes = np.linalg.norm(normals, axis=1)
        self._normals = normals[sizes > SAME] / sizes[sizes > SAME, None]
        self._inward = self._relative_interior()

    def _tight_rows(self, mode: int, r: int) -> Array:
        side = self._sides[mode]
        return side.slacks[r][side.slacks[r] @ self._point.mixtures[mode][:, r] <= _TIGHT] @ side.span

    def _relative_interior(self) -> Array:
        """A direction that leaves every boundary that any direction leaves."""
        total, pressing = np.zeros(self._null.shape[1]), self._normals
        while len(pressing):
            direction = _onto_cone(self._normals, pressing.sum(0) / math.sqrt(len(pressing)))
            leaves = pressing @ direction > SAME
            if not leaves.any():
                break
            total, pressing = total + direction / np.linalg.norm(direction), pressing[~leaves]
        return total

    @property
    def are_none(self) -> bool:
        return not self._inward.any() and not _null_space(self._normals.T @ self._normals).size

    def _moved(self, point: Mixing, direction: Array) -> Mixing:
        mixtures = [each.copy() for each in point.mixtures]
        for (mode, r), block in zip(self._columns, self._blocks, strict=True):
            mixtures[mode][:, r] += self._sides[mode].span @ direction[block] / point.weights[r]
        return Mixing(point.weights, mixtures)

    def _slacks(self, point: Mixing) -> Array:
        return np.concatenate([self._sides[mode].slacks[r] @ point.mixtures[mode][:, r] for mode, r in self._columns])

    def follow(self, generator: np.random.Generator) -> Mixing | None:
        """Another factorization, some way along a random direction. None if that direction leads to none."""
        random = _onto_cone(self._normals, generator.normal(size=len(self._inward)))
        direction = self._null @ (self._inward + random / math.sqrt(len(random)))
        ahead, now = self._moved(self._point, direction), self._slacks(self._point)
        speed = max(abs(new - old).max() for new, old in zip(ahead.mixtures, self._point.mixtures, strict=True))
        fall = (now - self._slacks(ahead))[now > _TIGHT] / now[now > _TIGHT]
        length = 1 / max(2 * speed, 1.1 * fall.max(initial=0), 1e-300)
        staying = (
            rows[abs(rows @ direction[block]) <= _TIGHT * np.linalg.norm(direction)]
            for rows, block in zip(self._tight, self._blocks, strict=True)
        )
        along_faces = _block_diagonal(_null_space(rows.T @ rows) for rows in staying)
        for halving in range(_HALVINGS if speed > SAME**2 else 0):
            found = self._corrected(self._moved(self._point, direction * length / 2**halving), along_faces)
            if found and (self._slacks(found) >= np.minimum(now, 0) - 1e-10).all():
                return found.normalised(self._sides)
        return None

    def _corrected(self, point: Mixing, basis: Array) -> Mixing | None:
        """Back onto the same model by Levenberg-Marquardt steps, which are combinations of the basis."""
        weights, target = point.weights, _in_spans(self._sides, self._point)
        whole = weights @ _product_without([each.T @ each for each in target]) @ weights
        for _ in range(_CORRECTIONS):
            factors = _in_spans(self._sides, point)
            own = [each.T @ each for each in factors]
            cross = [old.T @ new for old, new in zip(target, factors, strict=True)]
            error = abs(weights @ (_product_without(own) - 2 * _product_without(cross)) @ weights / whole + 1)
            slopes = [
                (factors[mode] * weights) @ _product_without(own, mode)
                - (target[mode] * weights) @ _product_without(cross, mode)
                for mode in range(len(factors))
            ]
            matrix = basis.T @ _normal_matrix(factors) @ basis + (error + _LEAST_DAMPING) * np.eye(basis.shape[1])
            step = np.linalg.solve(matrix, basis.T @ np.concatenate([each.T.ravel() for each in slopes]))
            point = self._moved(point, -basis @ step)
            if error < 1e-14:
                return point
        return None
