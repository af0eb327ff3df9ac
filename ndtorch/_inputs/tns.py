"""Tensors as text. Tensor Toolbox's dense form has `tensor`, the order, the sizes, and then the values.

A sparse one has a line per cell, with its indices and then its value.

FROSTT's files have nothing else. Others begin with a header:

- `sptensor`, the order, the sizes and the count of cells, a line each (pyttb, Tensor Toolbox, GenTen);
- the order, with or without the count, and then the sizes (SPLATT, FROSTT's extended form);
- the sizes, with or without the count, on one line. With the count it looks just like a cell.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._base.types import Array
from .text import open_text

_LONGEST_LINE = 1 << 16
_MOST_EVIDENT_MODES = 8


class _Line(NamedTuple):
    number: int
    text: str
    ends_in_space: bool = False

    def __str__(self) -> str:
        return f"line {self.number} is {self.text[:80]!r}"

    def counts(self) -> list[int] | None:
        """Its fields, if all are written as whole numbers."""
        fields = self.text.split()
        return list(map(int, fields)) if all(field.isascii() and field.isdigit() for field in fields) else None


class _Header(NamedTuple):
    lines: int = 0
    shape: list[int] | None = None
    cells: int | None = None
    base: int | None = None


def _lines(path: Path) -> Iterator[_Line]:
    """Those that hold more than a comment."""
    with open_text(path) as file:
        for number in itertools.count(1):
            if not (line := file.readline(_LONGEST_LINE)):
                return
            text = line.partition("#")[0].partition("%")[0]
            if len(text) == _LONGEST_LINE:
                raise ValueError(f"line {number} is longer than {_LONGEST_LINE:,} characters")
            while len(line) == _LONGEST_LINE and not line.endswith("\n"):  # the rest of a long comment
                line = file.readline(_LONGEST_LINE)
            if text := text.strip(" \t\n\ufeff\xa0\x1a"):
                yield _Line(number, text, line.rstrip("\n").endswith(f"{text} "))


def is_dense(path: Path) -> bool:
    return any(line.text.lower() in ("tensor", "matrix") for line in itertools.islice(_lines(path), 1))


def read_dense(path: Path) -> Array:
    """A tensor's first index runs fastest."""
    kind, *header = itertools.islice(_lines(path), 3)
    order, shape = (*(line.counts() for line in header), None, None)[:2]
    if not shape or order != [len(shape)]:
        raise ValueError(f"after {kind.text!r}, expected the order and then the sizes, a line each")

    def numbers() -> Iterator[float]:
        for line in itertools.islice(_lines(path), 3, None):
            try:
                yield from map(float, line.text.split())
            except ValueError:
                raise ValueError(f"expected numbers separated by spaces or tabs, but {line}") from None

    values = np.fromiter(numbers(), np.float64)
    if len(values) != math.prod(shape):
        raise ValueError(f"its header announces {math.prod(shape):,} values, but it has {len(values):,}")
    is_by_columns = kind.text.lower() == "tensor" or (min(shape) > 1 and _is_matrix_by_columns(path))
    return values.reshape(shape, order="F" if is_by_columns else "C")


def _is_matrix_by_columns(path: Path) -> bool:
    """MATLAB lists a matrix by columns, and pyttb by rows. Only MATLAB ends the lines of the sizes with a space."""
    kind, order, sizes, first = itertools.islice(_lines(path), 4)
    if not (order.ends_in_space or sizes.ends_in_space) or [len(first.text.split())] == (sizes.counts() or [])[-1:]:
        return False
    if kind.ends_in_space and first.ends_in_space:
        raise ValueError(
            "every line ends in a space, which hides whether MATLAB listed this matrix by columns or pyttb by rows; "
            "for columns, change its first line to 'tensor', and for rows, remove the spaces"
        )
    return True


def _require_evident_list(indices: Array) -> None:
    """A plain table of numbers is not to be mistaken for indices."""
    are_whole = ((indices == np.floor(indices)) & (indices >= 0)).all()
    if not are_whole or indices.shape[1] > _MOST_EVIDENT_MODES or len(np.unique(indices, axis=0)) < len(indices):
        raise ValueError(
            "its lines do not look like distinct cells, each as indices and a value. If they are, pass --no-header "
            "(header=False); if it is a matrix, read it with numpy.loadtxt"
        )


def read_tns(
    path: Path, shape: Sequence[int] | None, header: bool | None, index_base: int | None, is_stated: bool
) -> Any:
    """`is_stated`: whether the file's name or the caller says that it is a list of cells."""
    found = _Header() if header is False else _read_header(list(itertools.islice(_lines(path), 4)), header)

    def cells() -> Iterator[_Line]:
        return itertools.islice(_lines(path), found.lines, None)

    table = _read_table(cells, found)
    if header is None and not found.lines and _may_be_a_header(next(cells()), table):
        raise ValueError(
            f"{next(cells())}, which could be a cell, or the sizes and the number of cells; settle it with --header "
            "or --no-header (header=True or False)"
        )
    if found.cells is not None and found.cells != len(table):
        raise ValueError(f"its header announces {found.cells} cells, but it has {len(table)}")
    indices, values = table[:, :-1], table[:, -1]
    if not (is_stated or found.lines):
        _require_evident_list(indices)
    for source, sizes in (("--shape", shape), ("its header", found.shape)):
        if sizes and len(sizes) != indices.shape[1]:
            raise ValueError(f"{source} has {len(sizes)} sizes, but its lines have {indices.shape[1]} indices")
    sizes = shape or found.shape
    base = next(each for each in (index_base, found.base, _evident_base(indices)) if each is not None)
    valid = (
        (indices >= base) & (indices < np.add(sizes or 2**53, base, dtype=float)) & (indices == np.floor(indices))
    ).all(1)
    if not valid.all():
        line = next(itertools.islice(cells(), int(valid.argmin()), None))
        upper = " to --shape" if shape else " to the header's sizes" if sizes else ""
        hint = "; if they count from 0, pass --index-base 0" if base and (indices[~valid] == 0).any() else ""
        raise ValueError(f"indices must be whole numbers from {base}{upper}, but {line}{hint}")
    positions = indices.T.astype(np.int64, order="C") - base
    return _as_tensor(positions, values.copy(), tuple(sizes or (positions.max(1) + 1).tolist()))


def _evident_base(indices: Array) -> int:
    """Indices count from 0 if every mode has a 0. A 0 in only some modes could as well be a mistake."""
    return 0 if len(indices) and (indices == 0).any(0).all() else 1


def _read_header(lines: list[_Line], required: bool | None) -> _Header:
    first, second, third, fourth = (*(line.counts() for line in lines), None, None, None, None)[:4]
    if lines and lines[0].text.lower().startswith("sptensor"):
        if not (second and third and fourth and second == [len(third)] and len(fourth) == 1):
            raise ValueError("after 'sptensor', expected the order, the sizes and the number of cells, a line each")
        return _Header(4, third, fourth[0], 0 if "indices-start-at-zero" in lines[0].text else None)
    widths = [len(line.text.split()) for line in lines]
    if first and second and len(first) <= 2 and first[0] == len(second):
        if len(first) == 1 and third and len(third) == 1:
            return _Header(3, second, third[0])
        if widths[2:3] == [first[0] + 1] or first[1:] == [0]:
            return _Header(2, second, first[1] if len(first) == 2 else None)
    if first and required:
        has_count = widths[1:2] != [len(first) + 1]
        return _Header(1, first[:-1], first[-1]) if has_count else _Header(1, first)
    if first and widths[1:2] == [len(first) + 1]:
        raise ValueError(f"{lines[0]}, which is short of a cell; if those are the sizes, pass --header (header=True)")
    if required:
        raise ValueError(f"expected a header of whole numbers, but {lines[0] if lines else 'it is empty'}")
    return _Header()


def _may_be_a_header(line: _Line, table: Array) -> bool:
    """Whether the first row bounds all the others' indices, and its value counts the rows that follow."""
    return (
        line.counts() is not None
        and table[0, -1] == len(table) - 1 > 0
        and bool((table[1:, :-1] <= table[0, :-1]).all())
    )


def _read_table(cells: Any, header: _Header) -> Array:
    try:
        with warnings.catch_warnings(action="ignore"):  # of an empty file, which is refused below
            table = np.loadtxt((line.text for line in cells()), ndmin=2, comments=None)
    except ValueError:
        raise ValueError(_first_bad_line(cells())) from None
    if not len(table) and header.shape and header.cells == 0:
        return np.empty((0, len(header.shape) + 1))
    if table.shape[1] < 2 or not len(table):
        raise ValueError("expected lines of indices and a value, but found " + ("one column" if len(table) else "none"))
    return table


def _first_bad_line(lines: Iterator[_Line]) -> str:
    columns = 0
    for line in lines:
        try:
            count = np.loadtxt([line.text], comments=None).size
        except ValueError:
            return f"expected numbers separated by spaces or tabs, but {line}"
        if count != (columns := columns or count):
            return f"line {line.number} has {count} columns, but the lines before it have {columns}"
    return "it changed while it was read"


def _as_tensor(indices: Array, values: Array, shape: tuple[int, ...]) -> Any:
    if math.prod(shape) >= 2**63:  # torch counts a tensor's cells in 64 bits
        import scipy.sparse

        return scipy.sparse.coo_array((values, tuple(indices)), shape)
    return torch.sparse_coo_tensor(torch.from_numpy(indices), torch.from_numpy(values), shape, check_invariants=False)
