"""`read_tensor`: tensors in the files that NumPy, torch, SciPy and FROSTT write."""

import io
import pickle
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._base.files import DAMAGE, read_path
from .._base.types import PathLike
from .text import OPENERS, open_text
from .tns import read_tns

_TEXT = (".tns", ".sptensor", ".mtx")
_BINARY = (".npy", ".npz", ".pt", ".pth")


def read_tensor(
    path: PathLike,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    *,
    header: bool | None = None,
    index_base: int | None = None,
) -> Any:
    """A tensor from a file, as something that `factorize` takes. No code in the file is run.

    Parameters
    ----------
    path
        A .npy file, which is memory-mapped; a .npz or .pt file, dense or sparse; or text in the .tns, .sptensor or
        .mtx format, which may be compressed as .gz, .bz2 or .xz.
    key : str, optional
        Which array of a .npz or .pt file that holds several.
    shape : sequence of int, optional
        The sizes of a .tns file. By default they are its header's, or else its greatest indices.
    header : bool, optional
        Whether the first line of a .tns file gives its sizes. Needed only where it could also be a cell.
    index_base : 0 or 1, optional
        Where a .tns file's indices begin. By default at 1, unless every mode has a 0.
    """
    path = read_path("path", path)
    compressed = path.suffix.lower() in OPENERS
    suffix = (Path(path.stem) if compressed else path).suffix.lower()
    if suffix not in (_TEXT if compressed else _TEXT + _BINARY):
        raise ValueError(_unknown_format(path, suffix))
    if header not in (None, True, False) or index_base not in (None, 0, 1):
        raise ValueError(f"header must be True or False, and index_base 0 or 1, but got {header!r} and {index_base!r}")
    shape = None if shape is None else [checks.integer("each size in shape", size, 1) for size in shape]
    path.stat()  # a missing file is an OSError, and not damage
    try:
        is_tns = suffix in _TEXT and not _is_matrix_market(path, suffix)
        if not is_tns and (shape or header is not None or index_base is not None):
            raise ValueError("--shape, --header and --index-base are for .tns files, and this one describes itself")
        if suffix in _TEXT:
            return _pick(read_tns(path, shape, header, index_base) if is_tns else _read_matrix_market(path), key)
        return _read_torch(path, key) if suffix in (".pt", ".pth") else _read_numpy(path, key)
    except pickle.UnpicklingError:
        raise ValueError(f"cannot read {path}: it is damaged, or holds more than tensors") from None
    except DAMAGE as error:
        raise ValueError(f"cannot read {path}: {' '.join(str(error).split())[:400] or 'it is truncated'}") from None


def _unknown_format(path: Path, suffix: str) -> str:
    message = f"{path} must end in .npy, .npz, .pt, .tns or .mtx"
    if suffix not in (".csv", ".tsv"):
        return message
    separator = ', sep="\\t"' if suffix == ".tsv" else ""
    return (
        f"{message}. For a table, with your own columns' names, in Python: "
        f"frame = pandas.read_csv({str(path)!r}{separator}); "
        'tensor = ndtorch.from_frame(frame, ["row", "column"], "value")'
    )


def _is_matrix_market(path: Path, suffix: str) -> bool:
    with open_text(path) as file:
        return suffix == ".mtx" or file.read(4096).lstrip().lower().startswith("%%matrixmarket")


def _read_matrix_market(path: Path) -> Any:
    import scipy.io

    with open_text(path) as file:
        text = file.read().lstrip().rstrip("\x1a \n").encode("ascii", "replace") + b"\n"
    *_, entries, _, _, _ = scipy.io.mminfo(io.BytesIO(text))
    if entries > 2 * len(text):  # SciPy would allocate for them first
        raise ValueError(f"its header announces {entries:,} entries, more than its {len(text):,} bytes can hold")
    if b"," in (body := b"\n".join(line for line in text.splitlines() if not line.lstrip().startswith(b"%"))):
        line = next(line for line in body.splitlines() if b"," in line)  # SciPy would read 2,5 as 2
        raise ValueError(f"expected numbers separated by spaces or tabs, but a line is {line[:80].decode()!r}")
    return scipy.io.mmread(io.BytesIO(text), spmatrix=False)


def _read_torch(path: Path, key: str | None) -> Any:
    with torch.sparse.check_sparse_tensor_invariants(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Validating sparse tensor invariants")
        return _pick(torch.load(path, "cpu", weights_only=True, mmap=_is_zip(path)), key)


def _is_zip(path: Path) -> bool:
    """By its first bytes. `zipfile.is_zipfile` looks near the end, where an array's data may hold anything."""
    with open(path, "rb") as file:
        return file.read(2) == b"PK"


def _read_numpy(path: Path, key: str | None) -> Any:
    if not _is_zip(path):
        return _pick(np.lib.format.open_memmap(path, "r"), key)
    with np.load(path, allow_pickle=False) as archive:
        if key is not None or not {"format", "shape", "data"} <= set(archive.files):
            return _pick(archive, key)
    import scipy.sparse

    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):  # SciPy's kernels trust the indices
        matrix.check_format(full_check=True)
    return matrix


def _pick(content: Any, key: str | None) -> Any:
    if not isinstance(content, dict | np.lib.npyio.NpzFile):
        if key is not None:
            raise ValueError("it holds one unnamed array, so --key does not apply")
        return content
    names = list(content.keys())
    if key not in names and (key is not None or len(names) != 1):
        raise ValueError(f"it holds {checks.listing(names) or 'nothing'}; choose one with --key")
    return content[names[0] if key is None else key]
