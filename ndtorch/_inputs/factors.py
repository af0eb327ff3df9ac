"""Factors that the caller supplies, matched to a tensor's labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import to_numpy
from .._base.types import Array
from . import labelled
from .axes import Axis, Labels, axis_of_labels, matching
from .data import Layout, dense_array
from .orders import per_mode


class CP(NamedTuple):
    """In float64, and in TensorLy's layout."""

    weights: Array
    factors: list[Array]


class _Matrix(NamedTuple):
    values: Array
    rows: Labels | None
    columns: Labels | None


def _read(name: str, value: Any, mode_name: Hashable = None) -> _Matrix:
    values = np.array(to_numpy(dense_array(name, value)), dtype=np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but holds {values[~np.isfinite(values)][0]}")
    if not labelled.is_labelled(value) or values.ndim not in (1, 2):
        return _Matrix(values, None, None)
    axes = [*labelled.axes_of(value), Axis()]
    if mode_name is not None and axes[1].name == mode_name:
        return _Matrix(values.T, axes[1].labels, axes[0].labels)
    return _Matrix(values, axes[0].labels, axes[1].labels)


def read_rows(name: str, value: Any, axis: Axis) -> Array:
    """An array with a row per element of a mode, in the sequence of that mode's labels."""
    matrix = _read(name, value, axis.name)
    return matrix.values[matching(name, axis.labels, matrix.rows)] if matrix.values.ndim else matrix.values


def names_of_columns(value: Any, axis: Axis) -> Labels:
    """Those that a labelled array gives its columns. Mere numbering from 0 is no name."""
    if not labelled.is_labelled(value):
        return ()
    if value.ndim == 1:
        return () if value.name is None else (value.name,)
    columns = _read("known", value, axis.name).columns or ()
    return () if columns == tuple(range(len(columns))) else columns


def component_order(name: str, found: Labels | None, reference: Labels | None) -> list[int] | slice:
    """Components numbered from 0 go by their numbers. Others go by the `reference` labels, if they are the same."""
    if found is None:
        return slice(None)
    if set(found) == set(range(len(found))):
        return matching(name, tuple(range(len(found))), found)
    return matching(name, reference, found) if reference and set(reference) == set(found) else slice(None)


def read_cp(name: str, value: Any, rank: int | None, layout: Layout | None) -> CP:
    """From a (weights, factors) pair or a fit. Without a rank and layout, it is taken as it comes."""
    try:
        weights, factors = value
        is_by_mode = isinstance(factors, Mapping) and layout is not None
        factors = factors if is_by_mode else list(factors.values() if isinstance(factors, Mapping) else factors)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a (weights, factors) pair, but got {type(value).__name__}") from None
    if layout is not None and is_by_mode:
        factors = [factor for _, factor in per_mode(f"{name}'s factors", factors, layout.names, None)]
    if layout is not None and len(factors) != len(layout.shape):
        raise ValueError(f"{name} has {len(factors)} factors, but the tensor has {len(layout.shape)} modes")
    axes = [Axis()] * len(factors) if layout is None else layout.axes
    matrices = [_read(f"{name}'s factor {mode}", each, axes[mode].name) for mode, each in enumerate(factors)]
    if hasattr(value, "mode_names"):
        matrices = _of_a_fit(value, matrices, axes)
    if not matrices or any(matrix.values.ndim != 2 for matrix in matrices):
        shapes = [matrix.values.shape for matrix in matrices]
        raise ValueError(f"{name}'s factors must be (size, rank) matrices, but have the shapes {shapes}")
    rank = rank or matrices[0].values.shape[1]
    reference = next((matrix.columns for matrix in matrices if matrix.columns), None)

    aligned = []
    for mode, (matrix, axis) in enumerate(zip(matrices, axes, strict=True)):
        cited = f"{name}'s factor {mode}"
        factor = matrix.values[matching(cited, axis.labels, matrix.rows)]
        shape = (len(factor) if layout is None else layout.shape[mode], rank)
        if factor.shape != shape:
            raise ValueError(f"{cited} must have shape {shape}, but has {factor.shape}")
        aligned.append(np.ascontiguousarray(factor[:, component_order(cited, matrix.columns, reference)]))
    vector = _read(f"{name}'s weights", np.ones(rank) if weights is None else weights)
    if vector.values.shape != (rank,):
        raise ValueError(f"{name}'s weights must have shape {(rank,)}, but has {vector.values.shape}")
    return CP(vector.values[component_order(name, vector.rows, reference)], aligned)


def _of_a_fit(fit: Any, matrices: list[_Matrix], axes: Sequence[Axis]) -> list[_Matrix]:
    """A fit's factors carry its labels, and go by their modes' names if the tensor has the same ones."""
    own = [matrix._replace(rows=labels) for matrix, labels in zip(matrices, fit.labels, strict=True)]
    return [own[source] for source in source_modes(fit.mode_names, [axis.name for axis in axes])]


def source_modes(found: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int]:
    """For each wanted mode, the one of that name if all names agree, and otherwise the one at its position."""
    by_name = None not in wanted and len(set(wanted)) == len(wanted) and set(wanted) == set(found)
    return [list(found).index(name) for name in wanted] if by_name else list(range(len(wanted)))


def axes_of_factors(cp: Any) -> list[Axis]:
    """The modes' names and labels in a fit, or in the labelled factors of a (weights, factors) pair."""
    if not hasattr(cp, "mode_names"):
        factors = cp[1].values() if isinstance(cp[1], Mapping) else cp[1]
        return [labelled.axes_of(factor)[0] if labelled.is_labelled(factor) else Axis() for factor in factors]
    return [
        Axis(name) if labels is None else axis_of_labels(name, labels)
        for name, labels in zip(cp.mode_names, cp.labels, strict=True)
    ]
