"""Tables, and xarray and AnnData objects, as arrays and axes. No package is imported unless the caller has done so."""

import decimal
import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import is_instance, real_array
from .._base.types import Array
from .axes import Axis, axis_of, matching, positions
from .frames import as_pandas, is_foreign_table
from .sliced import is_sliced
from .spelling import is_number_as_text, remedy_for_text

_NUMBERS = numbers.Real | decimal.Decimal | np.bool_
_BYTES_PER_NONZERO = 64  # once it is read and listed


def is_labelled(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray") or is_table(value) or is_annotated(value)


def is_annotated(value: Any) -> bool:
    return is_instance(value, "anndata", "AnnData")


def is_table(value: Any) -> bool:
    return is_pandas(value) or is_foreign_table(value)


def is_pandas(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "pandas", "Series")


def is_long(value: Any) -> bool:
    """Whether it is a Series with a level of its index for each mode."""
    return is_instance(value, "pandas", "Series") and value.index.nlevels > 1


def axes_of(data: Any) -> list[Axis]:
    if is_annotated(data):
        return [
            axis_of(index.name or name, index) for name, index in (("obs", data.obs_names), ("var", data.var_names))
        ]
    if is_table(data):
        return [axis_of(index.name, index) for index in as_pandas(data).axes]
    return [axis_of(dim, data.indexes.get(dim)) for dim in data.dims]


def values_of(name: str, data: Any, reserve: Callable[[int], None] = lambda _: None) -> Any:
    """A dense array, which shares memory if it can. `reserve` is told the bytes of a copy before it is made."""
    if is_annotated(data):
        matrix = matrix_of(data, lambda _: True)
        return real_array(name, matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    if not is_pandas(data := as_pandas(data)):
        return real_array(name, data.variable if data.chunks else data.values)
    dtypes = set(data.dtypes) if data.ndim == 2 else {data.dtype}
    plain = [
        getattr(dtype, "subtype", dtype) if is_instance(dtype, "pandas", "SparseDtype") else dtype for dtype in dtypes
    ]
    if any(dtype.kind not in "biuf" for dtype in plain):
        reserve(24 * data.size)
        return _from_objects(name, data)
    if len(dtypes) == 1 and isinstance(plain[0], np.dtype) and plain[0] in dtypes:
        sample = data.iloc[:1]
        if not np.may_share_memory(sample.to_numpy(), sample.to_numpy()):  # its columns lie apart
            reserve(data.size * plain[0].itemsize)
        return data.to_numpy()
    dtype = np.dtype(np.float32 if all(each.kind == "f" and each.itemsize <= 4 for each in plain) else np.float64)
    reserve(2 * data.size * dtype.itemsize)
    return data.to_numpy(dtype=dtype, na_value=np.nan)


def matrix_of(annotated: Any, has_room: Callable[[int], bool]) -> Any:
    """The X of an AnnData. One that is sparse and in a file is read whole, if there is room for so many bytes."""
    if (matrix := annotated.X) is None:
        raise ValueError(
            f"this AnnData has no X; pass one of its layers ({checks.listing(annotated.layers) or 'none'})"
        )
    if hasattr(matrix, "to_memory") and has_room(_BYTES_PER_NONZERO * matrix.group["data"].size):
        return matrix.to_memory()
    return matrix


def _from_objects(name: str, data: Any) -> Array:
    cells, present = data.to_numpy(dtype=object), data.notna().to_numpy()
    others = (at for at in map(tuple, np.argwhere(present)) if not isinstance(cells[at], _NUMBERS))
    if (first := next(others, None)) is not None:
        # One bad cell makes its whole column text, so the first text may well be a good number.
        culprit = next((at for at in itertools.chain([first], others) if not is_number_as_text(cells[at])), first)
        where = checks.listing(index[[i]].tolist()[0] for index, i in zip(data.axes, culprit, strict=True))
        raise TypeError(
            f"{name} must hold real numbers, but has {checks.shown(cells[culprit])} at {where}"
            f"{remedy_for_text([cells[culprit]]) or ''}"
        )
    return np.where(present, cells, np.nan).astype(np.float64)


def aligned(name: str, extra: Any, axes: Sequence[Axis], along: int | None = None) -> Any:
    """A labelled mask or weights, arranged to broadcast along the modes that it has. Anything else is returned.

    A vector whose name says nothing runs `along` that mode, if one is given.
    """
    if not is_labelled(extra):
        return extra
    own_axes = axes_of(extra)
    if is_sliced(extra) and own_axes == list(axes):
        return extra
    values = values_of(name, extra)
    names, known = [axis.name for axis in own_axes], [axis.name for axis in axes]
    if None not in names and set(names) <= set(known) and len(set(names)) == len(names):
        modes = [known.index(each) for each in names]
    elif len(names) == 1 and along is not None:
        modes = [along]
    elif len(names) == len(axes) and (not hasattr(extra, "dims") or set(known) == {None}):
        modes = list(range(len(axes)))
    else:
        raise ValueError(f"{name} has the modes {names}, which are not among the tensor's {known}")
    for own, mode in enumerate(modes):
        wanted, found = axes[mode].labels, own_axes[own].labels
        if wanted != found:
            values = values[(slice(None),) * own + (matching(name, wanted, found),)]
    return np.expand_dims(values.transpose(np.argsort(modes)), tuple(set(range(len(axes))) - set(modes)))


def relabel(values: Array, axes: Sequence[Axis], like: Any) -> Any:
    """Values laid out along `axes`, back in the container and sequence of `like`."""
    if is_annotated(like) or is_foreign_table(like):
        return values
    if not is_pandas(like):
        return like.copy(data=values)
    if like.ndim == 2:
        return type(like)(values, like.index, like.columns)
    if len(axes) > 1:
        keys = zip(axes, zip(*like.index, strict=True), strict=True)
        values = values[tuple(positions("tensor", wanted, axis.labels or ()) for axis, wanted in keys)]
    return type(like)(values, like.index, name=like.name)
