"""`read_tensor`: tensors in the files that other programs write."""

import pickle
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._base import checks
from .._base.files import DAMAGE, read_path
from .._base.types import PathLike
from . import stores
from .matlab import read_matlab
from .matrix_market import read_matrix_market
from .stores import pick
from .text import OPENERS, open_text
from .tns import is_dense, read_dense, read_tns

Reader = Callable[[Path, str | None], Any]
_ENDINGS = "must end in .npy, .npz, .pt, .mat, .h5, .h5ad, .nc or .zarr"
_LISTS = (".tns", ".sptensor")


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
        A .npy, .npz or .pt file, dense or sparse; a .mat, .h5, .h5ad or .nc file; or a .zarr store. Where the format
        allows, the array stays in its file. Any other file is taken for text, which may be compressed as .gz, .bz2 or
        .xz: a list of cells as in a .tns file, Matrix Market, or Tensor Toolbox's dense form.
    key : str, optional
        Which array of a file that holds several, or which layer of an .h5ad file.
    shape : sequence of int, optional
        The sizes of a .tns file. By default they are its header's, or else its greatest indices.
    header : bool, optional
        Whether the first line of a .tns file gives its sizes. Needed only where it could also be a cell.
    index_base : 0 or 1, optional
        Where a .tns file's indices begin. By default at 1, unless every mode has a 0.

    Returns
    -------
    array, tensor or labelled array
        In the container that keeps what the file holds.

    Examples
    --------
    >>> np.save("data.npy", np.ones((3, 4)))
    >>> nd.read_tensor("data.npy").shape
    (3, 4)
    """
    path = read_path("path", path)
    suffix = (Path(path.stem) if path.suffix.lower() in OPENERS else path).suffix.lower()
    if suffix in (".csv", ".tsv") or (suffix in _READERS and path.suffix.lower() in OPENERS):
        raise ValueError(_unknown_format(path, suffix))
    if header not in (None, True, False) or index_base not in (None, 0, 1):
        raise ValueError(f"header must be True or False, and index_base 0 or 1, but got {header!r} and {index_base!r}")
    shape = None if shape is None else [checks.integer("each size in shape", size, 1) for size in shape]
    path.stat()  # a missing file is an OSError, and not damage
    try:
        reader = _READERS.get(suffix) or _reader_of_text(path, suffix)
        if reader and (shape or header is not None or index_base is not None):
            raise ValueError("--shape, --header and --index-base are for .tns files, and this one describes itself")
        is_stated = suffix in _LISTS or shape is not None or header is not None or index_base is not None
        return reader(path, key) if reader else pick(read_tns(path, shape, header, index_base, is_stated), key)
    except pickle.UnpicklingError:
        raise ValueError(f"cannot read {path}: it is damaged, or holds more than tensors") from None
    except DAMAGE as error:
        raise ValueError(f"cannot read {path}: {' '.join(str(error).split())[:400] or 'it is truncated'}") from None


def _unknown_format(path: Path, suffix: str) -> str:
    message = f"{path} {_ENDINGS}, or hold a tensor as text"
    if suffix not in (".csv", ".tsv"):
        return message
    separator = ', sep="\\t"' if suffix == ".tsv" else ""
    return (
        f"{message}. For a table, with your own columns' names, in Python: "
        f"frame = pandas.read_csv({str(path)!r}{separator}); "
        'tensor = ndtorch.from_frame(frame, ["row", "column"], "value")'
    )


def _reader_of_text(path: Path, suffix: str) -> Reader | None:
    """None for a list of cells."""
    with open_text(path) as file:
        start = file.read(4096)
    if "\0" in start and suffix not in (*_LISTS, ".mtx"):
        raise ValueError(f"it is not text, so it {_ENDINGS}")
    if suffix == ".mtx" or start.lstrip().lower().startswith("%%matrixmarket"):
        return lambda path, key: pick(read_matrix_market(path), key)
    return (lambda path, key: pick(read_dense(path), key)) if is_dense(path) else None


def _read_torch(path: Path, key: str | None) -> Any:
    with torch.sparse.check_sparse_tensor_invariants(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Validating sparse tensor invariants")
        return pick(torch.load(path, "cpu", weights_only=True, mmap=_is_zip(path)), key)


def _is_zip(path: Path) -> bool:
    """By its first bytes. `zipfile.is_zipfile` looks near the end, where an array's data may hold anything."""
    with open(path, "rb") as file:
        return file.read(2) == b"PK"


def _read_numpy(path: Path, key: str | None) -> Any:
    if not _is_zip(path):
        return pick(np.lib.format.open_memmap(path, "r"), key)
    with np.load(path, allow_pickle=False) as archive:
        if key is not None or not {"format", "shape", "data"} <= set(archive.files):
            return pick(archive, key)
    import scipy.sparse

    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):  # SciPy's kernels trust the indices
        matrix.check_format(full_check=True)
    return matrix


_READERS: dict[str, Reader] = {
    **dict.fromkeys((".npy", ".npz"), _read_numpy),
    **dict.fromkeys((".pt", ".pth"), _read_torch),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), stores.read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), stores.read_netcdf),
    ".h5ad": stores.read_annotated,
    ".mat": read_matlab,
    ".zarr": stores.read_zarr,
}
