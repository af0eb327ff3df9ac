"""The files that the command line reads."""

import codecs
import json
import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import torch

from .._base import checks
from .._orders.poset import Poset


def read_tensor(path: Path, key: str | None = None, shape: Sequence[int] | None = None) -> Any:
    """An array or tensor. `key` picks one among several, and `shape` gives the sizes of a .tns file."""
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".npz", ".pt", ".pth", ".tns"):
        raise ValueError(f"{path} must end in .npy, .npz, .pt or .tns")
    if shape and suffix != ".tns":
        raise ValueError(f"--shape is for .tns files, but {path} has a shape of its own")
    try:
        if suffix == ".tns":
            return _pick(_read_tns(path, shape), key)
        if suffix in (".pt", ".pth"):
            with torch.sparse.check_sparse_tensor_invariants(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Validating sparse tensor invariants")
                return _pick(torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path)), key)
        if not zipfile.is_zipfile(path):
            return _pick(np.lib.format.open_memmap(path, "r"), key)
        with np.load(path, allow_pickle=False) as archive:
            return _pick(archive, key)
    except pickle.UnpicklingError:
        raise ValueError(f"cannot read {path}: it is damaged, or holds more than tensors") from None
    except (ValueError, RuntimeError, EOFError, KeyError, IndexError, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read {path}: {error or 'it is truncated'}") from None


def _pick(content: Any, key: str | None) -> Any:
    if not hasattr(content, "keys"):
        if key is not None:
            raise ValueError("it holds one unnamed array, so --key does not apply")
        return content
    names = list(content.keys())
    if key not in names and (key is not None or len(names) != 1):
        raise ValueError(f"it holds {checks.listing(names) or 'nothing'}; choose one with --key")
    return content[names[0] if key is None else key]


def _open_text(path: Path) -> TextIO:
    """A byte that is not UTF-8 can only matter outside a comment, and is reported there."""
    with open(path, "rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return open(path, encoding="utf-16" if wide else "utf-8-sig", errors="surrogateescape")


def _data_lines(path: Path) -> Iterator[tuple[int, str]]:
    with _open_text(path) as file:
        for number, line in enumerate(file, 1):
            if text := line.partition("#")[0].partition("%")[0].strip(" \t\n\ufeff\xa0\x1a"):
                yield number, text


def _read_tns(path: Path, shape: Sequence[int] | None) -> torch.Tensor:
    """FROSTT's format: a line per cell, with its indices, which count from 1, and then its value."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of an empty file, which is refused below
            table = np.loadtxt((text for _, text in _data_lines(path)), ndmin=2, comments=None)
    except ValueError:
        raise ValueError(_first_bad_line(path)) from None
    if table.shape[1] < 2 or not len(table):
        raise ValueError("expected lines of indices and a value, but found " + ("one column" if len(table) else "none"))
    indices, values = table[:, :-1], table[:, -1]
    if shape and len(shape) != indices.shape[1]:
        raise ValueError(f"--shape has {len(shape)} sizes, but its lines have {indices.shape[1]} indices")
    valid = ((indices >= 1) & (indices <= (shape or 2**53)) & (indices == np.floor(indices))).all(1)
    if not valid.all():
        number, text = next(line for line, fine in zip(_data_lines(path), valid, strict=True) if not fine)
        raise ValueError(
            f"indices must be whole numbers from 1{' to --shape' * bool(shape)}, but line {number} is {text!r}"
        )
    positions, sizes = indices.T.astype(np.int64, order="C") - 1, shape or indices.max(0).astype(np.int64).tolist()
    return torch.sparse_coo_tensor(
        torch.from_numpy(positions), torch.from_numpy(values.copy()), tuple(sizes), check_invariants=False
    )


def _first_bad_line(path: Path) -> str:
    columns = 0
    for number, text in _data_lines(path):
        try:
            count = np.loadtxt([text], comments=None).size
        except ValueError:
            return f"expected numbers separated by spaces or tabs, but line {number} is {text[:80]!r}"
        if count != (columns := columns or count):
            return f"line {number} has {count} columns, but the lines before it have {columns}"
    return "it changed while it was read"


_STRING_OR_COMMENT = re.compile(r'("(?:\\.|[^"\\])*")|(?://|#)[^\n]*')


def read_poset(path: Path) -> Poset:
    """From JSON: {"elements": a count or a list of labels, "relations": [[lower, upper], ...]}."""
    try:
        with _open_text(path) as file:
            text = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", file.read())
        if re.search("[\udc80-\udcff]", text):
            raise ValueError("it is not UTF-8 or UTF-16 text")
        content = json.loads(text, object_pairs_hook=_distinct_keys)
        if not isinstance(content, dict) or content.keys() != {"elements", "relations"}:
            found = (
                f"the keys {checks.listing(content)}" if isinstance(content, dict) else f"a {type(content).__name__}"
            )
            raise ValueError(f'expected an object with "elements" and "relations", but found {found}')
        return Poset(content["elements"], content["relations"])
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot read the poset in {path}: {error}") from None


def _distinct_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"a key is repeated among {checks.listing(key for key, _ in pairs)}")
    return dict(pairs)
