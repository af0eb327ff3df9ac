"""Arrays that are read a box at a time, and never held whole."""

from __future__ import annotations

import math
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.types import Array

Box = tuple[slice, ...]


class LazyArray(ABC):
    shape: tuple[int, ...]
    dtype: Any
    chunks: tuple[int, ...] | None = None  # the boxes that its source decodes whole

    @abstractmethod
    def __getitem__(self, box: Box) -> Any:
        """An array or tensor. Each slice has a start and a stop."""

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[mode + 1 :]) for mode in range(len(self.shape)))

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[tuple(slice(0, size) for size in self.shape)], dtype)

    def part(self, mode: int, rows: slice | None) -> LazyArray:
        """Some rows of a mode. With None, a new mode of one element at that position."""

        def read(box: Box) -> Any:
            if rows is None:
                return self[(*box[:mode], *box[mode + 1 :])][(slice(None),) * mode + (None,)]
            return self[
                (*box[:mode], slice(rows.start + box[mode].start, rows.start + box[mode].stop), *box[mode + 1 :])
            ]

        def resized(sizes: tuple[int, ...], count: int) -> tuple[int, ...]:
            return (*sizes[:mode], count, *sizes[mode + (rows is not None) :])

        chunks = self.chunks and resized(self.chunks, 1 if rows is None else self.chunks[mode])
        return Computed(resized(self.shape, 1 if rows is None else rows.stop - rows.start), self.dtype, read, chunks)


class Computed(LazyArray):
    def __init__(
        self, shape: tuple[int, ...], dtype: Any, read: Callable[[Box], Any], chunks: tuple[int, ...] | None = None
    ) -> None:
        self.shape, self.dtype, self.chunks, self._read = shape, dtype, chunks, read

    def __getitem__(self, box: Box) -> Any:
        return self._read(box)


class Spilled(LazyArray):
    """In a temporary file. It is mapped only while a box is copied, so its pages do not pile up in memory."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for done in range(0, math.prod(shape) * self.itemsize, 1 << 20):  # a full disk then raises, and does not crash
            self._file.write(bytes(min(math.prod(shape) * self.itemsize - done, 1 << 20)))
        self._file.flush()

    def __getitem__(self, box: Box) -> Array:
        return np.array(np.memmap(self._file, self.dtype, "r", shape=self.shape)[box])

    def __setitem__(self, box: Box, values: Array) -> None:
        np.memmap(self._file, self.dtype, "r+", shape=self.shape)[box] = values


def canvas(shape: tuple[int, ...], dtype: Any, most_bytes: int) -> Array | Spilled:
    """Somewhere to write an array box by box: in memory if it is small enough."""
    return (
        np.empty(shape, dtype) if math.prod(shape) * np.dtype(dtype).itemsize <= most_bytes else Spilled(shape, dtype)
    )
