"""A variable of the netCDF4 library, as the values of an xarray. This module needs xarray.

xarray masks only the fill values that a file states. netCDF4 also masks the format's default one, and whatever lies
outside `valid_range`.
"""

from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from .._base.arrays import filled
from .._base.types import Array


class _Values(BackendArray):
    def __init__(self, variable: Any, dtype: np.dtype) -> None:
        self._variable, self.shape, self.dtype = variable, variable.shape, dtype

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, box: tuple[Any, ...]) -> Array:
        self._variable.set_auto_maskandscale(True)  # xarray turns it off
        return np.asarray(filled(np.ma.asarray(self._variable[box]), np.nan), self.dtype)


def with_values_of(variable: Any, labelled: Any) -> Any:
    """`labelled` is the same variable, as xarray opened it. The values stay in the file."""
    dtype = np.dtype(np.float32 if labelled.dtype == np.float32 else np.float64)
    return labelled.copy(deep=False, data=indexing.LazilyIndexedArray(_Values(variable, dtype)))
